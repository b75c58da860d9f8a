"""Replays later days: each is decided from what was known, and evaluated on what happened.

`replay` runs the `policies` over the `days`, `journal` keeps each finished day, and `result`
shows the totals.
"""
