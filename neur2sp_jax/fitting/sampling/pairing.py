"""Pairs decisions near the anchors with the scenarios that those anchors were good for.

With many variables a random decision is hopeless, and so is a good one in an unrelated scenario.
Neither label would say much about the choices that a solve must make.
"""

from collections.abc import Sequence

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.fitting.sampling.sampler import rounded
from neur2sp_jax.fitting.sampling.searches import Anchors
from neur2sp_jax.problem import Stage

_BLENDED, _MOVED = 0.45, 0.5  # The shares of decisions that get each change, independently.
_ABROAD = 0.25  # The share of decisions that meet another region's scenarios.
_NEXT_BEST = 0.6  # The odds of an anchor against the one before it.
_MEAN_MOVES = 2.5


def paired(
    first: Stage,
    inputs: Array,
    anchors: Sequence[Anchors],
    pool: Array,
    sizes: Array,
    rng: np.random.Generator,
    feasible: bool = False,
) -> tuple[Array, Array]:
    """A decision and `sizes[i]` scenarios for each `i`, the sets end to end.

    Only the `inputs`, the variables that the recourse sees, are moved. The decisions keep their
    bounds and integrality, but may break first-stage rows: the recourse cost is defined without
    those, and a repair would cost more than the label. If they must be `feasible`, one that breaks
    a row is replaced by its anchor.
    """
    count = len(sizes)
    home = rng.integers(len(anchors), size=count)
    other = _neighbours(anchors, home, rng)
    origins, others = (_picked(anchors, owners, rng) for owners in (home, other))
    share = np.where(rng.random((count, 1)) < _BLENDED, rng.random((count, 1)) ** 2, 0.0)
    points = rounded(first, origins + share * (others - origins), rng)
    moved = np.ix_(rng.random(count) < _MOVED, inputs)
    points[moved] += _steps(first, inputs, points[moved], pool[:, inputs], rng)
    met = np.where(rng.random(count) < _ABROAD, other, home)
    scenarios = [anchors[i].region.draw(rng, size) for i, size in zip(met, sizes, strict=True)]
    points = first.snapped(points)
    if feasible:
        points = np.where(first.feasible(points)[:, None], points, origins)
    return points, np.vstack(scenarios)


def _neighbours(anchors: Sequence[Anchors], home: Array, rng: np.random.Generator) -> Array:
    """For each of `home` some region, more often one with a similar best decision."""
    best = np.array([found.decisions[0] for found in anchors])
    spread = np.ptp(best, axis=0)
    scaled = best / np.where(spread > 0, spread, 1)
    order = np.array([abs(scaled - x).sum(axis=1).argsort(kind="stable") for x in scaled])
    return order[home, (len(anchors) * rng.random(len(home)) ** 2).astype(int)]


def _picked(anchors: Sequence[Anchors], owners: Array, rng: np.random.Generator) -> Array:
    ranks = rng.geometric(1 - _NEXT_BEST, len(owners)) - 1
    lists = (anchors[owner].decisions for owner in owners)
    return np.array([found[rank % len(found)] for found, rank in zip(lists, ranks, strict=True)])


def _steps(
    first: Stage, inputs: Array, points: Array, pool: Array, rng: np.random.Generator
) -> Array:
    """A few integers go up or down by one, and continuous values by a part of the pool's spread."""
    integer, spread = first.integer[inputs], pool.std(axis=0)
    reach = np.maximum(spread, 0.1 * abs(pool).mean(axis=0))
    steps = reach * rng.normal(size=points.shape) * rng.random((len(points), 1)) ** 2
    steps *= (rng.random(points.shape) < rng.random((len(points), 1))) & ~integer
    interest = np.where(spread > 0, 1.0, 0.1) * integer  # Anchors rarely agree by chance.
    for sign, room in ((1, first.upper[inputs] - points), (-1, points - first.lower[inputs])):
        odds = interest * (room >= 1)
        odds *= _MEAN_MOVES / 2 / np.maximum(odds.sum(axis=1, keepdims=True), _MEAN_MOVES)
        steps += sign * (rng.random(points.shape) < odds)
    return steps
