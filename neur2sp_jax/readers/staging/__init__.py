"""Splits one model into two stages, and rewrites its logical terms as linear rows.

`logic` and `rewriting` make a model linear. `varying_entries` finds where several scenarios'
models differ. `linear_program` then gives each variable and row its stage.
"""
