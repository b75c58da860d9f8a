"""The extensive form as a method: beside the search on a spare core, or in ever longer turns."""

from dataclasses import replace

import numpy as np

from neur2sp_jax._base.tolerances import PROOF_GAP
from neur2sp_jax.exact.benders.engine import Engine
from neur2sp_jax.exact.budget import Budget
from neur2sp_jax.exact.extensive.form import as_start, decision_of, entries_per_scenario, is_one_qp
from neur2sp_jax.exact.extensive.solve import SMALL_ENTRIES, ExtensiveSolve
from neur2sp_jax.exact.method import SLICE, Method
from neur2sp_jax.solvers import Status

_MOST_ENTRIES = 600_000  # A larger form takes most of a minute and a gigabyte at its root.
_LEADING_SHARE, _LAST_SHARE, _LONGEST_LEAP = 4.0, 0.7, 30.0
_QP_PASSES = 40  # One QP of all scenarios takes less time than so many passes over them.


class ExtensiveMethod(Method):
    """It chooses the length of its own turns. `solve` is the one under way."""

    name = "extensive form"

    def __init__(self, engine: Engine) -> None:
        entries = len(engine.scenarios) * entries_per_scenario(engine.problem)
        self._engine, self._turn = engine, 0.0
        self._qp = is_one_qp(engine.problem, len(engine.scenarios), engine.evaluator.risk)
        self._fits = entries <= _MOST_ENTRIES or self._qp
        self._fits &= engine.options.uses(self.name)
        self.small, self.finished = entries <= SMALL_ENTRIES, not self._fits
        self.solve: ExtensiveSolve | None = None
        self.bound, self._taken = -np.inf, np.inf

    @property
    def leads(self) -> bool:
        """Whether the best bound is its own."""
        return self.bound >= self._engine.bound > -np.inf

    @property
    def goes_first(self) -> bool:
        """A QP gets one long turn before any other method, unless it is small enough to wait."""
        return self._qp and not (self.small or self.finished or self._turn)

    @property
    def due(self) -> float:
        """Where a small form beats the cuts, the search must not lose to solving it alone."""
        return _LEADING_SHARE * (self.small and self.leads)

    def step(self, budget: Budget) -> None:
        """Solve from the start, for three times as long as last time, or for most of the rest."""
        sure = self.goes_first or (self.due and self._turn > SLICE)
        leap = max(_LONGEST_LEAP, _QP_PASSES * self._engine.slowest_pass * self._qp)
        rest = min(_LAST_SHARE * budget.left, leap) if sure else 0.0
        self._turn = max(SLICE, 3 * self._turn, rest)
        try:
            self.begin(budget.within(min(self._turn, 0.8 * budget.left)), aside=False).wait()
            self.collect()
        finally:
            self.stop()

    def stop(self) -> None:
        """End its process."""
        if self.solve is not None:
            self.solve.stop()
        self.solve = None

    def restart(self) -> None:
        """Be ready to run again, and to submit again what it finds."""
        self.finished, self._taken = not self._fits, np.inf

    def collect(self) -> None:
        """Take what it has found since the last call."""
        engine, options = self._engine, self._engine.evaluator.options
        assert self.solve is not None
        result = self.solve.poll()
        engine.solvers.add(result.solver)
        if result.status == Status.FAILED:
            engine.evaluator.failures.add(self.name)
        elif engine.best is None or result.status == Status.UNBOUNDED:
            engine.require_solvable(result)
        if result.x is not None and result.objective < self._taken:
            self._taken, solution = result.objective, result.x.copy()
            # A stopped solve's recourse may be poor, so a costlier decision can still be better.
            if engine.relative(result.objective, engine.cost) < 0.01 or engine.best is None:
                x = decision_of(engine.problem, engine.extensive_form, solution, options)
                engine.submit_plan(np.append(x, solution[len(x) :]), "extensive")
        if result.status in (Status.OPTIMAL, Status.LIMIT):
            self.bound = max(self.bound, result.bound)
            engine.raise_bound(result.bound)
        self.finished = result.status != Status.LIMIT

    def begin(self, budget: Budget, *, aside: bool) -> ExtensiveSolve:
        """Start a solve. One that goes `aside` runs in a process of its own."""
        engine = self._engine
        options = replace(engine.evaluator.options, gap=PROOF_GAP / 4)
        limits = budget.limits(options, engine.deadline)
        self.solve = ExtensiveSolve(
            engine.extensive_form, *limits, as_start(engine.best), aside=aside
        )
        return self.solve
