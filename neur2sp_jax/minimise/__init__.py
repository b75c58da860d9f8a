"""Minimises first-stage cost plus a surrogate, by a solver, by diving and by local search.

Everything here works on predictions. No recourse problem is solved.
"""
