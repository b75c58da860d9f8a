"""The cost of all later periods, as a convex function of the state that this one leaves.

`iteration` learns it by fitted value iteration on the `periods` of a history, and `simulation`
measures the policy that results. `augmented` writes it into an ordinary two-stage problem.
"""
