"""The HiGHS back end."""

import time
from pathlib import Path
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, entry_rows
from neur2sp_jax._base.errors import InputError, SolverError
from neur2sp_jax._base.tolerances import STRICT
from neur2sp_jax.solvers.interrupts import run_aside
from neur2sp_jax.solvers.model import (
    REPORT_SECONDS,
    LinearModel,
    Request,
    Result,
    SolverOptions,
    Status,
)

NODES_PER_WORK_UNIT = 500
"""HiGHS has no work limit, so counts that do not depend on the host stand in for it."""

ROOT_ENTRIES_PER_WORK_UNIT = 1e6
"""At the root, HiGHS checks its limits after each round of cuts or heuristics. Each check is
charged as one pass over the matrix."""

SUBMIP_ENTRIES_PER_WORK_UNIT = 5e3
"""Heuristics that solve a smaller MIP check no limit, so they run only if the work covers them."""

_ROOT_PATIENCE = 10  # A root without a solution may take so many times its share.
_BRIEF_ENTRIES, _BRIEF_NODES = 2000, 100  # A MIP within both ends well within a second,
_BRIEF_PIVOT_ENTRIES = 1e8  # as do an LP's pivots, counted as one pass over the matrix each.
_NO_LIMIT = 2**31 - 1
_HUGE = 5e14  # Half of HiGHS's own limit, since it scales by powers of two.

_ERROR, _ENDING = highspy.HighsStatus.kError, highspy.HighsModelStatus
_FEASIBLE = int(highspy.kSolutionStatusFeasible)
_STATUS = {
    _ENDING.kOptimal: Status.OPTIMAL,
    _ENDING.kTimeLimit: Status.LIMIT,
    _ENDING.kSolutionLimit: Status.LIMIT,
    _ENDING.kInterrupt: Status.LIMIT,
    _ENDING.kObjectiveBound: Status.CUTOFF,
    _ENDING.kInfeasible: Status.INFEASIBLE,
    _ENDING.kUnboundedOrInfeasible: Status.UNBOUNDED,
    _ENDING.kUnbounded: Status.UNBOUNDED,
}
_NO_SUBMIPS = {
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
}
_LIGHT = _NO_SUBMIPS | {"mip_allow_restart": False, "mip_pscost_minreliable": 0}
_TOLERANCES = {"primal_feasibility_tolerance": 1e-7, "mip_feasibility_tolerance": 1e-6}


class HighsBackend:
    """One loaded HiGHS model."""

    name = "highs"

    def __init__(self, model: LinearModel, options: SolverOptions) -> None:
        self._highs: Any = highspy.Highs()
        self._mip, self._work = bool(model.integer.any()), options.work_limit
        self._entries = model.matrix.nnz + sum(model.matrix.shape)
        self._settings: dict[str, Any] = {}
        self._refused = self._warm = False
        self._set(
            {
                "output_flag": False,
                "threads": int(options.threads),
                "random_seed": int(options.seed) % 2**30,
                "mip_rel_gap": float(options.gap),
                "mip_abs_gap": 1e-9,
                # This heuristic spends about 10 ms on any MIP, however small.
                "mip_heuristic_run_feasibility_jump": False,
                # Dual-fixing probing gives false proofs if a coefficient is near the tolerance.
                "presolve_rule_off": 1 << 20,
            }
        )
        if not self._mip:  # Smaller coefficients are dropped. A search also compares by this value.
            self._set({"small_matrix_value": 1e-12})
        self._light = options.light
        matrix = model.matrix
        _require_coefficients(model)
        self._note(
            self._highs.passModel(
                *(len(model.cost), matrix.shape[0], matrix.nnz),
                *(int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0),
                *(model.cost, model.lower, model.upper, model.row_lower, model.row_upper),
                *(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data),
                model.integer.astype(np.int32),
            )
        )

    def append_rows(self, matrix: Sparse, lower: Array, upper: Array) -> None:
        pattern = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
        self._note(self._highs.addRows(len(lower), lower, upper, matrix.nnz, *pattern, matrix.data))

    def drop_rows(self, kept: Array) -> None:
        dropped = np.flatnonzero(~kept).astype(np.int32)
        self._note(self._highs.deleteRows(len(dropped), dropped))

    def set_cost(self, columns: Array, cost: Array) -> None:
        places = columns.astype(np.int32)
        self._note(self._highs.changeColsCost(len(places), places, cost[columns]))

    def set_bounds(self, columns: Array, lower: Array, upper: Array) -> None:
        places = columns.astype(np.int32)
        self._note(self._highs.changeColsBounds(len(places), places, lower[places], upper[places]))

    def set_rhs(self, rows: Array, lower: Array, upper: Array) -> None:
        places = rows.astype(np.int32)
        self._note(self._highs.changeRowsBounds(len(places), places, lower[rows], upper[rows]))

    def set_entries(self, rows: Array, columns: Array, values: Array) -> None:
        for entry in zip(rows.tolist(), columns.tolist(), values.tolist(), strict=True):
            self._note(self._highs.changeCoeff(*entry))

    def pivots(self) -> int:
        return int(self._highs.getInfo().simplex_iteration_count)

    def basis(self) -> Any:
        return self._highs.getBasis()

    def set_basis(self, basis: Any) -> None:
        self._warm |= basis.valid and self._highs.setBasis(basis) != _ERROR

    def write(
        self, path: Path, names: tuple[str, ...], row_names: tuple[str, ...], hessian: Sparse | None
    ) -> None:
        """Write the model, with any quadratic cost, in the format that the suffix names."""
        if hessian is not None:
            half, form = sp.tril(hessian, format="csc"), int(highspy.HessianFormat.kTriangular)
            pattern = half.indptr.astype(np.int32), half.indices.astype(np.int32)
            self._note(self._highs.passHessian(half.shape[0], half.nnz, form, *pattern, half.data))
        for column, name in enumerate(names):
            self._note(self._highs.passColName(column, "_".join(name.split())))
        for row, name in enumerate(row_names):
            self._note(self._highs.passRowName(row, "_".join(name.split())))
        if self._refused or self._highs.writeModel(str(path)) == _ERROR:
            raise OSError(f"HiGHS could not write {path}")

    def solve(self, request: Request) -> Result:
        if request.lazy and self._mip:
            raise SolverError("HiGHS takes no lazy rows. Use `solver='gurobi'`.")
        if self._refused:  # It holds other data than it was given, or is still busy.
            return Result(Status.FAILED, self.name)
        if request.strict or "mip_feasibility_tolerance" in self._settings:
            self._set(dict.fromkeys(_TOLERANCES, STRICT) if request.strict else _TOLERANCES)
        return self._search(request) if self._mip else self._pivot(request)

    def _note(self, status: Any) -> None:
        self._refused |= status == _ERROR

    def _set(self, settings: dict[str, Any]) -> None:
        for key, value in settings.items():
            if self._settings.get(key) != value:
                if self._highs.setOptionValue(key, value) == _ERROR:
                    raise SolverError(f"HiGHS refused {key}={value}. Check it, or upgrade highspy.")
                self._settings[key] = value

    def _run(self) -> None:
        highs = self._highs
        if highs.run() == _ERROR and highs.getModelStatus() == _ENDING.kNotset:
            # HiGHS refuses to run if an earlier solve on this thread had another thread count.
            highs.resetGlobalScheduler(True)
            self._note(highs.run())
        highs.resetGlobalScheduler(True)  # For the same reason: the user's own model may be next.

    def _run_aside(self, request: Request) -> bool:
        ended = run_aside(self._run, lambda: self._set({"time_limit": 0.0}), request.deadline)
        self._refused |= not ended
        return ended

    def _pivot(self, request: Request) -> Result:
        """Solve an LP. A thread costs as much as a warm solve, so that gets a brief try here."""
        highs = self._highs
        # An LP's limit counts all the time that this object has ever run.
        self._set({"time_limit": request.deadline.left + highs.getRunTime()})
        brief, self._warm = self._warm or self._entries <= _BRIEF_ENTRIES, True
        if brief:
            pivots = _BRIEF_PIVOT_ENTRIES / (highs.getNumNz() + self._entries)
            self._set({"simplex_iteration_limit": int(pivots)})
            self._run()
        if not brief or highs.getModelStatus() == _ENDING.kIterationLimit:
            self._set({"simplex_iteration_limit": _NO_LIMIT})
            if not self._run_aside(request):
                return Result(Status.LIMIT, self.name)
        status = _STATUS.get(highs.getModelStatus(), Status.FAILED)
        if status != Status.OPTIMAL:
            return Result(status, self.name)
        solution, value = highs.getSolution(), highs.getObjectiveValue()
        duals: tuple = ()
        if request.duals:
            duals = np.array(solution.row_dual), np.array(solution.col_dual)
        return Result(status, self.name, np.array(solution.col_value), value, value, *duals)

    def _search(self, request: Request) -> Result:
        highs, work = self._highs, np.inf if self._work is None else self._work
        entries = highs.getNumNz() + highs.getNumRow() + highs.getNumCol()
        nodes = max(1, int(min(work * NODES_PER_WORK_UNIT, _NO_LIMIT)))
        affordable = entries <= work * SUBMIP_ENTRIES_PER_WORK_UNIT
        self._set(_LIGHT if self._light else dict.fromkeys(_NO_SUBMIPS, affordable))
        cutoff = np.inf if request.cutoff is None else float(request.cutoff)
        self._set(
            {"mip_max_nodes": nodes, "objective_bound": cutoff, "time_limit": request.deadline.left}
        )
        self._note(highs.clearSolver())
        if request.start is not None:  # It is only advice, so one that HiGHS refuses is dropped.
            given = np.flatnonzero(~np.isnan(request.start)).astype(np.int32)
            highs.setSolution(len(given), given, request.start[given])
        brief = entries <= _BRIEF_ENTRIES and nodes <= _BRIEF_NODES
        if brief and not request.watch:
            self._run()
            return self._found()
        observer = _Observer(request, work * ROOT_ENTRIES_PER_WORK_UNIT / entries)
        highs.cbMipImprovingSolution.subscribe(observer.improved)
        if request.watch or self._work is not None:
            highs.cbMipInterrupt.subscribe(observer.polled)
        if not self._run_aside(request):
            return observer.latest
        highs.clearCallbacks()
        return self._found()

    def _found(self) -> Result:
        status = _STATUS.get(self._highs.getModelStatus(), Status.FAILED)
        if status > Status.LIMIT:
            return Result(status, self.name)
        info = self._highs.getInfo()
        bound = info.mip_dual_bound if info.mip_dual_bound < np.inf else -np.inf
        if info.primal_solution_status != _FEASIBLE and status == Status.LIMIT:
            return Result(Status.LIMIT, self.name, bound=bound)
        x, value = np.array(self._highs.getSolution().col_value), info.objective_function_value
        return Result(status, self.name, x, value, bound)


def _require_coefficients(model: LinearModel) -> None:
    """HiGHS refuses a huge coefficient, and crashes if its own scaling of a MIP makes one."""
    sizes = abs(model.matrix.data)
    largest = sizes.max(initial=0)
    if model.integer.any() and largest >= _HUGE * sizes[sizes > 0].min(initial=1):
        rows, flows = entry_rows(model.matrix), np.zeros(len(model.row_lower))
        np.maximum.at(flows, rows, sizes * ~model.integer[model.matrix.indices])
        largest = max(largest, (sizes / np.where(flows > 0, flows, 1)[rows]).max())
    if largest >= _HUGE:
        raise InputError(
            f"HiGHS cannot take a coefficient that is {largest:.0e} times the others in its row. "
            "Lower it: a big-M need be no larger than the quantity that it switches."
        )


class _Observer:
    """Follows a search, and stops its root once that has made so many `checks` of its limits."""

    def __init__(self, request: Request, checks: float) -> None:
        self.latest = Result(Status.LIMIT, "highs")
        self._request, self._checks = request, checks
        self._made, self._next_report = 0, 0.0

    def improved(self, event: Any) -> None:
        x, value = np.array(event.data_out.mip_solution), event.data_out.objective_function_value
        self.latest = Result(Status.LIMIT, "highs", x, value)
        if self._request.watch:
            self._request.watch(self.latest)

    def polled(self, event: Any) -> None:
        data = event.data_out
        self._made += 1
        share = self._checks * (_ROOT_PATIENCE if self.latest.x is None else 1)
        event.data_in.user_interrupt = self._made > share and data.mip_node_count == 0
        if self._request.watch and time.monotonic() >= self._next_report:
            self._next_report = time.monotonic() + REPORT_SECONDS
            self._request.watch(Result(Status.LIMIT, "highs", bound=data.mip_dual_bound))
