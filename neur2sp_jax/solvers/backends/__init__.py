"""One module for each solver library. Each is imported only when that solver is used.

Gurobi and HiGHS have the members of `loaded.Backend`. PIQP solves convex QPs, each from scratch.
"""
