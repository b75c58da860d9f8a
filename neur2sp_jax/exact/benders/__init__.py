"""Benders decomposition, or the L-shaped method: the state that all methods of a search share.

`engine` joins the subproblems, the master problem with its cuts, and the incumbent.
"""
