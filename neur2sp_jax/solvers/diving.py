"""Whole decisions from a convex surrogate without branching: relax, round some, and solve again."""

from dataclasses import replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.minimise.model import SurrogateModel, SurrogateResult
from neur2sp_jax.solvers import Session

_WHOLE = 1e-6  # In steps of an integer variable, as in the solvers.
_SHARE = 0.3  # Of the fractional variables are rounded at a time, so a dive takes about 10 steps.
_PROBES, _MAX_STEPS = 8, 60


def dive(
    relaxed: SurrogateModel, session: Session, guide: Array | None = None, cutoff: float = np.inf
) -> SurrogateResult:
    """Round the relaxation's optimum step by step. Ends without a decision at the `cutoff`.

    With a `guide`, a good decision, each step rounds several variables towards it. Without one it
    tries rounding up and down, and keeps the better: at first the most fractional binary alone,
    then several. Rounding to the nearest is far worse: it shuts every little-used resource, and
    the last ones turn out to be needed. The attempt's model keeps the bounds that it came with.
    """
    first, attempt = relaxed.first, relaxed.solve_with_cuts(session, tangents=1)
    for step in range(_MAX_STEPS):
        if attempt.x is None or attempt.result.objective >= cutoff:
            break
        x, model = attempt.x, attempt.model
        distance = np.where(first.integer, abs(x - np.round(x)), 0)
        fractional, one = np.flatnonzero(distance > _WHOLE), np.array([distance.argmax()])
        if not len(fractional):
            return SurrogateResult(model.within(*relaxed.bounds), first.snapped(x), attempt.result)
        sides = [np.floor(x), np.ceil(x)]
        targets = sides if guide is None else [np.where(guide > x, sides[1], sides[0])]
        probing = guide is None and step < _PROBES and first.binary[one[0]]
        if not probing:
            steps = [(_nearest(fractional, abs(values - x)), values) for values in targets]
            attempt = _best_step(model, session, steps, x)
        if probing or attempt.x is None:
            model = attempt.model.within(*model.bounds)
            attempt = _best_step(model, session, [(one, values) for values in sides], x)
    return replace(attempt, model=attempt.model.within(*relaxed.bounds), x=None)


def _nearest(columns: Array, distance: Array) -> Array:
    count = int(np.ceil(_SHARE * len(columns)))
    return columns[np.argsort(distance[columns], kind="stable")[:count]]


def _best_step(
    model: SurrogateModel, session: Session, steps: list[tuple[Array, Array]], x: Array
) -> SurrogateResult:
    """The best outcome of these roundings. Rows that any of them gained are kept."""
    attempts = []
    for columns, values in steps:
        pushed = _pushed(model, columns, values, x)
        attempts.append(pushed.solve_with_cuts(session, tangents=int(model.epigraph is not None)))
        model = attempts[-1].model.within(*model.bounds)
    best = min(attempts, key=lambda a: np.inf if a.x is None else a.result.objective)
    return replace(best, model=model.within(*best.model.bounds))


def _pushed(model: SurrogateModel, columns: Array, values: Array, x: Array) -> SurrogateModel:
    """Bound `columns` so that they lie at `values` or beyond, seen from `x`."""
    lower, upper = (side.copy() for side in model.bounds)
    up, down = columns[values[columns] > x[columns]], columns[values[columns] < x[columns]]
    lower[up], upper[down] = values[up], values[down]
    return model.within(lower, upper)
