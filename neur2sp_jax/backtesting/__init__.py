"""Replays later days: each is decided from what was known, and priced on what happened."""
