"""A fitted surrogate as numpy data, which loads and predicts without JAX or a solver.

A `Surrogate` in `file` joins a `network` to its `domain` and its measured `quality`. A `Predictor`
in `prediction` is that network on one scenario set.
"""
