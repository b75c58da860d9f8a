"""The master problem of the L-shaped method."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax.arrays import Array, Sparse
from neur2sp_jax.clock import Deadline
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.recourse.outcomes import Outcomes
from neur2sp_jax.solvers import LinearModel, Result, Session, SolverOptions

_GROUPS = {"continuous": 200, "integer": 25}
_INTEGER_ROWS = 1500  # Idle cuts beyond this many slow a MIP more than they help it.


def scenario_groups(probabilities: Array, groups: int) -> Sparse:
    """The matrix that sums scenarios' values into groups, weighted by probability."""
    scenarios = np.arange(len(probabilities))
    return sp.csr_array((probabilities, (scenarios % groups, scenarios)))


class Master:
    """Minimises `eta >= c'x + sum(theta)` over `[x, theta, eta]`, under the cuts so far.

    Each `theta` bounds one group of scenarios' share of the expected recourse cost.
    """

    root_passes = 30
    """Passes at fractional decisions before the integer master takes over."""

    def __init__(
        self, problem: TwoStageProblem, probabilities: Array, options: SolverOptions
    ) -> None:
        first, count = problem.first, len(probabilities)
        mixed = bool(first.integer.any())
        self._size, groups = first.size, min(count, _GROUPS["integer" if mixed else "continuous"])
        self._pool = scenario_groups(probabilities, groups)
        total = np.concatenate([-problem.first_cost, -np.ones(groups), [1.0]])
        self._base = (
            LinearModel.of_stage(first, np.zeros(first.size))
            .with_columns(np.append(np.zeros(groups), 1.0), lower=-np.inf)
            .with_rows(total[None], lower=0.0)
        )
        self._slopes, self._levels = np.zeros((0, first.size)), np.zeros(0)
        self._group, self._used = np.zeros(0, int), np.zeros(0, int)
        self._solves, self._room = 0, _INTEGER_ROWS if mixed else 30 * groups + 20 * first.size
        exact = replace(options, gap=1e-9, work_limit=None)
        self._sessions = {kind: Session(exact) for kind in ("relaxed", "boxed")}
        self._sessions["integer"] = Session(replace(exact, light=True))

    def add_optimality_cuts(self, x: Array, outcomes: Outcomes) -> bool:
        """Add the tangents at `x` that raise the model there. Returns whether any did."""
        values, slopes = self._pool @ outcomes.values, self._pool @ outcomes.decision_slopes
        known = np.full(len(values), -np.inf)
        np.maximum.at(known, self._group, self._levels + self._slopes @ x)
        new = np.flatnonzero(values - known > 1e-9 * (abs(values) + 1 / len(values)))
        if len(self._levels) + len(new) > self._room:
            self._drop_idle_cuts()
        self._slopes = np.vstack([self._slopes, slopes[new]])
        self._levels = np.append(self._levels, (values - slopes @ x)[new])
        self._group = np.append(self._group, new)
        self._used = np.append(self._used, np.full(len(new), self._solves))
        return bool(len(new))

    def add_feasibility_cuts(self, x: Array, violations: Array, slopes: Array) -> None:
        """Require each violation's tangent at `x` to be at most zero."""
        self._base = self._base.with_rows(slopes, upper=slopes @ x - violations)

    def add_integer_cut(self, x: Array, value: float, floor: float) -> None:
        """Laporte and Louveaux: the total is at least `value` at binary `x`, `floor` elsewhere."""
        drop = max(value - floor, 0.0)
        row = np.zeros(len(self._base.cost))
        row[: self._size], row[-1] = drop * (1 - 2 * x), 1.0
        self._base = self._base.with_rows(row[None], lower=value - drop * x.sum())

    def exclude(self, x: Array) -> None:
        """Forbid one binary decision."""
        self._base = self._base.with_rows((1 - 2 * x)[None], lower=1 - x.sum())

    def solve(
        self, seconds: float, *, integer: bool, box: tuple[Array, Array] | None = None
    ) -> Result:
        """Solve within `box`, if given. Before the first optimality cut, just find a point."""
        count, groups = len(self._levels), self._pool.shape[0]
        pick = sp.csr_array((np.ones(count), (np.arange(count), self._group)), (count, groups))
        model = self._base.with_rows(sp.hstack([sp.csr_array(-self._slopes), pick]), self._levels)
        if box is not None:
            lower, upper = model.lower.copy(), model.upper.copy()
            lower[: self._size] = np.maximum(lower[: self._size], box[0])
            upper[: self._size] = np.minimum(upper[: self._size], box[1])
            model = replace(model, lower=lower, upper=upper)
        model = replace(model if integer else model.relaxed(), cost=model.cost * bool(count))
        session = self._sessions["integer" if integer else "boxed" if box else "relaxed"]
        result = session.solve(model, deadline=Deadline.after(seconds))
        self._solves += 1
        if result.x is not None and count:
            theta = result.x[self._size : -1][self._group]
            slack = theta - self._levels - self._slopes @ result.x[: self._size]
            self._used[slack <= 1e-7 * (1 + abs(theta))] = self._solves
        return result if count else replace(result, bound=-np.inf, objective=-np.inf)

    def _drop_idle_cuts(self) -> None:
        """Keep the cuts that were tight most recently. The room grows, so the method still ends."""
        kept = self._used >= np.quantile(self._used, 0.3)
        kept[[np.where(self._group == g, self._used, -1).argmax() for g in set(self._group)]] = True
        self._slopes, self._levels = self._slopes[kept], self._levels[kept]
        self._group, self._used = self._group[kept], self._used[kept]
        self._room += self._room // 50
