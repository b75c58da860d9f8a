"""The HiGHS back end."""

import time
from pathlib import Path
from typing import Any

import highspy
import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.errors import InputError, SolverError
from neur2sp_jax.solvers.model import (
    REPORT_SECONDS,
    LinearModel,
    Request,
    Result,
    SolverOptions,
    Status,
)

NODES_PER_WORK_UNIT = 500
"""HiGHS has no work limit, so a node limit stands in for it."""

_ENDING = highspy.HighsModelStatus
_STATUS = {
    _ENDING.kOptimal: Status.OPTIMAL,
    _ENDING.kTimeLimit: Status.LIMIT,
    _ENDING.kSolutionLimit: Status.LIMIT,
    _ENDING.kObjectiveBound: Status.CUTOFF,
    _ENDING.kInfeasible: Status.INFEASIBLE,
    _ENDING.kUnboundedOrInfeasible: Status.UNBOUNDED,
    _ENDING.kUnbounded: Status.UNBOUNDED,
}
_LIGHT = {
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
}


class HighsBackend:
    """One loaded HiGHS model."""

    name = "highs"

    def __init__(self, model: LinearModel, options: SolverOptions) -> None:
        self._highs: Any = highspy.Highs()
        self._mip = bool(model.integer.any())
        settings: dict[str, Any] = {
            "output_flag": False,
            "threads": options.threads,
            "random_seed": options.seed % 2**30,
            "mip_rel_gap": float(options.gap),
            "mip_abs_gap": 1e-9,
            # This heuristic spends about 10 ms on any MIP, however small.
            "mip_heuristic_run_feasibility_jump": False,
        }
        if options.work_limit is not None:
            nodes = min(options.work_limit * NODES_PER_WORK_UNIT, 2**31 - 2)
            settings["mip_max_nodes"] = max(1, int(nodes))
        for key, value in (settings | (_LIGHT if options.light else {})).items():
            self._highs.setOptionValue(key, value)
        matrix = model.matrix
        loaded = self._highs.passModel(
            *(len(model.cost), matrix.shape[0], matrix.nnz),
            *(int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0),
            *(model.cost, model.lower, model.upper, model.row_lower, model.row_upper),
            *(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data),
            model.integer.astype(np.int32),
        )
        if loaded == highspy.HighsStatus.kError:
            raise InputError("HiGHS refused the model. Rescale any coefficient of 1e15 or more.")

    def append_rows(self, model: LinearModel, start: int) -> None:
        matrix, lower, upper = model.matrix, model.row_lower[start:], model.row_upper[start:]
        first = matrix.indptr[start]
        starts, columns = matrix.indptr[start:-1] - first, matrix.indices[first:]
        self._highs.addRows(
            *(len(lower), lower, upper, len(columns)),
            *(starts.astype(np.int32), columns.astype(np.int32), matrix.data[first:]),
        )

    def drop_rows(self, kept: Array) -> None:
        dropped = np.flatnonzero(~kept).astype(np.int32)
        self._highs.deleteRows(len(dropped), dropped)

    def set_cost(self, columns: Array, cost: Array) -> None:
        self._highs.changeColsCost(len(columns), columns.astype(np.int32), cost[columns])

    def set_bounds(self, columns: Array, lower: Array, upper: Array) -> None:
        places = columns.astype(np.int32)
        self._highs.changeColsBounds(len(places), places, lower[places], upper[places])

    def set_sides(self, rows: Array, lower: Array, upper: Array) -> None:
        self._highs.changeRowsBounds(len(rows), rows.astype(np.int32), lower[rows], upper[rows])

    def set_entries(self, rows: Array, columns: Array, values: Array) -> None:
        for entry in zip(rows.tolist(), columns.tolist(), values.tolist(), strict=True):
            self._highs.changeCoeff(*entry)

    def write(self, path: Path, names: tuple[str, ...], row_names: tuple[str, ...]) -> None:
        """Write the model in the format that the suffix of `path` names."""
        for column, name in enumerate(names):
            self._highs.passColName(column, "_".join(name.split()))
        for row, name in enumerate(row_names):
            self._highs.passRowName(row, "_".join(name.split()))
        if self._highs.writeModel(str(path)) == highspy.HighsStatus.kError:
            raise OSError(f"HiGHS could not write {path}")

    def solve(self, request: Request) -> Result:
        highs = self._highs
        if request.lazy and self._mip:
            raise SolverError("HiGHS takes no lazy rows. Use --solver=gurobi.")
        # An LP's limit counts all the time that this object has ever run.
        spent = 0.0 if self._mip else highs.getRunTime()
        highs.setOptionValue("time_limit", request.deadline.left + spent)
        if self._mip:
            self._prepare_search(request)
        watched = self._mip and (request.record or request.watch)
        incumbents = self._run_watched(request) if watched else self._run()
        status = _STATUS.get(highs.getModelStatus(), Status.FAILED)
        if status > Status.LIMIT or (status == Status.LIMIT and not self._mip):
            return Result(status, self.name)
        info = highs.getInfo()
        value = info.objective_function_value
        bound = info.mip_dual_bound if self._mip else value
        if self._mip and info.primal_solution_status != int(highspy.kSolutionStatusFeasible):
            return Result(Status.LIMIT, self.name, bound=bound if bound < np.inf else -np.inf)
        solution = highs.getSolution()
        row_duals = column_duals = None
        if request.duals and not self._mip:
            row_duals, column_duals = np.array(solution.row_dual), np.array(solution.col_dual)
        x = np.array(solution.col_value)
        return Result(status, self.name, x, value, bound, row_duals, column_duals, incumbents)

    def _prepare_search(self, request: Request) -> None:
        highs = self._highs
        highs.clearSolver()
        highs.setOptionValue(
            "objective_bound", np.inf if request.cutoff is None else float(request.cutoff)
        )
        if request.start is not None:
            given = np.flatnonzero(~np.isnan(request.start)).astype(np.int32)
            highs.setSolution(len(given), given, request.start[given])

    def _run(self) -> tuple[tuple[float, float], ...]:
        highs = self._highs
        if highs.run() == highspy.HighsStatus.kError and highs.getModelStatus() == _ENDING.kNotset:
            # HiGHS refuses to run if an earlier solve on this thread had another thread count.
            highs.resetGlobalScheduler(True)
            highs.run()
        return ()

    def _run_watched(self, request: Request) -> tuple[tuple[float, float], ...]:
        incumbents: list[tuple[float, float]] = []
        next_report = 0.0

        def record(event: Any) -> None:
            data = event.data_out
            incumbents.append((data.running_time, data.objective_function_value))
            if request.watch:
                x = np.array(data.mip_solution)
                request.watch(Result(Status.LIMIT, self.name, x, data.objective_function_value))

        def poll(event: Any) -> None:
            nonlocal next_report
            if request.watch and time.monotonic() >= next_report:
                next_report = time.monotonic() + REPORT_SECONDS
                request.watch(Result(Status.LIMIT, self.name, bound=event.data_out.mip_dual_bound))

        highs = self._highs
        highs.cbMipImprovingSolution.subscribe(record)
        highs.cbMipInterrupt.subscribe(poll)
        try:
            self._run()
        finally:
            highs.clearCallbacks()
        return tuple(incumbents)
