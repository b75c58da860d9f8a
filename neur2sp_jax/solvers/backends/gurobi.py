"""The Gurobi back end, through its matrix API."""

import logging
import time
import weakref
from collections.abc import Mapping
from typing import Any

import gurobipy as gp
import numpy as np
from gurobipy import GRB

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax._base.clock import NEVER
from neur2sp_jax._base.tolerances import STRICT
from neur2sp_jax.solvers.interrupts import run_aside, running
from neur2sp_jax.solvers.licence import Lease, lease
from neur2sp_jax.solvers.model import (
    GUROBI_PRESETS,
    REPORT_SECONDS,
    LinearModel,
    Request,
    Result,
    SolverOptions,
    Status,
    Visit,
)

_STATUS = {
    GRB.OPTIMAL: Status.OPTIMAL,
    GRB.TIME_LIMIT: Status.LIMIT,
    GRB.WORK_LIMIT: Status.LIMIT,
    GRB.NODE_LIMIT: Status.LIMIT,
    GRB.SOLUTION_LIMIT: Status.LIMIT,
    GRB.MEM_LIMIT: Status.LIMIT,
    GRB.SUBOPTIMAL: Status.LIMIT,
    GRB.CUTOFF: Status.CUTOFF,
    GRB.INFEASIBLE: Status.INFEASIBLE,
    GRB.INF_OR_UNBD: Status.UNBOUNDED,
    GRB.UNBOUNDED: Status.UNBOUNDED,
}
_BASIS = ("VBasis", "CBasis")
_LIGHT = {"Cuts": 0, "CoverCuts": 2, "GUBCoverCuts": 1, "Heuristics": 0, "Presolve": 0}
_BOUNDING = {"Heuristics": 0, "MIPFocus": 2}
_BRIEF_WORK, _BRIEF_ENTRIES = 1.0, 200_000  # A MIP or an LP within these takes about a second.
_STRICT = {
    "FeasibilityTol": STRICT,
    "IntFeasTol": STRICT,
    "IntegralityFocus": 1,
    "NumericFocus": 1,
    "Presolve": 0,  # Beside a big-M, it can cut off the optimum.
}
_DEFAULTS = dict(zip(_STRICT, (1e-6, 1e-5, 0, 0, -1), strict=True))

_log = logging.getLogger(__name__)


def _senses(lower: Array, upper: Array, second: Array) -> tuple[Array, Array]:
    """Each constraint's sense and right-hand side. A ranged row's `second` has its lower limit."""
    from_lower = second | (np.isfinite(lower) & ~np.isfinite(upper))
    sense = np.where(from_lower, ">", np.where(lower == upper, "=", "<"))
    return sense, np.where(from_lower, lower, upper)


class GurobiBackend:
    """One loaded Gurobi model."""

    name = "gurobi"

    def __init__(self, model: LinearModel, options: SolverOptions) -> None:
        held = lease()
        self._model = gp.Model(env=held.environment)
        weakref.finalize(self, _dispose, self._model, held)
        self._mip = bool(model.integer.any())
        parameters: dict[str, float] = {
            "MIPGap": options.gap,
            "Threads": options.threads,
            "Seed": options.seed % 2**30,
        }
        if self._mip and options.work_limit is not None:
            parameters["WorkLimit"] = options.work_limit
        if self._mip and options.light:
            parameters |= _LIGHT
        if self._mip and options.bounding:
            parameters |= _BOUNDING
        if self._mip and options.branch_first:
            parameters["Cuts"] = 0
        parameters |= GUROBI_PRESETS[options.preset]
        self._parameters: dict[str, float] = {"TimeLimit": np.inf, "Cutoff": np.inf} | _DEFAULTS
        self._configure(parameters)
        self._usual = {key: self._parameters[key] for key in _STRICT}
        self._time_limit = self._parameters["TimeLimit"]
        limited = parameters.get("WorkLimit", np.inf) <= _BRIEF_WORK
        self._brief = limited if self._mip else model.matrix.nnz <= _BRIEF_ENTRIES
        kinds: Any = np.where(model.integer, "I", "C")
        self._variables: Any = self._model.addMVar(
            len(model.cost), lb=model.lower, ub=model.upper, obj=model.cost, vtype=kinds
        )
        self._columns: Any = self._variables.tolist()
        self._preferred = self._columns[: options.branch_first]
        self._constraints: list[Any] = []
        self._origin, self._second = np.zeros(0, int), np.zeros(0, bool)
        self._rows = 0
        self._copies: list[list[Any]] = []  # Each row's constraints, listed when first needed.
        self.append_rows(model.matrix, model.row_lower, model.row_upper)

    def append_rows(self, matrix: Sparse, lower: Array, upper: Array) -> None:
        if not len(lower):
            return
        twice = np.flatnonzero(np.isfinite(lower) & np.isfinite(upper) & (lower != upper))
        origin = np.append(np.arange(len(lower)), twice)  # A ranged row becomes two.
        second = np.arange(len(origin)) >= len(lower)
        rows: Any = matrix[origin] if len(twice) else matrix
        senses = _senses(lower[origin], upper[origin], second)
        self._constraints += self._model.addMConstr(rows, self._variables, *senses).tolist()
        self._origin = np.append(self._origin, self._rows + origin)
        self._second, self._rows = np.append(self._second, second), self._rows + len(lower)

    def drop_rows(self, kept: Array) -> None:
        stays, self._copies = kept[self._origin], []
        self._model.remove([self._constraints[place] for place in np.flatnonzero(~stays)])
        self._constraints = [self._constraints[place] for place in np.flatnonzero(stays)]
        self._origin = (np.cumsum(kept) - 1)[self._origin[stays]]
        self._second, self._rows = self._second[stays], int(kept.sum())

    def set_cost(self, columns: Array, cost: Array) -> None:
        self._set("Obj", self._columns, columns, cost)

    def set_bounds(self, columns: Array, lower: Array, upper: Array) -> None:
        self._set("LB", self._columns, columns, lower)
        self._set("UB", self._columns, columns, upper)

    def set_rhs(self, rows: Array, lower: Array, upper: Array) -> None:
        changed = np.zeros(self._rows, bool)
        changed[rows] = True
        places = changed[self._origin].nonzero()[0]
        origin = self._origin[places]
        sense, rhs = _senses(lower[origin], upper[origin], self._second[places])
        chosen = [self._constraints[place] for place in places.tolist()]
        self._model.setAttr("Sense", chosen, sense.tolist())
        self._model.setAttr("RHS", chosen, rhs.tolist())

    def set_entries(self, rows: Array, columns: Array, values: Array) -> None:
        if len(self._copies) != self._rows:
            self._copies = [[] for _ in range(self._rows)]
            for row, constraint in zip(self._origin.tolist(), self._constraints, strict=True):
                self._copies[row].append(constraint)
        entries = zip(rows.tolist(), columns.tolist(), values.tolist(), strict=True)
        for row, column, value in entries:
            for constraint in self._copies[row]:
                self._model.chgCoeff(constraint, self._columns[column], value)

    def pivots(self) -> int:
        return int(self._model.IterCount)

    def basis(self) -> list[Array]:
        try:
            return [np.array(self._model.getAttr(name), np.int8) for name in _BASIS]
        except gp.GurobiError:  # The last solve ended without one.
            return []

    def set_basis(self, basis: list[Array]) -> None:
        owners = [self._columns, self._constraints]
        if list(map(len, basis)) == list(map(len, owners)):
            self._model.update()
            for name, objects, status in zip(_BASIS, owners, basis, strict=True):
                self._model.setAttr(name, objects, status.tolist())

    def solve(self, request: Request) -> Result:
        model = self._model
        self._configure({"TimeLimit": min(request.deadline.left, self._time_limit)})
        self._configure(_STRICT if request.strict else self._usual)
        if self._mip:
            self._prepare_search(request)
        followed = self._mip and (request.lazy or request.watch)
        callback = _Callback(request, self._columns)
        stop = model.terminate
        try:
            running.add(stop)
            if followed or self._brief:  # Python handles a signal in any callback.
                model.optimize(callback if followed else None)
            else:
                run_aside(self._optimize, stop, NEVER)
        except gp.GurobiError as error:
            _log.debug("Gurobi failed: %s", error)
            return Result(Status.FAILED, self.name)
        finally:
            running.discard(stop)
        if callback.error is not None:
            raise callback.error
        if model.Status == GRB.INTERRUPTED:
            raise KeyboardInterrupt
        return self._result(request)

    def _optimize(self) -> None:
        """As a method, this keeps the model from being disposed of while it runs."""
        self._model.optimize()

    def _configure(self, parameters: Mapping[str, float]) -> None:
        for key, value in parameters.items():
            if self._parameters.get(key) != value:
                self._model.setParam(key, value)
                self._parameters[key] = value

    def _prepare_search(self, request: Request) -> None:
        model = self._model
        model.reset(1)
        cutoff = np.inf if request.cutoff is None else request.cutoff
        self._configure({"Cutoff": cutoff, "LazyConstraints": int(request.lazy is not None)})
        if self._preferred:
            model.update()
            model.setAttr("BranchPriority", self._preferred, [1] * len(self._preferred))
        if request.start is not None:
            model.update()
            start = np.where(np.isnan(request.start), GRB.UNDEFINED, request.start)
            model.setAttr("Start", self._columns, start.tolist())

    def _result(self, request: Request) -> Result:
        model = self._model
        status = _STATUS.get(model.Status, Status.FAILED)
        if model.Status == GRB.SUBOPTIMAL and not self._mip:  # It is feasible, but proves nothing.
            return Result(status, self.name, np.array(model.getAttr("X")), model.ObjVal)
        if status > Status.LIMIT or (status == Status.LIMIT and not self._mip):
            return Result(status, self.name)
        bound = _finite(model.ObjBound if self._mip else model.ObjVal)
        if model.SolCount == 0:
            return Result(status, self.name, bound=bound)
        x = np.array(model.getAttr("X"))  # Several times faster than `MVar.X`.
        row_duals = column_duals = None
        if request.duals and not self._mip:
            duals = model.getAttr("Pi", self._constraints) if self._constraints else []
            row_duals = np.bincount(self._origin, np.array(duals, float), self._rows)
            column_duals = np.array(model.getAttr("RC"))
        return Result(status, self.name, x, model.ObjVal, bound, row_duals, column_duals)

    def _set(self, attribute: str, objects: list[Any], places: Array, values: Array) -> None:
        chosen = [objects[place] for place in places.tolist()]
        self._model.setAttr(attribute, chosen, values[places].tolist())


def _dispose(model: gp.Model, held: Lease) -> None:
    """Free a model while its environment is still `held`."""
    model.dispose()


def _finite(bound: float) -> float:
    return bound if abs(bound) < GRB.INFINITY else -np.inf


class _Callback:
    """Serves a request's `lazy` and `watch`. Gurobi would swallow their errors."""

    def __init__(self, request: Request, columns: list[Any]) -> None:
        self.error: BaseException | None = None
        self._request, self._columns = request, columns
        self._next_report = 0.0

    def __call__(self, model: gp.Model, where: int) -> None:
        try:
            if self.error is not None:
                model.terminate()
            elif where == GRB.Callback.MIPSOL:
                self._solution(model)
            elif where == GRB.Callback.MIPNODE and self._request.lazy:
                self._node(model)
            elif where == GRB.Callback.MIP and self._request.watch:
                self._report(model)
        except BaseException as error:
            self.error = error
            model.terminate()

    def _solution(self, model: gp.Model) -> None:
        request, codes = self._request, GRB.Callback
        value, bound = model.cbGet(codes.MIPSOL_OBJ), _finite(model.cbGet(codes.MIPSOL_OBJBND))
        x = np.array(model.cbGetSolution(self._columns))
        cut_off = self._cut(model, Visit(x, True, int(model.cbGet(codes.MIPSOL_NODCNT)), bound))
        if request.watch and not cut_off:
            request.watch(Result(Status.LIMIT, "gurobi", x, value, bound))

    def _node(self, model: gp.Model) -> None:
        codes = GRB.Callback
        if model.cbGet(codes.MIPNODE_STATUS) == GRB.OPTIMAL:
            x = np.array(model.cbGetNodeRel(self._columns))
            bound = _finite(model.cbGet(codes.MIPNODE_OBJBND))
            self._cut(model, Visit(x, False, int(model.cbGet(codes.MIPNODE_NODCNT)), bound))

    def _report(self, model: gp.Model) -> None:
        if self._request.watch and time.monotonic() >= self._next_report:
            self._next_report = time.monotonic() + REPORT_SECONDS
            bound = _finite(model.cbGet(GRB.Callback.MIP_OBJBND))
            self._request.watch(Result(Status.LIMIT, "gurobi", bound=bound))

    def _cut(self, model: gp.Model, visit: Visit) -> bool:
        """Add the rows that `lazy` returns, and say whether they remove the point."""
        rows = self._request.lazy(visit) if self._request.lazy else None
        if rows is None:
            return False
        starts, values = rows.matrix.indptr.tolist(), rows.matrix.data.tolist()
        columns = [self._columns[column] for column in rows.matrix.indices.tolist()]
        for first, last, rhs in zip(starts, starts[1:], rows.lower.tolist(), strict=False):
            model.cbLazy(gp.LinExpr(values[first:last], columns[first:last]), ">", rhs)
        return bool((rows.matrix @ visit.x < rows.lower - model.Params.FeasibilityTol).any())
