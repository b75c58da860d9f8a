"""Convex QPs by PIQP's interior-point method, with a check of both halves of each answer.

A solution must meet the rows as any other solver's does. Its bound is not the solver's own, but
the Lagrangian one of its row duals, which holds however inexact those are.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, entry_rows
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax._base.tolerances import INFINITE, MARGINAL, NOISE, ROUNDING
from neur2sp_jax.problem.stack import refilled
from neur2sp_jax.solvers.model import LinearModel, Result, Status
from neur2sp_jax.solvers.numerics.checking import broken_rows, snapped
from neur2sp_jax.solvers.numerics.presolve import SingletonRows, submatrix
from neur2sp_jax.solvers.numerics.scaling import Scaling, estimate_scaling

NAME = "piqp"

_SETTINGS = {
    "eps_abs": 1e-9,
    "eps_rel": 1e-10,
    "eps_duality_gap_abs": 1e-10,
    "eps_duality_gap_rel": 1e-11,
    "max_iter": 100,
}
_ATTEMPTS = 3
_LONG, _MOST_ZEROS = 500, 5_000_000
_CLEAR = 1e-6  # Of a slack and its dual, the one below this share of the other is zero.
_FAR = 1e6  # A bound so many times a variable's value only stands in for none.
_STAND_IN = 1e9  # In a variable's unit. An interior point would start halfway to such a bound.


def solve_qp(model: LinearModel, scaling: Scaling, deadline: Deadline) -> Result | None:
    """A checked optimum with its duals, or `None`: a failure here proves nothing."""
    # Where rows pin a variable from both sides, an interior point's duals grow without limit.
    if (reduced := SingletonRows().apply(model)) is None:
        return None
    found = _solve(reduced.model, scaling, deadline)
    return found and SingletonRows().invert(reduced, found)


def _solve(model: LinearModel, scaling: Scaling, deadline: Deadline) -> Result | None:
    units, centre, known = (scaling.columns, scaling.rows), np.zeros(len(model.cost)), None
    for attempt in range(_ATTEMPTS):
        if deadline.passed:
            break
        answers = _answers(model, centre, *units)
        results = (_checked(model, scaling, *answer) for answer in answers)
        found = next(filter(None, results), None)
        if known is not None:
            return found if found and _gap(found) < _gap(known) else known
        if found and _gap(found) <= 10 * ROUNDING * abs(found.objective):
            return found
        if not answers and attempt:
            break
        # Measured from a rough solution, the terms no longer cancel, as those of (y - 1000)^2 do.
        known, centre = found, answers[-1][0] if answers else centre
        if found is None:
            scaling = scaling if answers else estimate_scaling(model)
            units = _units_at(model, scaling, centre if answers else 2.0**scaling.sizes)
    return known


def _gap(result: Result) -> float:
    return result.objective - result.bound


def _answers(
    model: LinearModel, centre: Array, columns: Array, rows: Array
) -> list[tuple[Array, Array, float]]:
    """A solution, its duals and the objective's unit: with exact zeros, and then as they came."""
    assert model.hessian is not None
    matrix, free = model.matrix, model.lower < model.upper
    kept = (abs(matrix) @ free > 0) & ((model.row_lower > -INFINITE) | (model.row_upper < INFINITE))
    x, duals = np.where(free, centre, model.lower), np.zeros(len(kept))
    if not free.any():
        return [(x, duals, 0.0)]
    used, cost = matrix @ x, ((model.cost + model.hessian @ x) * columns)[free]
    hessian = _part(model.hessian, free, free, columns, columns)
    rates = np.maximum(abs(cost), hessian.diagonal())
    unit = float(np.median(rates[rates > 0])) if rates.any() else 1.0
    hessian.data /= unit
    low, high = ((side - used) / rows for side in (model.row_lower, model.row_upper))
    lower, upper = (((bound - x) / columns)[free] for bound in (model.lower, model.upper))
    equal, unequal = kept & (low == high), kept & (low != high)
    parts = [_part(matrix, chosen, free, 1 / rows, columns) for chosen in (equal, unequal)]
    found = _piqp(
        *(_with_dense_columns(hessian, parts), cost / unit, parts[0], low[equal], parts[1]),
        *_without_stand_ins(low[unequal], high[unequal]),
        *_without_stand_ins(lower, upper),
    )
    if found is None:
        return []
    point, pull, push = np.array(found.x), found.z_l - found.z_u, found.z_bl - found.z_bu
    x[free] += point * columns[free]
    duals[equal], duals[unequal] = -found.y, pull
    activity = (matrix @ x - used) / rows
    slack = np.where(duals > 0, activity - low, high - activity)
    clean, bound = x.copy(), np.where(push > 0, model.lower[free], model.upper[free])
    held = abs(x[free] - bound) < _CLEAR * abs(push) * columns[free]
    clean[free] = np.where(held, bound, x[free])
    idle = unequal & (abs(duals) < _CLEAR * slack)
    duals *= unit / rows
    return [(clean, np.where(idle, 0.0, duals), unit), (x, duals, unit)]


def _part(matrix: Sparse, rows: Array, columns: Array, left: Array, right: Array) -> Any:
    """The rows and columns of two masks, each times its factor, in PIQP's format."""
    values = matrix.data * left[entry_rows(matrix)] * right[matrix.indices]
    scaled = refilled(matrix, values)
    return sp.csc_matrix(submatrix(scaled, rows, columns))


def _with_dense_columns(hessian: Any, parts: list[Any]) -> Any:
    """Stored zeros that make long columns, such as an extensive form's first stage, longer still.

    PIQP's ordering takes time quadratic in a column's length, unless that exceeds ten times the
    root of the system's size. Such a column is simply put last, where these belong.
    """
    size, lengths = hessian.shape[0], sum(np.diff(part.indptr) for part in parts)
    dense = 1 + int(10 * np.sqrt(size + sum(part.shape[0] for part in parts)))
    long = np.flatnonzero((lengths > _LONG) & (lengths <= dense))
    if not len(long) or dense > size or len(long) * dense > _MOST_ZEROS:
        return hessian
    own = hessian.tocoo()
    ends = np.repeat(long, dense), np.tile(np.arange(size - dense, size), len(long))
    places = np.append(own.row, np.minimum(*ends)), np.append(own.col, np.maximum(*ends))
    return sp.csc_matrix((np.append(own.data, np.zeros(len(ends[0]))), places), hessian.shape)


def _without_stand_ins(lower: Array, upper: Array) -> tuple[Array, Array]:
    """The check of an answer sees if a huge limit does bind. PIQP wants one on each row."""
    low, high = lower < -_STAND_IN, upper > _STAND_IN
    open_ = ~(low & high) | (np.isinf(lower) & np.isinf(upper))
    return np.where(low & open_, -np.inf, lower), np.where(high & open_, np.inf, upper)


def _piqp(*problem: Any) -> Any:
    try:
        import piqp
    except ImportError:  # Where only the builder is installed, outer approximation serves.
        return None
    solver = piqp.SparseSolver()
    for key, value in _SETTINGS.items():
        setattr(solver.settings, key, value)
    solver.setup(*problem)
    hopeless = solver.solve() in (piqp.PIQP_PRIMAL_INFEASIBLE, piqp.PIQP_DUAL_INFEASIBLE)
    found = solver.result
    return None if hopeless or not np.isfinite(found.x).all() else found


def _checked(
    model: LinearModel, scaling: Scaling, x: Array, duals: Array, unit: float
) -> Result | None:
    """The result, if `x` meets the rows and `duals` prove it optimal."""
    assert model.hessian is not None
    x = snapped(model, scaling, x, mip=False)
    if len(broken_rows(model, scaling, x)):
        return None
    rhs = np.where(duals > 0, model.row_lower, model.row_upper)
    duals = np.where(abs(rhs) < INFINITE, duals, 0.0)
    curve, matrix = model.hessian @ x, model.matrix
    costs = model.cost + curve - matrix.T @ duals
    # The cost lies above its tangent at `x`, so these are all that the duals leave unproved.
    room = np.where(costs > 0, x - model.lower, model.upper - x)
    size = abs(x) + scaling.columns
    losses = abs(costs) * np.where(room < _FAR * size, room, size)
    slack = duals * (matrix @ x - np.where(duals != 0, rhs, 0.0))
    gap, value = abs(slack).sum() + losses.sum(), float((model.cost + curve / 2) @ x)
    if not gap <= MARGINAL * (abs(model.cost) @ abs(x) + curve @ x) + 1e3 * NOISE * unit:
        return None
    costs[room > _CLEAR**0.5 * size] = 0.0  # Away from its bound, a reduced cost is only noise.
    # The squares are never negative, so the linear terms alone give a bound as well.
    cheapest = np.where(model.cost > 0, model.lower, model.upper)[model.cost != 0]
    bound = max(value - gap, min(value, model.cost[model.cost != 0] @ cheapest))
    return Result(Status.OPTIMAL, NAME, x, value, float(bound), duals, costs)


def _units_at(model: LinearModel, scaling: Scaling, x: Array) -> tuple[Array, Array]:
    """Units in which a rough solution, and each row's terms there, are of about unit size."""
    sizes = abs(x) / scaling.columns
    typical = np.median(sizes[sizes > MARGINAL * sizes.max()]) if sizes.any() else 1.0
    columns = np.exp2(np.round(np.log2(np.maximum(sizes, typical)))) * scaling.columns
    terms = abs(model.matrix) @ columns
    return columns, np.exp2(np.round(np.log2(np.where(terms > 0, terms, 1.0))))
