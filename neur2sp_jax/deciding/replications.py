"""How far a decision may be from the optimum for the full distribution.

A sampled problem's optimum is on average no higher than the true one, and a decision's cost on the
same sample is on average its true cost. Sharing the sample cancels most of the noise in their
difference (Mak, Morton and Wood, 1999).
"""

from dataclasses import replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.tolerances import CANCELLATION
from neur2sp_jax.exact.scheduler import Goal
from neur2sp_jax.exact.timed_search import Start, search
from neur2sp_jax.problem import as_scenarios
from neur2sp_jax.problem.scenarios.distributions import latin_hypercube
from neur2sp_jax.recourse.evaluation import Evaluation, Evaluator
from neur2sp_jax.recourse.statistics import CONFIDENCE

REPLICATION_SECONDS = 600.0
_STREAM = 0x6A9


class NoInterval(InputError):
    """A sampled problem gave no bound."""


def gap_interval(
    evaluator: Evaluator, given: Evaluation, size: int, count: int, seed: int, deadline: Deadline
) -> tuple[dict[str, float], int]:
    """The interval from `count` samples of this `size`, and how many of them ended unproved.

    `given` is the decision's evaluation on other scenarios.
    """
    problem, rows, unproved = evaluator.problem, [], 0
    for number in range(count):
        turn = deadline.within(deadline.left / (count - number))
        drawn = latin_hypercube(
            problem.distribution, np.random.default_rng([_STREAM, seed, number]), size
        )
        sample = as_scenarios(drawn, problem.scenario_names, what="distribution").as_drawn()
        problem.audit(sample)
        own = evaluator.evaluate(given.x, sample, solutions=not problem.recourse.continuous)
        starts, goals = [Start(given.x, "search", own)], [Goal(turn, proving=True)]
        found = search(replace(evaluator, folder=None), sample, starts, goals, seed)
        if found.status == "interrupted":
            raise KeyboardInterrupt
        if found.bound == -np.inf:
            raise NoInterval(
                "A sampled problem got no bound. Raise `time_limit`, or use fewer `scenarios`."
            )
        rows.append((min(found.bound, own.cost), _cost_from_above(own, given), own.scale))
        unproved += found.status != "optimal"
    bounds, costs, scales = np.array(rows).T
    each_end = (1 + CONFIDENCE) / 2
    ends = (
        problem.objective(-_at_most(-bounds, each_end)),
        problem.objective(_at_most(costs, each_end)),
    )
    scale = np.clip(
        abs(problem.objective(costs.mean())), CANCELLATION * scales.mean(), scales.mean()
    )
    gap = max(_at_most(costs - bounds, CONFIDENCE), 0.0) / float(scale)
    interval = {"level": CONFIDENCE, "replications": count, "scenarios": size}
    return interval | {"lower": min(ends), "upper": max(ends), "gap": gap}, unproved


def _cost_from_above(own: Evaluation, other: Evaluation) -> float:
    """An estimate that is on average no lower than the true cost.

    A sample's own CVaR is too low, so the edge of the tail is taken from other scenarios.
    """
    risk, costs = own.risk, own.outcomes.values
    if risk.neutral:
        return own.cost
    edge = np.quantile(
        other.outcomes.values, risk.level, weights=other.probabilities, method="inverted_cdf"
    )
    tail = edge + np.maximum(costs - edge, 0) / (1 - risk.level)
    return own.first_cost + float(
        own.probabilities @ ((1 - risk.weight) * costs + risk.weight * tail)
    )


def _at_most(values: Array, confidence: float) -> float:
    """Student's upper bound on the mean of independent values."""
    from scipy.special import stdtrit

    error = values.std(ddof=1) / np.sqrt(len(values))
    return float(values.mean() + stdtrit(len(values) - 1, confidence) * error)
