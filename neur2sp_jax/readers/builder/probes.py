"""The scenarios at which to build a user's model, to learn how it depends on them."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.naming import stem

LEVELS = 16
"""Each value is probed at this many levels, spread over its range."""


def spanning_probes(draws: Array, *, invent: bool) -> Array:
    """Scenarios in which the values move independently, however they move in `draws`.

    Corners of the range come first, since a `max`, an `abs` or a rare branch shows there. Any
    two values are high and low, and low and high, in some corner. The first row has every value
    at its least, and the second at its most.

    Args:
        invent: Also try levels that `draws` lacks: beyond the ends of a value's range, or
            between and beside the levels of a value that has few.
    """
    rng = np.random.default_rng(0)
    levels = np.column_stack([_levels(column, invent) for column in draws.T])
    width = draws.shape[1]
    count = next(n for n in itertools.count(4, 2) if math.comb(n, n // 2) >= 4 * width)
    halves = list(itertools.combinations(range(count), count // 2))
    high = np.zeros((count, width), bool)
    choices = np.atleast_1d(rng.choice(len(halves), width, replace=False))
    for value, choice in enumerate(choices):
        high[list(halves[choice]), value] = True
    corners = np.where(high, levels[-1], levels[0])
    return np.vstack([levels[0], levels[-1], corners, rng.permuted(levels, axis=0)])


def scattered(probes: Array, count: int) -> Array:
    """More scenarios, made of the levels of `spanning_probes`."""
    picks = np.random.default_rng(1).integers(LEVELS, size=(count, probes.shape[1]))
    return np.take_along_axis(probes[-LEVELS:], picks, axis=0)


def few_probes(rows: Array, names: Sequence[str], count: int, *, invent: bool) -> Array:
    """Probes to go with a short table. The first two are near opposite corners of its range.

    Values with fractions take any level, so that two probes tell thousands of them apart. So does
    a constant in a family of such values, as the sun's output is at night.
    """
    rng, width = np.random.default_rng(0), rows.shape[1]
    levels = np.column_stack([_levels(column, invent) for column in rows.T])
    shares = rng.random((count, width))
    shares[0] = abs(rng.permutation(width) % 2 - shares[0] / LEVELS)
    shares[1] = 1 - shares[0]
    picked = np.take_along_axis(levels, np.minimum(shares * LEVELS, LEVELS - 1).astype(int), axis=0)
    fractional, stems = (rows % 1 != 0).any(axis=0), np.array(list(map(stem, names)))
    fractional |= (np.ptp(rows, axis=0) == 0) & np.isin(stems, stems[fractional])
    return np.where(fractional & invent, levels[0] + shares * (levels[-1] - levels[0]), picked)


def extremes(draws: Array) -> Array:
    """The draws in which some value, or the sum of them all, is least or most."""
    measures = np.column_stack([draws, draws.sum(axis=1)])
    return draws[np.union1d(measures.argmin(axis=0), measures.argmax(axis=0))]


def _levels(column: Array, invent: bool) -> Array:
    """`LEVELS` rising values from the least to the most. Integers stay integers."""
    seen = np.unique(column)
    if invent:
        added = _invented(seen)
        seen = np.union1d(seen, np.round(added) if (seen % 1 == 0).all() else added)
    steps = np.arange(LEVELS)
    if len(seen) <= LEVELS:
        return seen[steps * len(seen) // LEVELS]
    # Those nearest to an even spread, moved apart where a long tail makes them collide.
    nearest = np.searchsorted(seen, np.linspace(seen[0], seen[-1], LEVELS))
    return seen[np.minimum(np.maximum.accumulate(nearest - steps), len(seen) - LEVELS) + steps]


def _invented(seen: Array) -> Array:
    low, high = seen[0], seen[-1]
    if len(seen) == 1:
        return np.linspace(low / 2 or 1, low, LEVELS - 1, endpoint=False)
    if len(seen) < LEVELS:
        return np.linspace(low, high, LEVELS - len(seen) + 1, endpoint=False)
    # Half the range again on each side, but a sign stays, and a share stays within one.
    below, above = low - (high - low) / 2, high + (high - low) / 2
    ceiling = high / 2 if high <= 0 else 1 if high <= 1 else np.inf
    return np.array([max(below, low / 2) if low >= 0 else below, min(above, ceiling)])
