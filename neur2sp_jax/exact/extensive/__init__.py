"""The extensive form, or deterministic equivalent: one model that holds all scenarios.

`form` builds it, `solve` keeps its solver to a deadline, and `vss_evpi` gives the classic values.
"""
