"""Trains many hyperparameter configurations at once under `vmap`, with checkpoints."""
