"""A model inside a solver: scaled on the way in, unscaled on the way out, and updated in place."""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, entry_rows
from neur2sp_jax.solvers.licence import require_highs
from neur2sp_jax.solvers.model import LinearModel, Request, Result, Rows, SolverOptions, Visit
from neur2sp_jax.solvers.numerics.scaling import Scaling, objective_unit

_NOWHERE = np.zeros(0, int)


class Backend(Protocol):
    """A solver's own model. The setters take the places that changed, and the full new vectors."""

    def append_rows(self, matrix: Sparse, lower: Array, upper: Array) -> None: ...
    def drop_rows(self, kept: Array) -> None: ...
    def set_cost(self, columns: Array, cost: Array) -> None: ...
    def set_bounds(self, columns: Array, lower: Array, upper: Array) -> None: ...
    def set_rhs(self, rows: Array, lower: Array, upper: Array) -> None: ...
    def set_entries(self, rows: Array, columns: Array, values: Array) -> None: ...
    def pivots(self) -> int: ...
    def basis(self) -> Any: ...
    def set_basis(self, basis: Any) -> None: ...
    def solve(self, request: Request) -> Result: ...


class Loaded:
    """`model` as `solver` holds it. All that goes in or comes out is in the model's units."""

    def __init__(
        self, model: LinearModel, solver: str, options: SolverOptions, scaling: Scaling
    ) -> None:
        self.model, self.solver, self.scaling = model, solver, scaling
        self.mip = bool(model.integer.any())
        self._unit, self._measured = 1.0, b""
        self._cost, self._constant = self._objective(model)
        scaled = replace(scaling.constraints(model), cost=self._cost)
        self.backend = _build(solver, scaled, options)

    def admits(self, new: LinearModel) -> bool:
        """Whether `new` has the loaded pattern, perhaps with more rows."""
        old = self.model
        return (
            len(old.cost) == len(new.cost)
            and _same(old.integer, new.integer)
            and _same(old.matrix.indptr, new.matrix.indptr)
            and _same(old.matrix.indices, new.matrix.indices)
            and (
                self.solver != "gurobi"  # It holds a ranged row as two.
                or (old.row_lower is new.row_lower and old.row_upper is new.row_upper)
                or _same(old.ranged, new.ranged)
            )
        )

    def update(self, new: LinearModel, scaling: Scaling | None = None) -> None:
        """Pass on what differs. A given `scaling` has the loaded units, and covers new rows."""
        old, backend = self.model, self.backend
        self.scaling = scaling or self.scaling
        if len(new.row_lower) > len(old.row_lower):
            self._append(new, len(old.row_lower))
        scaling = self.scaling
        if self.mip or _changes((old.cost, new.cost)).size:
            cost, self._constant = self._objective(new)
            if (changed := _changes((self._cost, cost))).size:
                backend.set_cost(changed, cost)
            self._cost = cost
        if (changed := _changes((old.lower, new.lower), (old.upper, new.upper))).size:
            backend.set_bounds(changed, *self._divided(new.lower, new.upper, scaling.columns))
        limits = (old.row_lower, new.row_lower), (old.row_upper, new.row_upper)
        if (changed := _changes(*limits)).size:
            backend.set_rhs(changed, *self._divided(new.row_lower, new.row_upper, scaling.rows))
        if (changed := _changes((old.matrix.data, new.matrix.data))).size:
            rows, columns = entry_rows(new.matrix)[changed], new.matrix.indices[changed]
            values = new.matrix.data[changed] * scaling.columns[columns] / scaling.rows[rows]
            backend.set_entries(rows, columns, values)
        self.model = new

    def drop_rows(self, kept: Array) -> None:
        """Keep the rows of a mask."""
        self.backend.drop_rows(kept)
        self.model = self.model.keeping_rows(kept)
        self.scaling = replace(self.scaling, rows=self.scaling.rows[kept])

    def solve(self, request: Request) -> Result:
        """The solver's answer, unchecked."""
        if self.scaling.neutral and self._unit == 1 and not self._constant and not request.lazy:
            return self.backend.solve(request)
        return self._unscaled(self.backend.solve(self._scaled(request) if self.mip else request))

    def _divided(self, lower: Array, upper: Array, units: Array) -> tuple[Array, Array]:
        return (lower, upper) if self.scaling.neutral else (lower / units, upper / units)

    def _append(self, new: LinearModel, start: int) -> None:
        full, first = new.matrix, new.matrix.indptr[start]
        lower, upper = new.row_lower[start:], new.row_upper[start:]
        parts = full.data[first:], full.indices[first:], full.indptr[start:] - first
        matrix = sp.csr_array(parts, (len(lower), full.shape[1]))
        if len(self.scaling.rows) < len(new.row_lower):
            units = self.scaling.units_of(matrix, lower, upper, new.integer)
            self.scaling = self.scaling.with_rows(units)
        units = self.scaling.rows[start:]
        scaled = matrix if self.scaling.neutral else self.scaling.matrix(matrix, units)
        self.backend.append_rows(scaled, *self._divided(lower, upper, units))

    def _objective(self, model: LinearModel) -> tuple[Array, float]:
        """The scaled cost, and the constant left out of it because it would widen a MIP's gap."""
        cost, constant = model.cost, 0.0
        if self.mip and (fixed := model.lower == model.upper).any():
            cost, constant = np.where(fixed, 0.0, cost), float(cost[fixed] @ model.lower[fixed])
        if not self.scaling.neutral:
            cost = cost * self.scaling.columns
        if (measured := cost.tobytes() + self.scaling.sizes.tobytes()) != self._measured:
            self._unit, self._measured = objective_unit(cost, self.scaling), measured
        return (cost if self._unit == 1 else cost / self._unit), constant

    def _value(self, scaled: float) -> float:
        return scaled * self._unit + self._constant

    def _scaled(self, request: Request) -> Request:
        scaling, start, cutoff = self.scaling, request.start, request.cutoff
        lazy, watch = request.lazy, request.watch

        def cut(visit: Visit) -> Rows | None:
            seen = replace(visit, x=visit.x * scaling.columns, bound=self._value(visit.bound))
            rows = lazy(seen) if lazy else None
            if rows is None:
                return None
            units = scaling.units_of(rows.matrix, rows.lower, rows.lower, self.model.integer)
            return Rows(scaling.matrix(rows.matrix, units), rows.lower / units)

        return replace(
            request,
            start=None if start is None else start / scaling.columns,
            cutoff=None if cutoff is None else (cutoff - self._constant) / self._unit,
            lazy=cut if lazy else None,
            watch=(lambda news: watch(self._unscaled(news))) if watch else None,
        )

    def _unscaled(self, result: Result) -> Result:
        columns, rows, unit = self.scaling.columns, self.scaling.rows, self._unit
        return Result(
            result.status,
            result.solver,
            None if result.x is None else result.x * columns,
            self._value(result.objective),
            self._value(result.bound),
            None if result.row_duals is None else result.row_duals * unit / rows,
            None if result.column_duals is None else result.column_duals * unit / columns,
        )


def _build(solver: str, model: LinearModel, options: SolverOptions) -> Backend:
    # Each library loads on first use, so a process pays for one only.
    if solver == "gurobi":
        from neur2sp_jax.solvers.backends.gurobi import GurobiBackend

        return GurobiBackend(model, options)
    require_highs()
    from neur2sp_jax.solvers.backends.highs import HighsBackend

    return HighsBackend(model, options)


def _same(old: Array, new: Array) -> bool:
    return old is new or (len(old) <= len(new) and not np.count_nonzero(old != new[: len(old)]))


def _changes(*pairs: tuple[Array, Array]) -> Array:
    """The places at which either of up to two old vectors differs from its new one."""
    masks = [old != new[: len(old)] for old, new in pairs if old is not new]
    return (masks[0] | masks[-1]).nonzero()[0] if masks else _NOWHERE
