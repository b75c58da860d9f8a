"""Linear programs in which the state is a variable: its range, and a bound from foresight."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.cost_to_go.periods import Days
from neur2sp_jax.problem import Stage
from neur2sp_jax.recourse.failures import SOLVE_ERRORS
from neur2sp_jax.solvers import LinearModel, SolverOptions, Status, solve_model

_RANGE_DAYS = 8

_log = logging.getLogger(__name__)


def state_range(days: Days, names: Sequence[str], options: SolverOptions) -> tuple[Array, Array]:
    """Bounds that hold for every next state: its variables' own, or else those that rows imply."""
    model, count = days.model, len(names)
    usual = days.rows[0, 0, days.places]
    inputs = days.inputs if days.convert is None else days.inputs_at(0, usual)
    bounds = np.full((2, count), np.inf)  # The lower ones are negated.
    for side, (kind, sign) in enumerate((("lower", -1), ("upper", 1))):
        numbers = model.parts[kind].start + model.states[0]
        own = model.base[numbers] + (model.weights[numbers] @ np.atleast_2d(inputs).T).T
        following = abs(days.sensitivity[:, numbers]).sum(axis=0) > 0
        bounds[side] = np.where(following, np.inf, (sign * own).max(axis=0))
    tried = np.linspace(0, len(days.rows) - 1, _RANGE_DAYS).astype(int)
    for _ in range(count if _is_linear(days) else 0):  # One bound may follow from another.
        for side, k in np.argwhere(np.isinf(bounds)):
            reach = []
            for day in tried:
                free = _linked(days, day[None], -bounds[0], bounds[1])
                cost = (1 - 2 * side) * (np.arange(len(free.cost)) == count + model.states[0, k])
                found = solve_model(replace(free, cost=1.0 * cost, hessian=None), options)
                reach += [np.inf] if found.status == Status.UNBOUNDED else [-found.objective]
            bounds[side, k] = np.nan_to_num(np.fmax.reduce(reach), nan=np.inf, posinf=np.inf)
    for side, k in np.argwhere(np.isinf(bounds))[:1]:
        raise InputError(
            f"The state {names[k]!r} has no {('lower', 'upper')[side]} bound, and the model's rows "
            "imply none, so its range cannot be found. Give its variable a bound that a good "
            "policy would not reach."
        )
    return 0.0 - bounds[0], bounds[1]


def foresight_bound(
    days: Days, start: Array, options: SolverOptions, deadline: Deadline
) -> float | None:
    """A lower bound on any policy's mean cost over these days: their joint relaxation's optimum."""
    if not _is_linear(days):
        return None
    model = _linked(days, np.arange(len(days.rows)), start, start)
    try:
        result = solve_model(model, options, deadline)
    except SOLVE_ERRORS as error:
        _log.warning("%s The fit has no bound from foresight.", error)
        return None
    return result.objective / len(days.rows) if result.status == Status.OPTIMAL else None


def _is_linear(days: Days) -> bool:
    """Whether the state moves nothing but bounds and right-hand sides, in proportion."""
    parts, moved = days.model.parts, days.sensitivity.indices
    limits = (moved >= parts["lower"].start) & (moved < parts["row_upper"].stop)
    return days.convert is None and bool(limits.all())


def _linked(days: Days, chosen: Array, lower: Array, upper: Array) -> LinearModel:
    """The relaxation over `[first state, period, period, ...]`, each reading the state before."""
    model, count, size = days.model, len(lower), len(days.model.owners)
    periods = [model.filled(days.inputs[day], np.ones(1)) for day in chosen]
    left = sp.eye_array(size, format="csr")[model.states[0]]
    lag = sp.block_diag([sp.eye_array(count), *[left] * len(chosen)], "csr")[:-count]
    first = Stage(np.zeros(count), lower=lower, upper=upper)
    costs = np.concatenate([period.cost for period in periods])
    linked = LinearModel.of_stage(first, first.cost).with_columns(costs, -np.inf)
    identity = sp.eye_array(size * len(chosen))
    matrices = {"": identity, "row_": sp.block_diag([period.matrix for period in periods])}
    for prefix, matrix in matrices.items():
        for side in ("lower", "upper"):
            limits = np.array([getattr(period, prefix + side) for period in periods])
            if not prefix:
                limits[:, model.heights] = 0.0
            moved = days.sensitivity[:, model.parts[prefix + side]].T
            rows = sp.hstack([sp.csr_array((matrix.shape[0], count)), matrix], "csr")
            rows -= sp.kron(sp.eye_array(len(chosen)), moved) @ lag
            finite = np.isfinite(limits.ravel())
            linked = linked.with_rows(rows[finite], **{side: limits.ravel()[finite]})
    if periods[0].hessian is None:
        return linked
    squares = [sp.csr_array((count, count)), *(period.hessian for period in periods)]
    return replace(linked, hessian=sp.csr_array(sp.block_diag(squares, "csr")))
