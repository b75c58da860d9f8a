"""Finite scenario sets, the distributions that they are drawn from, and ways of sampling.

`as_distribution` accepts what users give, and `derivation` converts their values to a problem's.
"""

from neur2sp_jax.problem.scenarios.sets import ScenarioSet

__all__ = ["ScenarioSet"]  # Pickles of earlier releases look for it here.
