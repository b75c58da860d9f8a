"""Reads a function that builds one scenario's model, by finding which entries its values move."""
