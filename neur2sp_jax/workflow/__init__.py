"""Recipes, the work directory, and the verbs: fit, solve, evaluate and extensive."""
