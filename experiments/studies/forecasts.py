"""Scenario sets as a forecast gives them: a narrow part of the fitted distribution."""

import numpy as np

import neur2sp_jax as n2

CANDIDATES = 2000
FIRST_TEST_SET = 1000  # Clear of the test sets that the studies are scored on.


def forecast(problem: n2.TwoStageProblem, index: int, size: int = 50) -> np.ndarray:
    """The `size` draws, of 2,000, nearest to one more draw."""
    draws = problem.test_set(CANDIDATES + 1, FIRST_TEST_SET + index).values
    standard = (draws - draws.mean(0)) / np.maximum(draws.std(0), 1e-12)
    distances = ((standard[1:] - standard[0]) ** 2).sum(1)
    return draws[1 + np.argsort(distances)[:size]]
