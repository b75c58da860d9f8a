"""The integer master problem, solved by listing every decision of a small binary first stage.

Solving a MIP again after each cut would take most of the time. A table of each decision's bound
takes none, and affords a cut for each scenario rather than for each of a few groups.
"""

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.exact.master import Master, scenario_groups
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.recourse.outcomes import Outcomes
from neur2sp_jax.solvers import Result, SolverOptions, Status

MAX_LISTED_VARIABLES = 16
_TABLE_VALUES = 4_000_000


class ListedMaster(Master):
    """Takes the same cuts as `Master`, whose LP still solves the relaxation."""

    root_passes = 4

    def __init__(
        self, problem: TwoStageProblem, probabilities: Array, options: SolverOptions
    ) -> None:
        super().__init__(problem, probabilities, options)
        size = problem.first.size
        corners = ((np.arange(2**size)[:, None] >> np.arange(size)) & 1).astype(float)
        self._points = corners[problem.first.feasible(corners)]
        self._first_costs = self._points @ problem.first_cost
        groups = min(len(probabilities), _TABLE_VALUES // max(1, len(self._points)))
        self._shares = scenario_groups(probabilities, groups)
        self._theta = np.full((len(self._points), groups), -np.inf)
        self._floors = np.full(len(self._points), -np.inf)
        self._branching = False  # From then on the LP needs no more cuts.

    def add_optimality_cuts(self, x: Array, outcomes: Outcomes) -> bool:
        if not self._branching:
            super().add_optimality_cuts(x, outcomes)
        values, slopes = self._shares @ outcomes.values, self._shares @ outcomes.decision_slopes
        known = self._theta[self._is_listed(x)].sum()
        np.maximum(self._theta, values + (self._points - x) @ slopes.T, out=self._theta)
        return bool(values.sum() - known > 1e-9 * (1 + abs(values.sum())))

    def add_feasibility_cuts(self, x: Array, violations: Array, slopes: Array) -> None:
        super().add_feasibility_cuts(x, violations, slopes)
        broken = (violations + (self._points - x) @ slopes.T > 1e-6).any(axis=1)
        self._floors[broken | self._is_listed(x)] = np.inf

    def add_integer_cut(self, x: Array, value: float, floor: float) -> None:
        np.maximum(self._floors, np.where(self._is_listed(x), value, floor), out=self._floors)

    def exclude(self, x: Array) -> None:
        self._floors[self._is_listed(x)] = np.inf

    def solve(
        self, seconds: float, *, integer: bool, box: tuple[Array, Array] | None = None
    ) -> Result:
        if not integer:
            return super().solve(seconds, integer=False, box=box)
        self._branching = True
        totals = np.maximum(self._first_costs + self._theta.sum(axis=1), self._floors)
        if not (totals < np.inf).any():
            return Result(Status.INFEASIBLE, "")
        best = int(totals.argmin())
        return Result(Status.OPTIMAL, "", self._points[best], totals[best], totals[best])

    def _is_listed(self, x: Array) -> Array:
        return np.count_nonzero(self._points != x, axis=1) == 0


def make_master(problem: TwoStageProblem, probabilities: Array, options: SolverOptions) -> Master:
    """The master that suits the first stage."""
    small = problem.first.binary.all() and problem.first.size <= MAX_LISTED_VARIABLES
    return (ListedMaster if small else Master)(problem, probabilities, options)
