"""Scenarios conditional on what is known today.

`known` holds the values that are revealed before deciding, and `features` makes columns of them.
`scenario_model` adds a `regression`'s past errors to its prediction, as `choosing` found best.
`similar_days` answers for any day, and `growing` extends a history.
"""
