"""The LP relaxation of the recourse, and the optimality and feasibility cuts from its duals."""
