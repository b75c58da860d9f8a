"""The values that go into a solver and come out of it."""

import enum
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, stacked
from neur2sp_jax._base.clock import NEVER, Deadline
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.problem import Stage
from neur2sp_jax.problem.cones import Cones
from neur2sp_jax.problem.hessians import cost_at, gradient_at, padded

SOLVERS = ("auto", "gurobi", "highs")

REPORT_SECONDS = 0.2
"""How often a watched search reports its bound."""

GUROBI_PRESETS: dict[str, dict[str, float]] = {
    "default": {},
    "paper": {
        "TimeLimit": 10800,
        "Threads": 1,
        "Presolve": 0,
        "Heuristics": 0,
        "NodeMethod": 1,
        "Cuts": 1,
        "MIPFocus": 2,
    },
}
"""Named Gurobi parameters. `paper` is the set that the paper fixes in its experiments."""


@dataclass(frozen=True, eq=False)
class LinearModel:
    """`min cost @ v` with `row_lower <= matrix @ v <= row_upper`, bounds and integrality.

    The rows are always linear. A convex `hessian` adds `v @ hessian @ v / 2` to the cost, so make
    a changed model with `replace` or a method, and evaluate a point with `value`. Where `payers` is
    not -1, a variable's quadratic terms are no part of the cost: that column is at least their sum.
    Any `cones` are convex constraints on the slacks of some rows.
    """

    cost: Array
    matrix: Sparse
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    integer: Array
    hessian: Sparse | None = None
    payers: Array | None = None
    cones: Cones | None = field(default=None, kw_only=True)

    @classmethod
    def of_stage(cls, stage: Stage, cost: Array, hessian: Sparse | None = None) -> "LinearModel":
        """A stage's feasible set, with the given cost."""
        limits, bounds = (stage.row_lower, stage.row_upper), (stage.lower, stage.upper)
        return cls(cost, stage.matrix, *limits, *bounds, stage.integer, hessian, cones=stage.cones)

    def value(self, point: Array) -> float:
        """The cost of a point."""
        return float(cost_at(self.cost, self._charged, point))

    def gradient(self, point: Array) -> Array:
        """The cost's gradient there."""
        return gradient_at(self.cost, self._charged, point)

    @property
    def _charged(self) -> Sparse | None:
        if self.hessian is None or self.payers is None:
            return self.hessian
        return sp.diags_array(1.0 * (self.payers < 0)) @ self.hessian

    @property
    def ranged(self) -> Array:
        """Which rows have two different finite limits."""
        low, high = self.row_lower, self.row_upper
        return np.isfinite(low) & np.isfinite(high) & (low != high)

    def with_rows(self, matrix: Any, lower: Any = -np.inf, upper: Any = np.inf) -> "LinearModel":
        """Add rows below. A narrower `matrix` covers the first columns."""
        rows = sp.csr_array(matrix)
        count = rows.shape[0]
        return replace(
            self,
            matrix=stacked(self.matrix, rows),
            row_lower=np.append(self.row_lower, np.broadcast_to(lower, count)),
            row_upper=np.append(self.row_upper, np.broadcast_to(upper, count)),
        )

    def with_columns(
        self, cost: Array, lower: Any = 0.0, upper: Any = np.inf, integer: Any = False
    ) -> "LinearModel":
        """Add variables on the right, which no row uses yet."""
        count = len(cost)
        return replace(
            self,
            cost=np.append(self.cost, cost),
            matrix=_widened(self.matrix, len(self.cost) + count),
            lower=np.append(self.lower, np.broadcast_to(lower, count)),
            upper=np.append(self.upper, np.broadcast_to(upper, count)),
            integer=np.append(self.integer, np.broadcast_to(integer, count)),
            hessian=padded(self.hessian, len(self.cost) + count),
            payers=None if self.payers is None else np.append(self.payers, np.full(count, -1)),
        )

    def keeping_rows(self, kept: Array) -> "LinearModel":
        """Only the rows that a mask or an index chooses."""
        lower, upper = self.row_lower[kept], self.row_upper[kept]
        matrix, cones = (
            self.matrix[kept],
            self.cones and self.cones.keeping(kept, len(self.row_lower)),
        )
        return replace(self, matrix=matrix, row_lower=lower, row_upper=upper, cones=cones)

    def relaxed(self) -> "LinearModel":
        """Without integrality."""
        return replace(self, integer=np.zeros_like(self.integer))

    def holding(self, held: Array, point: Array) -> "LinearModel":
        """With the variables of a mask fixed as in `point`."""
        lower, upper = (np.where(held, point, bound) for bound in (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper, integer=self.integer & ~held)


def _widened(matrix: Sparse, columns: int) -> Sparse:
    return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], columns))


@dataclass(frozen=True, eq=False)
class QuadraticRow:
    """`lower <= weights @ (v[factors[0]] * v[factors[1]]) + coefficients @ v[linear] <= upper`."""

    name: str
    factors: Array
    weights: Array
    linear: Array
    coefficients: Array
    lower: float
    upper: float

    @classmethod
    def of(cls, name: str, products: Any, terms: Any, lower: float, upper: float) -> "QuadraticRow":
        """From lists of `(column, column, weight)` and of `(column, coefficient)`."""
        pairs, singles = np.reshape(products, (-1, 3)).T, np.reshape(terms, (-1, 2)).T
        parts = pairs[:2].astype(int), pairs[2], singles[0].astype(int), singles[1]
        return cls(name, *parts, lower, upper)

    @property
    def columns(self) -> Array:
        """The variables that it has."""
        return np.union1d(self.factors, self.linear)


@dataclass(frozen=True)
class SolverOptions:
    """Which solver to use and when it may stop.

    Attributes:
        solver: `auto` takes Gurobi where its licence admits the model, and HiGHS otherwise.
        gap: The relative gap at which a MIP counts as solved.
        work_limit: A reproducible limit on one MIP: Gurobi's work units, which are roughly
            seconds, or a matching number of nodes in HiGHS.
        preset: A key of `GUROBI_PRESETS`. HiGHS ignores it.
        light: Skip the set-up and heuristics that do not pay on quick, small MIPs.
        bounding: A good solution is known, so Gurobi should work on the bound.
        branch_first: So many leading variables decide the others. Gurobi then branches on them
            first, and makes no cuts.
        seed: The solver's own random seed.
    """

    solver: str = "auto"
    gap: float = 1e-6
    work_limit: float | None = None
    threads: int = 1
    preset: str = "default"
    light: bool = False
    seed: int = 0
    bounding: bool = False
    branch_first: int = 0

    def __post_init__(self) -> None:
        if self.solver not in SOLVERS:
            raise InputError(f"Unknown solver {self.solver!r}. Choose from {', '.join(SOLVERS)}.")
        if self.preset not in GUROBI_PRESETS:
            raise InputError(f"Unknown preset {self.preset!r}. Choose from {list(GUROBI_PRESETS)}.")


class Status(enum.IntEnum):
    """How a solve ended. Datasets store these numbers."""

    OPTIMAL = 0  # Within the requested gap.
    LIMIT = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    FAILED = 4
    CUTOFF = 5  # No solution is better than the cutoff.


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of one solve. Without a solution, `x` is `None` and `objective` is NaN.

    `bound` is the solver's proved lower bound. The duals, of LPs and QPs, are the derivatives of
    the objective in the active right-hand side or bound. `after` lists the `incumbents`.
    """

    status: Status
    solver: str
    x: Array | None = None
    objective: float = np.nan
    bound: float = -np.inf
    row_duals: Array | None = None
    column_duals: Array | None = None
    incumbents: tuple[tuple[float, float], ...] = ()

    def after(self, news: "Result", seconds: float) -> "Result":
        """How a watched solve stands once `news`, or its final result, comes after so long."""
        best, found = self, self.incumbents
        if news.x is not None and not news.objective >= self.objective:
            best, found = news, (*found, (seconds, news.objective))
        if news.status != Status.LIMIT:
            return replace(news, incumbents=found)
        bound, solver = max(self.bound, news.bound), self.solver or news.solver
        return Result(news.status, solver, best.x, best.objective, bound, incumbents=found)


@dataclass(frozen=True, eq=False)
class Visit:
    """A point of a search tree: a new solution if `integer`, or else a node's relaxation."""

    x: Array
    integer: bool
    nodes: int
    bound: float


@dataclass(frozen=True, eq=False)
class Rows:
    """The constraints `matrix @ v >= lower`."""

    matrix: Sparse
    lower: Array


@dataclass(frozen=True, eq=False)
class Request:
    """What one solve needs beside its model. The fields from `start` on matter to a MIP only.

    Attributes:
        basis: An earlier `Session.basis` of a model of this shape, for an LP to start from.
        strict: Use the tightest tolerances that the solver has.
        start: A solution to begin from. The solver completes its NaN entries.
        cutoff: Seek only solutions below this. If there is none, the status is `CUTOFF`.
        lazy: Gurobi only. Sees each new solution and solved node, and returns rows that all
            solutions must meet. What it raises stops the solve and is raised to the caller.
        watch: Is told each new incumbent, and now and then the bound without one.
    """

    deadline: Deadline = NEVER
    duals: bool = False
    basis: Any = None
    strict: bool = False
    start: Array | None = None
    cutoff: float | None = None
    lazy: Callable[[Visit], Rows | None] | None = None
    watch: Callable[[Result], None] | None = None
