"""Latin hypercube samples (McKay, Beckman and Conover, 1979), where a distribution allows them.

Each draw still follows the distribution, so a mean stays unbiased, but it varies far less.
"""

import numpy as np

from neur2sp_jax.problem.scenarios.as_distribution import ScipyDistribution
from neur2sp_jax.problem.scenarios.distributions import (
    Discrete,
    Distribution,
    Independent,
    Normal,
    Uniform,
)
from neur2sp_jax.problem.scenarios.sets import ScenarioSet


def latin_hypercube(given: Distribution, rng: np.random.Generator, count: int) -> ScenarioSet:
    """One draw from each of `count` strata of every independent part. Others are drawn as usual."""
    from scipy.special import ndtri

    if isinstance(given, Independent):
        parts = [latin_hypercube(part, rng, count).values for part in given.parts]
        return ScenarioSet(given.joined(parts))
    width = given.width if isinstance(given, ScipyDistribution) else 1
    strata = rng.permuted(np.tile(np.arange(count)[:, None], width), axis=0)
    levels = (strata + rng.uniform(1e-12, 1, strata.shape)) / count
    if isinstance(given, Discrete):
        table = given.scenarios
        order = np.argsort(table.values.sum(axis=1), kind="stable")
        reached = np.cumsum(table.probabilities[order])
        return table.take(order[np.searchsorted(reached, levels[:, 0] * reached[-1])])
    if isinstance(given, Uniform):
        return ScenarioSet(given.low + (given.high - given.low) * levels)
    if isinstance(given, Normal):
        return ScenarioSet(given.mean + given.standard_deviation * ndtri(levels))
    if isinstance(given, ScipyDistribution) and given.univariate:
        return ScenarioSet(given.frozen.ppf(levels))
    return given.sample_set(rng, count)
