"""Tests a solver's answer against the model's own, unscaled numbers."""

from dataclasses import replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.tolerances import (
    ARITHMETIC,
    FEASIBILITY,
    INFINITE,
    NOISE,
    PROOF_GAP,
    STRICT,
    allowance,
    cancelled,
)
from neur2sp_jax.solvers.model import LinearModel, Result, Status
from neur2sp_jax.solvers.numerics.scaling import Scaling

_HEADROOM = 2.0  # A solver may use all of its tolerance, and measures it a little differently.


def snapped(model: LinearModel, scaling: Scaling, x: Array, mip: bool) -> Array:
    """`x` with exact integers, without noise, and within its bounds."""
    x = x * (abs(x) > (NOISE if scaling.neutral else NOISE * scaling.columns))
    x = np.minimum(np.maximum(x, model.lower), model.upper)
    if mip:
        np.rint(x, out=x, where=model.integer)
    return x + 0.0


def broken_rows(model: LinearModel, scaling: Scaling, x: Array, lenient: bool = False) -> Array:
    """The rows that `x` misses by more than their allowance.

    A right-hand side says how finely its row must be met, down to what a strict solve achieves.
    Where it is zero a row has only its unit to go by, and so has every row if `lenient`.
    """
    activity = model.matrix @ x
    excess = np.maximum(model.row_lower - activity, activity - model.row_upper)
    floor = _HEADROOM * STRICT * (1.0 if scaling.neutral else np.minimum(scaling.rows, 1))
    rows = (excess > floor).nonzero()[0]
    if not len(rows):
        return rows
    below = activity[rows] < model.row_lower[rows]
    rhs = np.where(below, model.row_lower[rows], model.row_upper[rows])
    if model.integer.any():  # Integers are exact, so what counts is the right-hand side they leave.
        left = cancelled(rhs - (model.matrix @ (x * model.integer))[rows], abs(rhs))
        rhs = np.minimum(abs(rhs), abs(left))
    rhs = abs(rhs)
    units = scaling.rows[rows]
    sizes = np.maximum(rhs, units * (lenient | (rhs == 0)))
    doubtful = excess[rows] > _HEADROOM * allowance(sizes, units)
    rows, sizes, units = rows[doubtful], sizes[doubtful], units[doubtful]
    if not len(rows):
        return rows
    sizes = np.maximum(sizes, abs(model.matrix[rows]) @ (abs(x) * ~model.integer))
    noise = ARITHMETIC * (abs(model.matrix[rows]) @ abs(x))
    return rows[excess[rows] > _HEADROOM * allowance(sizes, units) + noise]


def checked(
    model: LinearModel, scaling: Scaling, result: Result, mip: bool, lenient: bool = False
) -> Result | None:
    """`result` with its solution snapped and evaluated again, or `None` if it does not hold up."""
    if result.x is None:
        return result
    x = snapped(model, scaling, result.x, mip)
    if len(broken_rows(model, scaling, x, lenient)):
        return None
    cost = float(model.cost @ x)
    error = max(abs(cost - result.objective), result.bound - cost)
    if not error <= PROOF_GAP / 2 * abs(cost):  # Also if it is NaN.
        rates = abs(model.cost)
        unit = (rates * scaling.columns)[rates > 0].min(initial=INFINITE)
        if not error <= max(PROOF_GAP / 2 * (rates @ abs(x)), FEASIBILITY * unit):
            return None
    bound = cost if not mip and result.status == Status.OPTIMAL else min(result.bound, cost)
    duals = result.row_duals, result.column_duals
    return Result(result.status, result.solver, x, cost, bound, *duals)


def split(model: LinearModel, scaling: Scaling, x: Array) -> list[LinearModel]:
    """Branch on the fractional integer whose rounding does most harm, if there is one."""
    rounded = snapped(model, scaling, x, mip=True)
    rows = broken_rows(model, scaling, rounded)
    weights = abs(model.matrix[rows]).T @ (1 / scaling.rows[rows]) if len(rows) else abs(model.cost)
    harm = weights * abs(x - rounded) * (model.integer & (model.lower < x) & (x < model.upper))
    if not harm.any():
        return []
    chosen = np.arange(len(x)) == harm.argmax()
    return [
        replace(model, lower=np.where(chosen, np.ceil(x), model.lower)),
        replace(model, upper=np.where(chosen, np.floor(x), model.upper)),
    ]


def require_finite_needs(model: LinearModel) -> None:
    """Refuse a right-hand side or a bound that demands what solvers take for infinity."""
    needs = np.concatenate((model.row_lower, model.lower, -model.row_upper, -model.upper))
    needs = needs[(needs >= INFINITE) & (needs < np.inf)]
    if len(needs):
        raise InputError(
            f"A right-hand side or a bound of size {needs[0]:g} is too large: solvers read "
            f"{INFINITE:g} and more as infinite. Look for a placeholder, or use larger units."
        )
