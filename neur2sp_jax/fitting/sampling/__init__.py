"""Chooses the decisions and scenario sets that a network is trained on."""
