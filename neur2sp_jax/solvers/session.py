"""Solve a sequence of models, passing the solver only what changed."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Protocol

import numpy as np

from neur2sp_jax.arrays import Array, entry_rows
from neur2sp_jax.clock import NEVER, Deadline
from neur2sp_jax.solvers.licence import solver_for
from neur2sp_jax.solvers.model import (
    LinearModel,
    Request,
    Result,
    Rows,
    SolverOptions,
    Status,
    Visit,
)

_NOWHERE = np.zeros(0, int)


class Backend(Protocol):
    """A loaded model. The setters take the places that changed, and the whole new vectors."""

    name: str

    def append_rows(self, model: LinearModel, start: int) -> None: ...
    def drop_rows(self, kept: Array) -> None: ...
    def set_cost(self, columns: Array, cost: Array) -> None: ...
    def set_bounds(self, columns: Array, lower: Array, upper: Array) -> None: ...
    def set_sides(self, rows: Array, lower: Array, upper: Array) -> None: ...
    def set_entries(self, rows: Array, columns: Array, values: Array) -> None: ...
    def solve(self, request: Request) -> Result: ...


class Session:
    """Keeps one solver model alive between solves.

    A model with the last one's pattern, perhaps with more rows, only updates the data. An LP then
    starts from the last basis. A MIP always starts afresh, so its result depends on its model
    alone. An array that is the same object as last time counts as unchanged, so never edit one
    in place. A session stays on one thread.
    """

    def __init__(self, options: SolverOptions) -> None:
        self.options = options
        self.builds = 0
        self._loaded: tuple[LinearModel, Backend] | None = None

    def forget(self) -> None:
        """Drop the loaded model and its basis."""
        self._loaded = None

    def drop_rows(self, kept: Array) -> None:
        """Keep only these rows of the last model (a mask, or rising indices), and its basis."""
        loaded, self._loaded = self._loaded, None
        if loaded:
            model, backend = loaded
            mask = np.zeros(len(model.row_lower), bool)
            mask[kept] = True
            backend.drop_rows(mask)
            self._loaded = (model.keeping_rows(mask), backend)

    def solve(
        self,
        model: LinearModel,
        *,
        deadline: Deadline = NEVER,
        duals: bool = False,
        record: bool = False,
        start: Array | None = None,
        cutoff: float | None = None,
        lazy: Callable[[Visit], Rows | None] | None = None,
        watch: Callable[[Result], None] | None = None,
    ) -> Result:
        """Solve `model`. The arguments from `record` on matter to a MIP only.

        Args:
            record: Keep the incumbents' objectives over time.
            start: A solution to begin from. The solver completes its NaN entries.
            cutoff: Seek only solutions below this. If there is none, the status is `CUTOFF`.
            lazy: Gurobi only. Sees each new solution and solved node, and returns rows that all
                solutions must meet. What it raises stops the solve and is raised here.
            watch: Is told each new incumbent, and now and then the bound without one.
        """
        request = Request(deadline, duals, record, start, cutoff, lazy, watch)
        result = self._load(model).solve(request)
        if result.status == Status.FAILED:  # A stale basis can cause this.
            self.forget()
            result = self._load(model).solve(request)
        if result.status == Status.UNBOUNDED:  # Presolve cannot tell unbounded from infeasible.
            costless = replace(model, cost=np.zeros_like(model.cost))
            probe = self._load(costless).solve(Request(deadline))
            if probe.x is None:
                infeasible = probe.status in (Status.INFEASIBLE, Status.UNBOUNDED)
                result = Result(Status.INFEASIBLE if infeasible else probe.status, result.solver)
        return _cut_off(result, cutoff) if cutoff is not None and model.integer.any() else result

    def _load(self, model: LinearModel) -> Backend:
        solver = solver_for(model, self.options)
        loaded, self._loaded = self._loaded, None  # An interrupted update leaves nothing stale.
        if loaded and loaded[1].name == solver and _extends(loaded[0], model):
            backend = loaded[1]
            _update(backend, loaded[0], model)
        else:
            backend = _build(solver, model, self.options)
            self.builds += 1
        self._loaded = (model, backend)
        return backend


def _cut_off(result: Result, cutoff: float) -> Result:
    """Solvers end a search that the cutoff emptied in several ways, and prove nothing above it."""
    if result.status in (Status.INFEASIBLE, Status.CUTOFF):
        return Result(Status.CUTOFF, result.solver, bound=cutoff)
    if result.bound >= cutoff:
        return Result(Status.CUTOFF, result.solver, bound=cutoff)
    return result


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


def _extends(old: LinearModel, new: LinearModel) -> bool:
    same_sides = old.row_lower is new.row_lower and old.row_upper is new.row_upper
    return (
        len(old.cost) == len(new.cost)
        and _same(old.integer, new.integer)
        and _same(old.matrix.indptr, new.matrix.indptr)
        and _same(old.matrix.indices, new.matrix.indices)
        and (same_sides or _same(old.ranged, new.ranged))
    )


def _changes(*pairs: tuple[Array, Array]) -> Array:
    """The places at which some old vector differs from its new one."""
    masks = [old != new[: len(old)] for old, new in pairs if old is not new]
    return (masks[0] | masks[-1]).nonzero()[0] if masks else _NOWHERE


def _update(backend: Backend, old: LinearModel, new: LinearModel) -> None:
    rows = len(old.row_lower)
    if len(new.row_lower) > rows:
        backend.append_rows(new, rows)
    if (changed := _changes((old.cost, new.cost))).size:
        backend.set_cost(changed, new.cost)
    if (changed := _changes((old.lower, new.lower), (old.upper, new.upper))).size:
        backend.set_bounds(changed, new.lower, new.upper)
    if (changed := _changes((old.row_lower, new.row_lower), (old.row_upper, new.row_upper))).size:
        backend.set_sides(changed, new.row_lower, new.row_upper)
    after = new.matrix
    if (changed := _changes((old.matrix.data, after.data))).size:
        backend.set_entries(entry_rows(after)[changed], after.indices[changed], after.data[changed])
