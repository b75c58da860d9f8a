"""Recipes, the stages of `fit`, and the work directory."""
