"""Presolve: reductions that make a model smaller or better behaved, and keep its optimum.

A solver's own presolve would do most of this. But a smaller model may fit Gurobi's bundled
licence, shows its structure to a heuristic, and gives an interior-point method finite duals.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array, Sparse, entry_rows
from neur2sp_jax._base.tolerances import (
    MARGINAL,
    NOISE,
    allowance,
    cancelled,
    forgiven,
    integer_bounds,
)
from neur2sp_jax.solvers.model import LinearModel, Result


@dataclass(frozen=True, eq=False)
class Reduced:
    """A `model` over some `columns` of the original, whose other variables cost `offset`.

    `record` is whatever else its reduction needs in order to invert a result.
    """

    model: LinearModel
    columns: Array
    offset: float = 0.0
    record: Any = None

    @classmethod
    def in_place(cls, model: LinearModel, record: Any = None) -> "Reduced":
        """With every column kept."""
        return cls(model, np.arange(len(model.cost)), 0.0, record)


class Reduction:
    """Turns a model into an equivalent one, and that one's result back."""

    def accepts(self, model: LinearModel) -> bool:
        """Whether `apply` may be given this model. The rows of a cone must stay as they are."""
        return model.cones is None

    def apply(self, model: LinearModel) -> Reduced | None:
        """The equivalent model, or `None` if it shows that there is no solution."""
        raise NotImplementedError

    def invert(self, reduced: Reduced, result: Result) -> Result:
        """The original model's result. It has duals only if the reduction says so."""
        if result.row_duals is None:
            return result
        return replace(result, row_duals=None, column_duals=None)


class Chain(Reduction):
    """Each of some reductions in turn, where it accepts the model."""

    def __init__(self, *reductions: Reduction) -> None:
        self._reductions = reductions

    def apply(self, model: LinearModel) -> Reduced | None:
        columns, offset, steps = np.arange(len(model.cost)), 0.0, []
        for reduction in self._reductions:
            if reduction.accepts(model):
                if (step := reduction.apply(model)) is None:
                    return None
                model, columns, offset = step.model, columns[step.columns], offset + step.offset
                steps.append((reduction, step))
        return Reduced(model, columns, offset, steps)

    def invert(self, reduced: Reduced, result: Result) -> Result:
        for reduction, step in reversed(reduced.record):
            result = reduction.invert(step, result)
        return result


class SingletonRows(Reduction):
    """A row with one variable that can move becomes its bounds, and is left without limits.

    An integer's bounds are rounded inwards. `invert` hands a bound's dual back to its row.
    """

    def apply(self, model: LinearModel) -> Reduced | None:
        matrix, rows, fixed = model.matrix, entry_rows(model.matrix), model.lower == model.upper
        live = (matrix.data != 0) & ~fixed[matrix.indices]
        entries = (live & (np.bincount(rows, live, matrix.shape[0]) == 1)[rows]).nonzero()[0]
        rows, columns, factors = rows[entries], matrix.indices[entries], matrix.data[entries]
        lower, upper = integer_bounds(model.lower, model.upper, model.integer)
        limits = np.array([model.row_lower[rows], model.row_upper[rows]])
        if len(rows):
            if (held := np.where(fixed, lower, 0.0)).any():
                limits = cancelled(limits - (matrix @ held)[rows], (abs(matrix) @ abs(held))[rows])
            limits = np.where(factors > 0, limits, limits[::-1]) / factors
            if (integer := model.integer[columns]).any():
                # What the row forgives, and no more: a large factor must not hide a small need.
                slack = np.minimum(forgiven(limits), forgiven(limits * factors) / abs(factors))
                rounded = np.ceil(limits[0] - slack[0]) + 0.0, np.floor(limits[1] + slack[1])
                limits = np.where(integer, rounded, limits)
            np.maximum.at(lower, columns, limits[0])
            np.minimum.at(upper, columns, limits[1])
        if (crossed := lower > upper).any():
            excess, sizes = (lower - upper)[crossed], abs(lower[crossed])
            if model.integer[crossed].any() or not (excess < allowance(sizes)).all():
                return None
        bounded = replace(_without_limits(model, rows), lower=lower, upper=np.maximum(lower, upper))
        return Reduced.in_place(bounded, (model, rows, columns, factors, limits))

    def invert(self, reduced: Reduced, result: Result) -> Result:
        if result.row_duals is None or result.column_duals is None:
            return result
        model, rows, columns, factors, limits = reduced.record
        lower, upper = reduced.model.lower[columns], reduced.model.upper[columns]
        duals, moved = result.column_duals[columns], np.zeros(len(model.row_lower))
        sets_lower = (limits[0] >= lower) & (limits[0] > model.lower[columns])
        sets_upper = (limits[1] <= upper) & (limits[1] < model.upper[columns])
        setters = np.flatnonzero(np.where(duals > 0, sets_lower, sets_upper))
        setters = setters[np.unique(columns[setters], return_index=True)[1]]
        moved[rows[setters]] = duals[setters] / factors[setters]
        column_duals = result.column_duals - model.matrix.T @ moved
        column_duals[columns[setters]] = 0.0
        return replace(result, row_duals=result.row_duals + moved, column_duals=column_duals)


@dataclass(frozen=True, eq=False)
class ForcingRows(Reduction):
    """A row that holds only with each variable at a bound fixes them. `among` is a mask of rows."""

    among: Array | bool = True

    def apply(self, model: LinearModel) -> Reduced:
        matrix, lower, upper = model.matrix, model.lower.copy(), model.upper.copy()
        for sign, limits in ((1, model.row_upper), (-1, -model.row_lower)):
            if (chosen := self.among & (limits < np.inf)).any():
                rows, ends, least = _least_activity(model, sign)
                forced = (chosen & (least >= limits))[rows] & (matrix.data != 0)
                lower[matrix.indices[forced]] = upper[matrix.indices[forced]] = ends[forced]
        return Reduced.in_place(replace(model, lower=lower, upper=upper))


class RedundantRows(Reduction):
    """A row that the bounds always meet is left without limits."""

    def apply(self, model: LinearModel) -> Reduced | None:
        least, most = _least_activity(model, 1)[2], -_least_activity(model, -1)[2]
        sizes = abs(np.nan_to_num([least, most], posinf=0, neginf=0)).sum(axis=0)
        excess = np.maximum(least - model.row_upper, model.row_lower - most)
        if (excess > np.maximum(NOISE, MARGINAL * sizes)).any():
            return None
        idle = (least >= model.row_lower) & (most <= model.row_upper)
        return Reduced.in_place(_without_limits(model, idle))


@dataclass(frozen=True)
class FixedColumns(Reduction):
    """Drops the variables that their bounds fix, and the rows with no variable or no limit.

    With `only_zeros`, no right-hand side changes and the objective keeps its value.
    """

    only_zeros: bool = False

    def accepts(self, model: LinearModel) -> bool:
        return model.hessian is None and model.cones is None

    def apply(self, model: LinearModel) -> Reduced | None:
        matrix, low, high = model.matrix, model.row_lower, model.row_upper
        free = (model.lower != model.upper) | (self.only_zeros & (model.lower != 0))
        held, terms = np.where(free, 0.0, model.lower), np.zeros(len(low))
        if held.any():
            used, terms = matrix @ held, abs(matrix) @ abs(held)
            low, high = cancelled(low - used, terms), cancelled(high - used, terms)
        rows = np.bincount(entry_rows(matrix), free[matrix.indices], len(low)) > 0
        if (np.maximum(low, -high) > np.maximum(NOISE, MARGINAL * terms))[~rows].any():
            return None
        rows &= (low > -np.inf) | (high < np.inf)
        columns = model.lower[free], model.upper[free], model.integer[free]
        smaller = LinearModel(
            model.cost[free], submatrix(matrix, rows, free), low[rows], high[rows], *columns
        )
        return Reduced(smaller, free.nonzero()[0], float(model.cost @ held), held)

    def invert(self, reduced: Reduced, result: Result) -> Result:
        x, offset = None, reduced.offset
        if result.x is not None:
            x = reduced.record.copy()
            x[reduced.columns] = result.x
        objective, bound = result.objective + offset, result.bound + offset
        return Result(result.status, result.solver, x, objective, bound)


class DuplicateRows(Reduction):
    """Equal rows become one, with the tightest limits. Narrow extensive forms have many."""

    def accepts(self, model: LinearModel) -> bool:
        return 0 < len(model.cost) <= 16 and len(model.row_lower) > 1 and model.cones is None

    def apply(self, model: LinearModel) -> Reduced:
        dense = np.ascontiguousarray(model.matrix.toarray())
        keys = dense.view(f"V{dense.shape[1] * 8}").ravel()
        _, firsts, group = np.unique(keys, return_index=True, return_inverse=True)
        merged = model.keeping_rows(firsts)
        np.maximum.at(merged.row_lower, group, model.row_lower)
        np.minimum.at(merged.row_upper, group, model.row_upper)
        return Reduced.in_place(merged)


RESTRICTION = Chain(
    *(FixedColumns(), SingletonRows(), ForcingRows(), RedundantRows()) * 4, FixedColumns()
)
"""Leaves what is still open in a model that holds some variables, to a depth of four rows."""


def submatrix(matrix: Sparse, rows: Array, columns: Array) -> Sparse:
    """The rows and columns of two masks, with stored zeros kept. It is quicker than indexing."""
    owners = entry_rows(matrix)
    kept = rows[owners] & columns[matrix.indices]
    starts = np.append(0, np.bincount(owners[kept], minlength=len(rows))[rows].cumsum())
    places = (columns.cumsum() - 1)[matrix.indices[kept]]
    return Sparse((matrix.data[kept], places, starts), (len(starts) - 1, np.count_nonzero(columns)))


def _without_limits(model: LinearModel, rows: Array) -> LinearModel:
    low, high = model.row_lower.copy(), model.row_upper.copy()
    low[rows], high[rows] = -np.inf, np.inf
    return replace(model, row_lower=low, row_upper=high)


def _least_activity(model: LinearModel, sign: int) -> tuple[Array, Array, Array]:
    """Of `sign * matrix @ v`: each entry's row, the bound that lowers it, and each row's least."""
    matrix, rows, values = model.matrix, entry_rows(model.matrix), sign * model.matrix.data
    ends = np.where(values > 0, model.lower[matrix.indices], model.upper[matrix.indices])
    ends[values == 0] = 0.0
    return rows, ends, np.bincount(rows, values * ends, matrix.shape[0])
