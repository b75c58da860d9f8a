"""Exact methods, which work on the true recourse and need no surrogate.

`timed_search` is behind `improve` and `certify`: its `scheduler` shares the time among the methods
of `bounding` and `heuristics`, which all work on the L-shaped method in `benders`. `search`
takes the same steps under a work limit, so that their results depend on the seed alone.
"""
