"""The paper's benchmark problems, as values of `TwoStageProblem`.

`instances` makes each one from its name. `configurations` has the paper's settings.
"""
