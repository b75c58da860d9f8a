"""Benders decomposition: the state that all methods of a search share."""
