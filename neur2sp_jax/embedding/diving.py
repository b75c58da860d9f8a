"""Whole decisions from a convex surrogate without branching: relax, fix some, and solve again."""

from dataclasses import replace

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.embedding.optimising import Attempt, SurrogateModel
from neur2sp_jax.solvers import Session

_WHOLE = 1e-6  # In steps of an integer variable, as in the solvers.
_SHARE = 0.3  # Of the fractional variables are rounded at a time, so a dive takes about ten LPs.
_MAX_STEPS = 60


def dive(relaxed: SurrogateModel, session: Session) -> Attempt:
    """Round the relaxation's optimum, the surest variables first. May end without a decision.

    A step that leaves no solution is taken again with its first variable alone, and then with
    that variable rounded the other way. The attempt's model keeps the bounds that it came with.
    """
    first, attempt = relaxed.first, relaxed.settle(session, tangents=1)
    for _ in range(_MAX_STEPS):
        if attempt.x is None:
            break
        x = attempt.x
        distance = np.where(first.integer, abs(x - np.round(x)), 0)
        fractional = np.flatnonzero(distance > _WHOLE)
        if not len(fractional):
            return Attempt(attempt.model.within(*relaxed.bounds), first.snapped(x), attempt.result)
        surest = fractional[np.argsort(distance[fractional], kind="stable")]
        several, one = surest[: int(np.ceil(_SHARE * len(surest)))], surest[:1]
        other = np.floor(x) + np.ceil(x) - np.round(x)
        steps = [(several, np.round(x)), (one, np.round(x)), (one, other)]
        model = attempt.model
        for columns, values in steps[len(several) == 1 :]:
            attempt = _pushed(model, columns, values, x).settle(session, tangents=1)
            if attempt.x is not None:
                break
    return replace(attempt, model=attempt.model.within(*relaxed.bounds), x=None)


def _pushed(model: SurrogateModel, columns: Array, values: Array, x: Array) -> SurrogateModel:
    """Bound `columns` so that they lie at `values` or beyond, seen from `x`."""
    lower, upper = (side.copy() for side in model.bounds)
    up, down = columns[values[columns] > x[columns]], columns[values[columns] < x[columns]]
    lower[up], upper[down] = values[up], values[down]
    return model.within(lower, upper)
