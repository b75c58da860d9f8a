"""The fit of a recourse without matrices, whose calls are its cost.

`strategy` joins the steps. `sampling` chooses the calls, `contrasts` corrects a trained network by
comparisons within each scenario, and `choosing` spends the last calls on true costs of decisions.
"""
