"""Solve a sequence of models, passing the solver only what changed."""

from dataclasses import replace
from pathlib import Path
from typing import Protocol

import numpy as np

from neur2sp_jax.arrays import Array, entry_rows
from neur2sp_jax.clock import NEVER, Deadline
from neur2sp_jax.solvers.licence import choose_solver
from neur2sp_jax.solvers.model import LinearModel, Request, Result, SolverOptions, Status


class Backend(Protocol):
    """A loaded model. The setters take the places that changed, and the whole new vectors."""

    name: str

    def append_rows(self, model: LinearModel, start: int) -> None: ...
    def set_cost(self, columns: Array, cost: Array) -> None: ...
    def set_bounds(self, columns: Array, lower: Array, upper: Array) -> None: ...
    def set_sides(self, rows: Array, lower: Array, upper: Array) -> None: ...
    def set_entries(self, rows: Array, columns: Array, values: Array) -> None: ...
    def solve(self, request: Request) -> Result: ...


class Session:
    """Keeps one solver model alive between solves.

    A model with the last one's pattern, perhaps with more rows, only updates the data. An LP then
    starts from the last basis. A MIP always starts afresh, so its result depends on its model
    alone.
    """

    def __init__(self, options: SolverOptions) -> None:
        self.options = options
        self.builds = 0
        self._loaded: tuple[LinearModel, Backend] | None = None

    def forget(self) -> None:
        """Drop the loaded model and its basis."""
        self._loaded = None

    def solve(
        self,
        model: LinearModel,
        *,
        deadline: Deadline = NEVER,
        duals: bool = False,
        record: bool = False,
    ) -> Result:
        """Solve `model`. `record` keeps a MIP's incumbents over time."""
        limit = deadline.left
        request = Request(limit, duals, record)
        result = self._load(model).solve(request)
        if result.status == Status.FAILED:  # A stale basis can cause this.
            self.forget()
            result = self._load(model).solve(request)
        if result.status == Status.UNBOUNDED:  # Presolve cannot tell unbounded from infeasible.
            probe = self._load(replace(model, cost=np.zeros_like(model.cost))).solve(Request(limit))
            if probe.x is None:
                infeasible = probe.status in (Status.INFEASIBLE, Status.UNBOUNDED)
                return Result(Status.INFEASIBLE if infeasible else probe.status, result.solver)
        return result

    def _load(self, model: LinearModel) -> Backend:
        rows = len(model.row_lower) + int(model.ranged.sum())
        solver = choose_solver(self.options.solver, len(model.cost), rows)
        loaded, self._loaded = self._loaded, None  # An interrupted update leaves nothing stale.
        if loaded and loaded[1].name == solver and _extends(loaded[0], model):
            backend = loaded[1]
            _update(backend, loaded[0], model)
        else:
            backend = _build(solver, model, self.options)
            self.builds += 1
        self._loaded = (model, backend)
        return backend


def solve_model(model: LinearModel, options: SolverOptions, deadline: Deadline = NEVER) -> Result:
    """Solve one model."""
    return Session(options).solve(model, deadline=deadline)


def write_model(
    model: LinearModel, path: Path, names: tuple[str, ...], row_names: tuple[str, ...]
) -> None:
    """Write an MPS file that any solver can open."""
    from neur2sp_jax.solvers.highs import HighsBackend

    HighsBackend(model, SolverOptions()).write(path, names, row_names)


def _build(solver: str, model: LinearModel, options: SolverOptions) -> Backend:
    # Each library loads on first use, so a process pays for one only.
    if solver == "gurobi":
        from neur2sp_jax.solvers.gurobi import GurobiBackend

        return GurobiBackend(model, options)
    from neur2sp_jax.solvers.highs import HighsBackend

    return HighsBackend(model, options)


def _same(old: Array, new: Array) -> bool:
    return old is new or np.array_equal(old, new[: len(old)])


def _row_shapes(model: LinearModel) -> Array:
    low, high = model.row_lower, model.row_upper
    return np.isfinite(low) + 2 * np.isfinite(high) + 4 * (low == high)


def _extends(old: LinearModel, new: LinearModel) -> bool:
    return (
        len(old.cost) == len(new.cost)
        and _same(old.integer, new.integer)
        and _same(old.matrix.indptr, new.matrix.indptr)
        and _same(old.matrix.indices, new.matrix.indices)
        and _same(_row_shapes(old), _row_shapes(new))
    )


def _update(backend: Backend, old: LinearModel, new: LinearModel) -> None:
    rows = len(old.row_lower)
    if len(new.row_lower) > rows:
        backend.append_rows(new, rows)
    if (changed := np.flatnonzero(old.cost != new.cost)).size:
        backend.set_cost(changed, new.cost)
    if (changed := np.flatnonzero((old.lower != new.lower) | (old.upper != new.upper))).size:
        backend.set_bounds(changed, new.lower, new.upper)
    moved = (old.row_lower != new.row_lower[:rows]) | (old.row_upper != new.row_upper[:rows])
    if (changed := np.flatnonzero(moved)).size:
        backend.set_sides(changed, new.row_lower, new.row_upper)
    before, after = old.matrix, new.matrix
    if (
        before is not after
        and (changed := np.flatnonzero(before.data != after.data[: before.nnz])).size
    ):
        backend.set_entries(entry_rows(after)[changed], after.indices[changed], after.data[changed])
