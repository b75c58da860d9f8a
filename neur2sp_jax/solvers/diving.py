"""Diving: an integer decision without branching. Relax, round some variables, and solve again."""

import itertools
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.tolerances import FEASIBILITY
from neur2sp_jax.problem import Stage
from neur2sp_jax.solvers.model import Result

Bounds: TypeAlias = tuple[Array, Array]

_SHARE = 0.3  # Of the fractional variables are rounded at a time, so a dive takes about 10 steps.
_PROBES = 8
_NOISE = 0.15


def dive(
    first: Stage,
    relax: Callable[[Array, Array], Result],
    bounds: Bounds,
    guide: Array | None = None,
    rng: np.random.Generator | None = None,
) -> Iterator[Result]:
    """Each step's optimum, until there is none. `relax` solves within bounds on the decision.

    With a `guide`, a good decision, each step rounds several variables towards it. Without one it
    tries rounding up and down, and keeps the better: at first the most fractional binary alone,
    then several. Rounding to the nearest is far worse: it shuts every little-used resource, and
    the last ones turn out to be needed. `rng` varies which variables come first.

    The caller ends the dive. After an integer point the same bounds are solved again, in case the
    caller has cut that point off.
    """
    result = relax(*bounds)
    for step in itertools.count():
        if result.x is None:
            return
        yield result
        x = np.clip(result.x[: first.size], *bounds)
        fractional = fractional_columns(first, x)
        if not len(fractional):
            result = relax(*bounds)
            continue
        ends = [np.floor(x), np.ceil(x)]
        one = fractional[[abs(x - np.round(x))[fractional].argmax()]]
        targets = ends if guide is None else [np.where(guide > x, ends[1], ends[0])]
        plans = [[(_nearest(fractional, abs(values - x), rng), values) for values in targets]]
        if guide is None and step < _PROBES and first.binary[one[0]]:
            plans = []
        for roundings in (*plans, [(one, values) for values in ends]):
            options = [_pushed(bounds, columns, values, x) for columns, values in roundings]
            solved = [(relax(*option), option) for option in options]
            result, best = min(solved, key=lambda s: np.inf if s[0].x is None else s[0].objective)
            if result.x is not None:
                break
        bounds = best


def fractional_columns(first: Stage, x: Array) -> Array:
    """The integer variables that have no integer value in `x`."""
    return np.flatnonzero(first.integer & (abs(x - np.round(x)) > FEASIBILITY))


def _nearest(columns: Array, distance: Array, rng: np.random.Generator | None) -> Array:
    keys = distance[columns] + (0 if rng is None else _NOISE * rng.normal(size=len(columns)))
    return columns[np.argsort(keys, kind="stable")[: int(np.ceil(_SHARE * len(columns)))]]


def _pushed(bounds: Bounds, columns: Array, values: Array, x: Array) -> Bounds:
    """Bound `columns` so that they lie at `values` or beyond, seen from `x`."""
    lower, upper = (side.copy() for side in bounds)
    up, down = columns[values[columns] > x[columns]], columns[values[columns] < x[columns]]
    lower[up], upper[down] = values[up], values[down]
    return lower, upper
