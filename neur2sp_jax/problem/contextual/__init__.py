"""Scenarios conditional on what is known today.

`known` holds the values that are revealed before deciding. `similar_days` adds a `regression`'s
residuals on like days to its prediction.
"""
