"""Splits one model into two stages, and rewrites its logical terms as linear rows."""
