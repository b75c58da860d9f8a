"""Trains many hyperparameter configurations at once under `vmap`, with checkpoints.

`run` follows the `planner`, a `group` holds its members on the devices, and `epoch` is compiled.
"""
