"""Local search on the true recourse, in which the network says which neighbours to try first."""

import contextlib
import itertools
from dataclasses import dataclass

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import OutOfTime
from neur2sp_jax._base.tolerances import PROOF_GAP
from neur2sp_jax.minimise.local_search import PenalisedObjective
from neur2sp_jax.minimise.model import SurrogateProblem
from neur2sp_jax.problem import Recourse
from neur2sp_jax.recourse.evaluation import Evaluation, Evaluator
from neur2sp_jax.recourse.outcomes import Outcomes, join

_BATCH = 12  # Neighbours that are raced at a time.
_FIRST_DRAW = 3
_STANDARD_ERRORS = 0.5  # A neighbour is dropped early: most lose, and there are many more to try.
_FEWEST_EVALUATIONS = 6  # With a budget for fewer, no move could be both found and confirmed.
_SMALL_LP = 2500  # Rows, columns and entries that double the time of the smallest LP.


def solve_cost(recourse: Recourse) -> float:
    """Roughly what one solve costs, in smallest LPs. Unlike a clock, this is reproducible."""
    linear = 1 + (sum(recourse.matrix.shape) + recourse.matrix.nnz) / _SMALL_LP
    return linear if recourse.continuous else linear * (2 + recourse.integer.sum() / 8)


@dataclass(frozen=True, eq=False)
class Descent:
    """Ever better decisions, from the start on, and the solves that they took.

    `unspent` is the share of the work that was left when no neighbour was better. Other searches
    add little to a descent that was still gaining, so they get only that share of their effort.
    """

    path: list[Evaluation]
    solves: int
    unspent: float


def descend(
    evaluator: Evaluator, question: SurrogateProblem, start: Evaluation, work: float
) -> Descent:
    """Move from `start` while that pays, within the deadline and about this `work`, counted as
    by `solve_cost`. A neighbour without a value in some scenario is passed over."""
    first, path, used, tried = evaluator.problem.first, [start], 0, set[bytes]()
    budget, rng = work / solve_cost(evaluator.problem.recourse), np.random.default_rng(0)
    if budget < _FEWEST_EVALUATIONS * len(question.scenarios):
        return Descent(path, 0, 1.0)
    landscape = PenalisedObjective(
        question, (first.lower, first.upper), np.zeros(first.size), start.x
    )
    with contextlib.suppress(OutOfTime):
        origin, swept = None, start
        while used < budget:
            if origin is None or origin is not path[-1]:
                origin = path[-1]
                moves = iter(landscape.neighbours(origin.x)[0].toarray())
            batch = list(itertools.islice((m for m in moves if m.tobytes() not in tried), _BATCH))
            if not batch and swept is origin:
                break
            if not batch:  # A move that lost before the later ones won gets another try.
                tried, swept, origin = set(), origin, None
                continue
            tried.update((0.0 + sign * move).tobytes() for move in batch for sign in (1, -1))
            winners, count = _better(evaluator, question, origin, origin.x + np.array(batch), rng)
            path, used = path + winners[:1], used + count
            for other in winners[1:]:  # Moves that pay alone often pay together.
                both = path[-1].x + other.x - origin.x
                winners, count = _better(evaluator, question, path[-1], both[None], rng)
                path, used = path + winners, used + count
    return Descent(path, used, max(0.0, 1 - used / budget))


def _better(
    evaluator: Evaluator,
    question: SurrogateProblem,
    best: Evaluation,
    points: Array,
    rng: np.random.Generator,
) -> tuple[list[Evaluation], int]:
    """Those of `points` that beat `best`, the best first, and the solves that this took.

    Each meets ever more scenarios until it looks worse.
    """
    scenarios, points = question.scenarios, points[question.allowed(points)]
    weights = evaluator.risk.weights(best.outcomes.values, scenarios.probabilities)
    order = np.argsort(-np.log(np.maximum(weights, 1e-300)) - rng.gumbel(size=len(weights)))
    now = evaluator.problem.first_stage_cost(points) - best.first_cost
    parts: list[list[Outcomes]] = [[] for _ in points]
    differences = np.zeros((len(points), len(order)))
    alive, done, used = np.arange(len(points)), 0, 0
    while done < len(order) and len(alive):
        chosen = order[done : max(_FIRST_DRAW, 2 * done)]
        batch = evaluator.batch(points[alive], scenarios.values[chosen])
        turned = np.arange(len(batch)).reshape(len(alive), -1).T.ravel()  # Warm starts like this.
        outcomes = evaluator.workers.solve(batch.part(turned))
        evaluator.deadline.check()
        for place, index in enumerate(alive):
            parts[index].append(outcomes.take(slice(place, None, len(alive))))
        values = outcomes.values.reshape(len(chosen), -1).T - best.outcomes.values[chosen]
        differences[alive, done : done + len(chosen)] = values + now[alive, None]
        done, used = done + len(chosen), used + len(batch)
        seen, rest = differences[alive, :done], weights[order[done:]].sum()
        estimate = seen @ weights[order[:done]] + rest * seen.mean(axis=1)
        error = rest * seen.std(axis=1) / np.sqrt(max(1, done - 1))
        alive = alive[estimate - _STANDARD_ERRORS * error < 0]
    found = [
        evaluator.evaluation(points[i], scenarios, join(parts[i]).take(np.argsort(order)))
        for i in alive
    ]
    found = [one for one in found if one.cost < best.cost - PROOF_GAP * best.scale]
    return sorted(found, key=lambda one: one.cost), used
