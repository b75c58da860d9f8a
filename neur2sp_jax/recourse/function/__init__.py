"""True costs from a recourse that is a function.

`oracle` makes the calls in one process and checks them. `caller` spreads them over the workers.
"""
