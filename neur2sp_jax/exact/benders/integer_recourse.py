"""Solves a decision's integer recourse, for only as long as the decision might be the best."""

from dataclasses import replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline, OutOfTime, Stopwatch
from neur2sp_jax.problem import ScenarioSet
from neur2sp_jax.problem.hessians import costs_at
from neur2sp_jax.recourse.cuts.optimality_cuts import Separation
from neur2sp_jax.recourse.evaluation import Evaluation, Evaluator
from neur2sp_jax.recourse.failures import require_values
from neur2sp_jax.recourse.outcomes import Outcomes
from neur2sp_jax.recourse.workers import Workers
from neur2sp_jax.solvers import Status

_STANDARD_ERRORS = 2.0
_FIRST_CHUNK = 8
_WORKER_START_SECONDS = 1.0  # About what worker processes take to start, so less work does without.


class IntegerRecourse:
    """Remembers each scenario's *lift*: how far its integer cost has lain above its relaxation."""

    def __init__(self, evaluator: Evaluator, scenarios: ScenarioSet) -> None:
        self.work_limit = evaluator.options.work_limit
        self.exhaustive = False
        """Whether a proof may go on past the work limit."""
        self._evaluator, self._scenarios = evaluator, scenarios
        self._highest, self._of_best = np.zeros(len(scenarios)), np.zeros(len(scenarios))
        self.solves, self._watch = 0, Stopwatch()
        self._shuffled = np.random.default_rng(0).permutation(len(scenarios))

    def evaluate(
        self,
        x: Array,
        relaxed: Separation,
        cutoff: float,
        deadline: Deadline,
        *,
        proving: bool,
        plans: Array | None,
    ) -> tuple[float, Evaluation | None]:
        """A lower bound on the cost of `x`, and its evaluation if every scenario was solved."""
        floors, outcomes = relaxed.cuts.at(x), relaxed.outcomes
        bounds = floors.copy()
        weights = self._evaluator.risk.weights(floors, self._scenarios.probabilities)
        order = np.argsort(-weights * self._highest, kind="stable") if proving else self._shuffled
        order, done = order[outcomes.failed[order]], 0
        while done < len(order):
            step = max(1 if proving else _FIRST_CHUNK, 2 * self._evaluator.workers.count, done // 3)
            chosen = order[done:] if cutoff == np.inf else order[done : done + step]
            part = self._solve(x, chosen, deadline)
            if part.failed.any():
                return np.inf, None
            outcomes, done = outcomes.replaced(chosen, part), done + len(chosen)
            bounds[chosen] = np.maximum(bounds[chosen], part.bounds)
            self._highest = np.maximum(self._highest, _lift(bounds, floors))
            if done == len(order):
                break
            guessing = not proving and plans is None
            hopeless = guessing and self._likely(x, bounds, floors, order, done) > cutoff
            if hopeless or self._total(x, bounds) >= cutoff:
                return self._total(x, bounds), None
        outcomes = replace(outcomes, bounds=np.minimum(bounds, outcomes.values))
        found = self._evaluator.evaluation(x, self._scenarios, outcomes)
        if plans is not None:
            found = with_plans(found, self._scenarios, plans)
        if proving and self.exhaustive and found.bound < cutoff:
            found = self.sharpened(found, None, deadline)
        if found.cost < cutoff:
            self._of_best = _lift(found.outcomes.values, floors)
        return found.bound, found

    def sharpened(
        self, found: Evaluation, work_limit: float | None, deadline: Deadline
    ) -> Evaluation:
        """Solve again, with more work, the scenarios that the limit stopped."""
        if not len(stopped := np.flatnonzero(found.outcomes.limited)):
            return found
        new = self._batch_outcomes(found.x, stopped, work_limit, deadline)
        return replace(found, outcomes=found.outcomes.bettered(stopped, new))

    def _likely(self, x: Array, bounds: Array, floors: Array, order: Array, done: int) -> float:
        """A hopeful guess at the cost, if the other scenarios' lifts change as these did."""
        seen, rest = order[:done], order[done:]
        change = (_lift(bounds, floors) - self._of_best)[seen]
        hopeful = change.mean() - _STANDARD_ERRORS * change.std(ddof=1) / np.sqrt(done)
        guess = bounds.copy()
        guess[rest] += np.maximum(self._of_best[rest] + hopeful, 0)
        return self._total(x, guess)

    def _total(self, x: Array, costs: Array) -> float:
        later = self._evaluator.risk.value(costs, self._scenarios.probabilities)
        return float(self._evaluator.problem.first_stage_cost(x) + later)

    def _solve(self, x: Array, chosen: Array, deadline: Deadline) -> Outcomes:
        """Outcomes that lack a value only where there is no recourse."""
        evaluator = self._evaluator
        outcomes = self._batch_outcomes(x, chosen, self.work_limit, deadline)
        if deadline.passed and outcomes.limited.any():
            raise OutOfTime
        rest = np.flatnonzero(outcomes.status != Status.INFEASIBLE)
        batch = evaluator.batch(x[None], self._scenarios.values[chosen[rest]])
        require_values(
            evaluator.problem, batch, outcomes.take(rest), evaluator.folder, chosen[rest]
        )
        return outcomes

    def _batch_outcomes(
        self, x: Array, chosen: Array, work_limit: float | None, deadline: Deadline
    ) -> Outcomes:
        evaluator = self._evaluator.limited(work_limit)
        integer = not evaluator.problem.recourse.continuous
        batch = evaluator.batch(x[None], self._scenarios.values[chosen], solutions=integer)
        brief = self._watch.read().get("solving", 0) < _WORKER_START_SECONDS
        alone = brief and len(chosen) <= 4 * _FIRST_CHUNK and evaluator.workers.client is None
        workers = Workers() if alone else evaluator.workers
        self.solves += len(chosen)
        with self._watch("solving"):
            return workers.solve(replace(batch, deadline=deadline))


def with_plans(found: Evaluation, scenarios: ScenarioSet, plans: Array) -> Evaluation:
    """Use known actions, `(S, columns)`, where a stopped solve found worse ones or none."""
    recourse, old = found.problem.recourse, found.outcomes
    if not old.limited.any():
        return found
    data = recourse.realise(scenarios.values)
    values = costs_at(data.cost, data.hessians, plans)
    better = np.flatnonzero(old.limited & ~(values >= old.values) & (values >= old.bounds))
    known = replace(old, values=values, slack=recourse.slack_used(plans), solutions=plans)
    return replace(found, outcomes=old.replaced(better, known.take(better)))


def _lift(costs: Array, floors: Array) -> Array:
    return np.subtract(costs, floors, out=np.zeros(len(costs)), where=np.isfinite(floors))
