"""A small set of an infeasible model's rows and bounds that cannot all hold."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax.solvers.model import LinearModel, SolverOptions, Status
from neur2sp_jax.solvers.session import Session, solve_model

_FILTERED = 300  # A longer Farkas proof has few rows to spare, and each would cost a solve.


@dataclass(frozen=True, eq=False)
class Conflict:
    """Rows, the columns whose `lower` and `upper` bounds take part, and the integers."""

    rows: Array
    lower: Array
    upper: Array
    integer: Array


def find_conflict(
    model: LinearModel, options: SolverOptions, deadline: Deadline
) -> Conflict | None:
    """A conflict that the solver has confirmed. A short one has no member to spare, given time."""

    def infeasible(trial: LinearModel) -> bool:
        return not deadline.passed and is_infeasible(trial, options, deadline)

    if infeasible(model.relaxed()):
        model = model.relaxed()
    elif not infeasible(model):
        return None
    crossed = np.flatnonzero(model.lower > model.upper)[:1]
    if len(crossed):
        return Conflict(crossed[:0], crossed, crossed, crossed[:0])

    def conflicting(kept: Array) -> bool:
        return infeasible(_restricted(model, kept)[0])

    rows = None if model.integer.any() else _farkas_rows(model, options, deadline)
    if rows is None or not conflicting(rows):
        rows = needed(np.arange(len(model.row_lower)), conflicting)
    elif len(rows) <= _FILTERED:
        rows = needed(rows, conflicting)
    small, columns = _restricted(model, rows)
    bounds = np.append(small.lower, small.upper)
    # Integers keep their bounds, without which a search for a solution need not end.
    held = np.isfinite(bounds) & np.tile(small.integer, 2)

    def bounded(kept: Array) -> LinearModel:
        on = held | np.isin(np.arange(len(bounds)), kept)
        absent = np.repeat([-np.inf, np.inf], len(columns))
        lower, upper = np.split(np.where(on, bounds, absent), 2)
        return replace(small, lower=lower, upper=upper)

    loose = np.flatnonzero(np.isfinite(bounds) & ~held)
    final = bounded(needed(loose, lambda kept: infeasible(bounded(kept))))
    lower, upper = (columns[np.isfinite(bound)] for bound in (final.lower, final.upper))
    return Conflict(rows, lower, upper, columns[small.integer])


def is_infeasible(model: LinearModel, options: SolverOptions, deadline: Deadline) -> bool:
    """Whether the solver proves it in time."""
    costless = replace(model, cost=np.zeros(len(model.cost)))
    return solve_model(costless, options, deadline).status == Status.INFEASIBLE


def needed(members: Array, conflicts: Callable[[Array], bool]) -> Array:
    """The deletion filter: drop ever smaller blocks of `members` while the rest still conflict."""
    size = len(members)
    while size and len(members):
        start = 0
        while start < len(members):
            rest = np.delete(members, slice(start, start + size))
            members, start = (rest, start) if conflicts(rest) else (members, start + size)
        size = min(size // 2, len(members))
    return members


def _restricted(model: LinearModel, rows: Array) -> tuple[LinearModel, Array]:
    """Only these rows and their columns, or an integer whose bounds hold no integer value."""
    part = model.keeping_rows(rows)
    used = np.unique(part.matrix.indices[part.matrix.data != 0])
    empty = np.flatnonzero(model.integer & (np.ceil(model.lower) > model.upper))
    columns = np.union1d(used, empty[:1]) if len(used) or len(empty) else np.zeros(1, int)
    vectors = {key: getattr(model, key)[columns] for key in ("cost", "lower", "upper", "integer")}
    return replace(part, matrix=part.matrix[:, columns], **vectors), columns


def _farkas_rows(model: LinearModel, options: SolverOptions, deadline: Deadline) -> Array:
    """The rows that bind where the largest violation is least. Their duals are a Farkas proof."""
    low, high = (np.flatnonzero(np.isfinite(side)) for side in (model.row_lower, model.row_upper))
    rows = sp.vstack([model.matrix[low], -model.matrix[high]])
    wider = replace(model, cost=np.zeros(len(model.cost))).with_columns(np.ones(1))
    elastic = wider.keeping_rows(low[:0]).with_rows(
        sp.hstack([rows, sp.csr_array(np.ones((rows.shape[0], 1)))]),
        np.append(model.row_lower[low], -model.row_upper[high]),
    )
    duals = Session(options).solve(elastic, deadline=deadline, duals=True).row_duals
    return low[:0] if duals is None else np.unique(np.append(low, high)[duals != 0])
