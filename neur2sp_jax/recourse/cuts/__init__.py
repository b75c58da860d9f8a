"""The LP relaxation of the recourse, and the optimality and feasibility cuts from its duals.

`relaxation` strengthens it with variable bounds and rounded rows. `optimality_cuts` solves it for
a block of scenarios, and `farkas` takes over where it is infeasible.
"""
