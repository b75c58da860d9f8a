"""Replays later days: each is decided from what was known, and evaluated on what happened.

`replay` runs the `policies` over the `days` and keeps each finished one. `result` has the totals.
"""
