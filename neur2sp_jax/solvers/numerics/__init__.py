"""What keeps a solve accurate.

`presolve` and `big_m` reduce a model, `magnitudes` and `scaling` choose its units, and `checking`
tests a solver's answer against the model's own numbers.
"""
