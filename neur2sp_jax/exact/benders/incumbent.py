"""The best decision and the best bound of a search. Nothing else writes them.

The subproblems' warm solves give a decision's cost almost for free, so a search steers by those.
The oracle evaluates the incumbent again before it is returned, and has the last word.
"""

import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import NEVER, Deadline
from neur2sp_jax._base.errors import SolverError
from neur2sp_jax._base.tolerances import PROOF_GAP
from neur2sp_jax.problem import ScenarioSet
from neur2sp_jax.recourse.evaluation import Evaluation, Evaluator
from neur2sp_jax.recourse.failures import SOLVE_ERRORS, require_values
from neur2sp_jax.solvers import Status


class Milestone(NamedTuple):
    """The bound and the best cost at one time."""

    seconds: float
    bound: float
    cost: float


@dataclass(frozen=True, eq=False)
class _Entry:
    """A decision, its source, and the scenarios in which the oracle has yet to evaluate it."""

    evaluation: Evaluation
    source: str
    unchecked: Array


class Incumbent:
    """What a search has found and proved. Costs are minimised, and infinite without a decision."""

    def __init__(self, evaluator: Evaluator, scenarios: ScenarioSet) -> None:
        self.evaluator, self.scenarios = evaluator, scenarios
        self._entry: _Entry | None = None
        self._checked: _Entry | None = None  # The best that the oracle has evaluated in full.
        self._bound, self._wary, self._refuted = -np.inf, False, False
        self.history: list[Milestone] = []
        """The bound and the cost over time."""
        self.verdicts: dict[bytes, float] = {}
        """For each decision that the oracle evaluated again, a lower bound on its cost."""
        self._started = time.perf_counter()

    @property
    def best(self) -> Evaluation | None:
        """The best decision."""
        return None if self._entry is None else self._entry.evaluation

    @property
    def found_by(self) -> str | None:
        """Where it came from."""
        return None if self._entry is None else self._entry.source

    @property
    def bound(self) -> float:
        """A proved lower bound on the optimum."""
        return self._bound

    @property
    def cost(self) -> float:
        """The best cost so far."""
        return np.inf if self.best is None else self.best.cost

    @property
    def cutoff(self) -> float:
        """A decision that costs at least this need not be looked at."""
        return np.inf if self.best is None else self.cost - PROOF_GAP / 2 * self.best.scale

    @property
    def gap(self) -> float:
        """The relative distance from the best cost to the bound."""
        return np.inf if self.best is None else self.best.gap(self._bound)

    @property
    def proved(self) -> bool:
        """Whether the best decision is optimal."""
        return self.gap <= PROOF_GAP

    def offer(
        self, evaluation: Evaluation, source: str = "search", unchecked: Array | None = None
    ) -> None:
        """Keep a decision that is better and that the first stage allows.

        `unchecked` marks the scenarios whose values are not the oracle's.
        """
        if not (
            self._beats(evaluation) and evaluation.problem.first.feasible(evaluation.x[None])[0]
        ):
            return
        if self._entry is not None and np.array_equal(self._entry.evaluation.x, evaluation.x):
            source = self._entry.source
        places = np.zeros(0, int) if unchecked is None else np.flatnonzero(unchecked)
        entry: _Entry | None = _Entry(evaluation, source, places)
        if entry and self._wary:
            entry = self._evaluated(entry, NEVER)
        if entry and self._beats(entry.evaluation):
            self._keep(entry)

    def revalue(self, evaluation: Evaluation) -> None:
        """Take an evaluation of the best decision in which stopped solves got further."""
        assert self._entry is not None
        self._keep(replace(self._entry, evaluation=evaluation))

    def raise_bound(self, bound: float) -> None:
        """Note a proved lower bound on the optimum."""
        if bound > self._bound and not self._refuted:
            self._bound = bound
            self._record()

    def confirm(self, deadline: Deadline) -> bool:
        """Have the oracle evaluate the best decision, and say whether its cost stands.

        If not, the oracle's verdict replaces it, and every later decision is evaluated at once.
        """
        old = self._entry
        if old is None or not len(old.unchecked):
            return True
        try:
            new = self._evaluated(old, deadline)
        except SOLVE_ERRORS as error:
            if self._checked is None:
                raise
            self.evaluator.failures.add("true cost of a better decision", error)
            new = None
        if new and new.evaluation.gap(old.evaluation.cost) <= PROOF_GAP / 4:
            self._entry = new
            self._checked = self._checked if len(new.unchecked) else new
            self.history[-1] = self.history[-1]._replace(cost=self.cost)
            self._check_bound()
            return True
        known = [entry for entry in (self._checked, new) if entry]
        self._entry, self._wary = min(known, key=lambda e: e.evaluation.cost, default=None), True
        self.history = [at._replace(cost=max(at.cost, self.cost)) for at in self.history]
        self._record()
        return False

    def _beats(self, evaluation: Evaluation) -> bool:
        best = self.best
        return best is None or evaluation.cost < best.cost - 1e-3 * PROOF_GAP * best.scale

    def _keep(self, entry: _Entry) -> None:
        self._entry = entry
        self._checked = self._checked if len(entry.unchecked) else entry
        self._record()

    def _evaluated(self, entry: _Entry, deadline: Deadline) -> _Entry | None:
        """With the oracle's values, or `None` if it finds no recourse.

        Where a limit stops the oracle, the subproblem's solution stands if it is the cheaper.
        """
        evaluator, found, places = self.evaluator, entry.evaluation, entry.unchecked
        if not len(places):
            return entry
        planned = found.outcomes.solutions is not None
        batch = evaluator.batch(found.x[None], self.scenarios.values[places], solutions=planned)
        new = evaluator.workers.solve(replace(batch, deadline=deadline))
        if (new.status == Status.INFEASIBLE).any():
            self.verdicts[found.x.tobytes()] = np.inf
            return None
        taken = np.flatnonzero(~new.limited | (new.values < found.outcomes.values[places]))
        new = new.take(taken)
        require_values(evaluator.problem, batch.part(taken), new, evaluator.folder, places[taken])
        found = replace(found, outcomes=found.outcomes.replaced(places[taken], new))
        self.verdicts[found.x.tobytes()] = found.bound
        return _Entry(found, entry.source, np.delete(places, taken))

    def _check_bound(self) -> None:
        """A bound that a decision beats is withdrawn, and no later one is believed."""
        if self.gap >= -PROOF_GAP:
            return
        objective = self.evaluator.problem.objective
        error = SolverError(
            f"The solvers proved that nothing beats {objective(self._bound):.10g}, yet a decision "
            f"achieves {objective(self.cost):.10g}, so no bound is given. The model may mix very "
            "large and very small numbers: tighten any big-M, or try the other `solver`."
        )
        self.evaluator.failures.add("proof", error)
        self._bound, self._refuted = -np.inf, True
        self.history = [at._replace(bound=-np.inf) for at in self.history]

    def _record(self) -> None:
        if self.gap < -PROOF_GAP:
            self.confirm(NEVER)
            self._check_bound()
        seconds = time.perf_counter() - self._started
        now, history = Milestone(seconds, min(self._bound, self.cost), self.cost), self.history
        crowded = len(history) > 2 and history[-2].cost == now.cost
        if crowded and now.seconds < 1.02 * history[-2].seconds:
            history.pop()
        history.append(now)
