"""Mean against CVaR: the best decision found for each of a few weights, at its true costs."""

import contextlib
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import NEVER, OutOfTime
from neur2sp_jax._base.errors import InputError, SolverError
from neur2sp_jax.deciding.improving import searched
from neur2sp_jax.deciding.results.auxiliary_variables import restored
from neur2sp_jax.deciding.results.solution import make_solution
from neur2sp_jax.deciding.results.wording import Record
from neur2sp_jax.deciding.solving import solve
from neur2sp_jax.embedding import ExtrapolationWarning, Surrogate
from neur2sp_jax.embedding.surrogate.quality import FitWarning
from neur2sp_jax.exact.scheduler import Goal
from neur2sp_jax.exact.timed_search import Start
from neur2sp_jax.problem import CVaR, ScenarioSet
from neur2sp_jax.recourse.evaluation import Evaluation, Evaluator

WEIGHTS = (1.0, 0.25, 0.0, 0.5, 0.1)
"""In the order searched. The cautious end lies furthest from what is known, so it comes first.
A heavy tail moves the decision most at small weights, so those are closer together."""

_FIRST_SHARE = 0.4  # Of the time. Later searches start from its result, and need less.
_SURROGATE_SHARE = 0.2  # Of one search's time.
_SHORTEST_SECONDS = 1.0  # A search with less cannot even evaluate its start.
_TIE = 1e-9  # Relative. Objectives this close differ by rounding.


@dataclass(frozen=True, eq=False)
class Point:
    """A decision, its true mean and CVaR in the user's sign, and the weights it is best for."""

    x: Array
    mean: float
    cvar: float
    first_stage_cost: float
    weights: tuple[float, ...] = ()

    def objective(self, weight: float) -> float:
        """The mix of its mean and CVaR."""
        return (1 - weight) * self.mean + weight * self.cvar


@dataclass(frozen=True)
class Tail:
    """Which outcomes are bad: the highest `1 - level` of them, once multiplied by `sign`."""

    level: float
    sign: int

    def point(self, data: Record) -> Point:
        """The mean and this CVaR of an evaluated solution, with its objective in each scenario."""
        keys = ("x", "scenario_objectives", "probabilities")
        x, objectives, probabilities = (np.array(data[key], float) for key in keys)
        cvar = self.sign * float(CVaR(self.level).tail(self.sign * objectives, probabilities))
        return Point(x, data["mean"], cvar, data["first_stage_cost"])


@dataclass(frozen=True, eq=False)
class Frontier:
    """`points` run from the boldest to the most cautious. `proved` if all are optimal."""

    points: tuple[Point, ...]
    proved: bool


def trade_off(
    evaluator: Evaluator,
    scenarios: ScenarioSet,
    surrogate: Surrogate | None,
    known: Sequence[Point],
    solved: Sequence[float],
    tail: Tail,
    seed: int,
) -> Frontier:
    """Search for each weight in turn, until the evaluator's deadline.

    Every decision competes at every weight, so a short search that ends badly does no harm.

    Args:
        known: Decisions already evaluated. The first wins ties.
        solved: Weights for which one of those is proved optimal.
    """
    points, weights, proved, end = list(known), list(solved), True, evaluator.deadline
    waiting = [weight for weight in WEIGHTS if weight not in solved]
    for position, weight in enumerate(waiting):
        if end.left < _SHORTEST_SECONDS:
            break
        share = 1 / (len(waiting) - position) if position else _FIRST_SHARE
        goal = Goal(end.within(max(share * end.left, _SHORTEST_SECONDS)), patient=False)
        judge = replace(evaluator, risk=CVaR(tail.level, weight), deadline=NEVER)
        best = restored(judge.problem, points[best_point(points, weight, tail)].x)
        starts = [Start(best, "search"), *_surrogate_starts(judge, scenarios, surrogate, goal)]
        found = searched(judge, scenarios, starts, [goal], seed)
        if found.status == "interrupted":
            raise KeyboardInterrupt
        if found.best is not None:
            points.append(tail.point(as_record(found.best, scenarios)))
            weights.append(weight)
            proved &= found.status == "optimal"
    if len(weights) < 2:
        raise OutOfTime
    won: dict[int, list[float]] = {}
    for weight in sorted(weights):
        won.setdefault(best_point(points, weight, tail), []).append(weight)
    return Frontier(tuple(replace(points[i], weights=tuple(w)) for i, w in won.items()), proved)


def best_point(points: Sequence[Point], weight: float, tail: Tail) -> int:
    """Its position. Among ties, the first of those that are best on both measures together."""
    slack = _TIE * max(abs(point.mean) + abs(point.cvar) for point in points)
    tied = np.arange(len(points))
    for mix in (weight, 0.5):
        costs = np.array([tail.sign * points[index].objective(mix) for index in tied.tolist()])
        tied = tied[costs <= costs.min() + slack]
    return int(tied[0])


def as_record(evaluation: Evaluation, scenarios: ScenarioSet) -> Record:
    """A decision's true costs, under the keys of a stored solution."""
    solution = make_solution(
        evaluation.problem, scenarios, status="feasible", evaluation=evaluation
    )
    return solution.to_dict(per_scenario=True)


def _surrogate_starts(
    evaluator: Evaluator, scenarios: ScenarioSet, surrogate: Surrogate | None, goal: Goal
) -> list[Start]:
    """The surrogate's choice, if there is one that predicts each scenario's cost."""
    if surrogate is None or surrogate.network.pooling != "scenario":
        return []
    with warnings.catch_warnings(), contextlib.suppress(InputError, SolverError):
        warnings.simplefilter("ignore", ExtrapolationWarning)  # Only its true cost will count.
        warnings.simplefilter("ignore", FitWarning)
        x = solve(
            *(evaluator.problem, surrogate, scenarios),
            risk=evaluator.risk,
            solver=evaluator.options.solver,
            time_limit=_SURROGATE_SHARE * goal.deadline.left,
        ).x
        return [] if x is None else [Start(restored(evaluator.problem, x), "surrogate")]
    return []  # It is only a hint, and the search has a start without it.
