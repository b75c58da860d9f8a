"""Reads a function that builds one scenario's model, by finding which entries its values move.

Start at `from_builder`. `dependence` fits the entries, and `study` holds later scenarios to them.
"""
