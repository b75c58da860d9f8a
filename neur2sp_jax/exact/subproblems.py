"""The L-shaped method's questions to the recourse, each asked in parallel over scenarios."""

import time
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.clock import Deadline
from neur2sp_jax.problem import Recourse, ScenarioSet, with_slack
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.recourse.failures import require_values
from neur2sp_jax.recourse.oracle import Batch
from neur2sp_jax.recourse.outcomes import Outcomes, join
from neur2sp_jax.solvers import Status

_FEASIBILITY_CUTS = 20


class OutOfTime(Exception):
    """The deadline passed."""


@dataclass(frozen=True, eq=False)
class Subproblems:
    """The scenarios' recourse problems. Any may be infeasible; other failures are raised."""

    evaluator: Evaluator
    scenarios: ScenarioSet

    def relaxed(self, x: Array, deadline: float) -> Outcomes:
        """Every scenario's LP relaxation, with slopes."""
        return self._solve(self._relaxation, x, np.arange(len(self.scenarios)), deadline)

    def violations(self, x: Array, infeasible: Array, deadline: float) -> tuple[Array, Array]:
        """For the worst infeasible scenarios, the least total row violation and its slopes.

        A scenario whose own bounds cross gets a cut that no decision meets.
        """
        outcomes = self._solve(self._phase_one, x, np.flatnonzero(infeasible), deadline)
        amounts = np.where(outcomes.failed, 1.0, outcomes.values)
        worst = np.argsort(-amounts)[:_FEASIBILITY_CUTS]
        return amounts[worst], np.asarray(outcomes.decision_slopes)[worst]

    def integer(
        self, x: Array, floors: Array, order: Array, cutoff: float, deadline: float
    ) -> tuple[Array, Outcomes | None]:
        """Raise the scenarios' lower bounds `floors` by solving their MIPs, in `order`.

        Stops once the expected bound reaches `cutoff`, and then returns no outcomes.
        """
        bounds, parts, done = floors.copy(), [], 0
        while done < len(order):
            step = max(4 * self.evaluator.workers.count, done // 2)
            chosen = order[done : done + step]
            part = self._solve(self.evaluator.problem.recourse, x, chosen, deadline)
            if part.failed.any():
                return np.full(len(floors), np.inf), None
            bounds[chosen] = np.maximum(bounds[chosen], part.bounds)
            parts.append(part)
            done += step
            if done < len(order) and self.scenarios.probabilities @ bounds >= cutoff:
                return bounds, None
        return bounds, join(parts).take(np.argsort(order))

    @cached_property
    def _relaxation(self) -> Recourse:
        return self.evaluator.problem.recourse.relaxed()

    @cached_property
    def _phase_one(self) -> Recourse:
        problem = self.evaluator.problem
        elastic = with_slack(problem, 1.0).recourse.relaxed()
        random = elastic.targets["cost"]
        free = replace(random, weights=0 * random.weights, offset=0 * random.offset)
        cost = np.where(np.arange(len(elastic.cost)) < problem.second.size, 0.0, 1.0)
        return replace(elastic, cost=cost, targets={**elastic.targets, "cost": free})

    def _solve(self, recourse: Recourse, x: Array, numbers: Array, deadline: float) -> Outcomes:
        evaluator, values = self.evaluator, self.scenarios.values[numbers]
        options = (
            replace(evaluator.options, work_limit=None) if deadline < np.inf else evaluator.options
        )
        decisions = np.tile(x, (len(values), 1))
        batch = Batch(
            recourse, options, decisions, values, slopes=True, deadline=Deadline(deadline)
        )
        outcomes = evaluator.workers.solve(batch)
        if time.time() >= deadline:
            raise OutOfTime
        rest = np.flatnonzero(outcomes.status != Status.INFEASIBLE)
        parts = batch.part(rest), outcomes.take(rest)
        require_values(evaluator.problem, *parts, evaluator.folder, numbers[rest])
        return outcomes
