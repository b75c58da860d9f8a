"""Splits one model into two stages, and rewrites its logical terms as linear rows.

`logic` and `rewriting` make a model linear. `varying_entries` finds which of its `entries` differ
between scenarios. `linear_program` then gives each variable and row its stage.
"""
