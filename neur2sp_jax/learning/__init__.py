"""Flax modules, training, the sweep and export: the only package that imports JAX.

`config`, `space`, `planner`, `halving` and `leaderboard` are plain Python and load no JAX.
"""
