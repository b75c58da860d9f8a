"""What keeps a solve accurate.

`presolve` and `big_m` reduce a model, `scaling` chooses its units, and `checking` tests a
solver's answer against the model's own numbers.
"""
