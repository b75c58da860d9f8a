"""The Gurobi back end, through its matrix API."""

from typing import Any

import gurobipy as gp
import numpy as np
from gurobipy import GRB

from neur2sp_jax.arrays import Array
from neur2sp_jax.errors import SolverError
from neur2sp_jax.solvers.licence import gurobi_environment
from neur2sp_jax.solvers.model import (
    GUROBI_PRESETS,
    LinearModel,
    Request,
    Result,
    SolverOptions,
    Status,
)

_STATUS = {
    GRB.OPTIMAL: Status.OPTIMAL,
    GRB.TIME_LIMIT: Status.LIMIT,
    GRB.WORK_LIMIT: Status.LIMIT,
    GRB.INFEASIBLE: Status.INFEASIBLE,
    GRB.INF_OR_UNBD: Status.UNBOUNDED,
    GRB.UNBOUNDED: Status.UNBOUNDED,
}
_LIGHT = {"Cuts": 0, "CoverCuts": 2, "GUBCoverCuts": 1, "Heuristics": 0, "Presolve": 0}


def add_rows(
    model: gp.Model, matrix: Any, variables: Any, lower: Array, upper: Array, name: str = ""
) -> tuple[Any, Array, Array]:
    """Add `lower <= matrix @ variables <= upper` in one call; a ranged row becomes two.

    Returns the constraints, the row that each came from, and whether it holds the lower side.
    """
    twice = np.flatnonzero(np.isfinite(lower) & np.isfinite(upper) & (lower != upper))
    origin = np.append(np.arange(len(lower)), twice)
    from_lower = np.append(np.isfinite(lower) & ~np.isfinite(upper), np.ones(len(twice), bool))
    sense = np.where(from_lower, ">", np.where((lower == upper)[origin], "=", "<"))
    side = np.where(from_lower, lower[origin], upper[origin])
    rows = matrix[origin] if len(twice) else matrix
    return model.addMConstr(rows, variables, sense, side, name=name), origin, from_lower


class GurobiBackend:
    """One loaded Gurobi model."""

    name = "gurobi"

    def __init__(self, model: LinearModel, options: SolverOptions) -> None:
        self._model = gp.Model(env=gurobi_environment())
        self._mip = bool(model.integer.any())
        parameters: dict[str, float] = {"MIPGap": options.gap, "Threads": options.threads}
        if self._mip and options.work_limit is not None:
            parameters["WorkLimit"] = options.work_limit
        if self._mip and options.light:
            parameters |= _LIGHT
        parameters |= GUROBI_PRESETS[options.preset]
        for key, value in parameters.items():
            self._model.setParam(key, value)
        self._time_limit = parameters.get("TimeLimit", np.inf)
        kinds: Any = np.where(model.integer, "I", "C")
        self._variables: Any = self._model.addMVar(
            len(model.cost), lb=model.lower, ub=model.upper, obj=model.cost, vtype=kinds
        )
        self._columns: Any = self._variables.tolist()
        self._constraints: list[Any] = []
        self._origin, self._from_lower = np.zeros(0, int), np.zeros(0, bool)
        self.append_rows(model, 0)

    def append_rows(self, model: LinearModel, start: int) -> None:
        self._rows = len(model.row_lower)
        if start == self._rows:
            return
        matrix = model.matrix[start:] if start else model.matrix
        added, origin, from_lower = add_rows(
            self._model, matrix, self._variables, model.row_lower[start:], model.row_upper[start:]
        )
        self._constraints += added.tolist()
        self._origin = np.append(self._origin, start + origin)
        self._from_lower = np.append(self._from_lower, from_lower)

    def set_cost(self, columns: Array, cost: Array) -> None:
        self._set("Obj", self._columns, columns, cost)

    def set_bounds(self, columns: Array, lower: Array, upper: Array) -> None:
        self._set("LB", self._columns, columns, lower)
        self._set("UB", self._columns, columns, upper)

    def set_sides(self, rows: Array, lower: Array, upper: Array) -> None:
        changed = np.zeros(self._rows, bool)
        changed[rows] = True
        sides = np.where(self._from_lower, lower[self._origin], upper[self._origin])
        self._set("RHS", self._constraints, np.flatnonzero(changed[self._origin]), sides)

    def set_entries(self, rows: Array, columns: Array, values: Array) -> None:
        copies: list[list[Any]] = [[] for _ in range(self._rows)]
        for row, constraint in zip(self._origin.tolist(), self._constraints, strict=True):
            copies[row].append(constraint)
        for row, column, value in zip(
            rows.tolist(), columns.tolist(), values.tolist(), strict=True
        ):
            for constraint in copies[row]:
                self._model.chgCoeff(constraint, self._columns[column], value)

    def solve(self, request: Request) -> Result:
        model = self._model
        model.setParam("TimeLimit", min(request.time_limit, self._time_limit))
        if self._mip:
            model.reset(1)
        incumbents: list[tuple[float, float]] = []

        def record(source: gp.Model, where: int) -> None:
            if where == GRB.Callback.MIPSOL:
                seconds = source.cbGet(GRB.Callback.RUNTIME)
                incumbents.append((seconds, source.cbGet(GRB.Callback.MIPSOL_OBJ)))

        try:
            model.optimize(record if request.record else None)
        except gp.GurobiError as error:
            raise SolverError(f"Gurobi failed: {error}. Try --solver=highs.") from None
        if model.Status == GRB.INTERRUPTED:
            raise KeyboardInterrupt
        return self._result(request, tuple(incumbents))

    def _result(self, request: Request, incumbents: tuple[tuple[float, float], ...]) -> Result:
        model = self._model
        status = _STATUS.get(model.Status, Status.FAILED)
        if status > Status.LIMIT or (status == Status.LIMIT and not self._mip):
            return Result(status, self.name)
        bound = model.ObjBound if self._mip else model.ObjVal
        bound = bound if abs(bound) < GRB.INFINITY else -np.inf
        if model.SolCount == 0:
            return Result(status, self.name, bound=bound)
        x = np.array(model.getAttr("X"))  # Several times faster than `MVar.X`.
        row_duals = column_duals = None
        if request.duals and not self._mip:
            prices = model.getAttr("Pi", self._constraints) if self._constraints else []
            row_duals = np.bincount(self._origin, np.array(prices, float), self._rows)
            column_duals = np.array(model.getAttr("RC"))
        return Result(
            status, self.name, x, model.ObjVal, bound, row_duals, column_duals, incumbents
        )

    def _set(self, attribute: str, objects: list[Any], places: Array, values: Array) -> None:
        chosen = [objects[place] for place in places.tolist()]
        self._model.setAttr(attribute, chosen, values[places].tolist())
