"""Local search on the true recourse, in which the network says which neighbours to try first."""

import contextlib
import itertools
from dataclasses import dataclass

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import OutOfTime
from neur2sp_jax.fitting.schedule import solve_cost
from neur2sp_jax.minimise.local_search import PenalisedObjective
from neur2sp_jax.minimise.model import SurrogateProblem
from neur2sp_jax.recourse.evaluation import Evaluation, Evaluator
from neur2sp_jax.recourse.race import challenge

_BATCH = 12  # Neighbours that are raced at a time.
_FEWEST_EVALUATIONS = 6  # With a budget for fewer, no move could be both found and confirmed.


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
    evaluator: Evaluator, problem: SurrogateProblem, start: Evaluation, work: float
) -> Descent:
    """Move from `start` while that pays, within the deadline and about this `work`, counted as
    by `solve_cost`. A neighbour without a value in some scenario is passed over."""
    first, path, used, tried = evaluator.problem.first, [start], 0, set[bytes]()
    budget, rng = work / solve_cost(evaluator.problem.recourse), np.random.default_rng(0)
    if budget < _FEWEST_EVALUATIONS * len(problem.scenarios):
        return Descent(path, 0, 1.0)
    objective = PenalisedObjective(
        problem, (first.lower, first.upper), np.zeros(first.size), start.x
    )

    def better(best: Evaluation, points: Array) -> tuple[list[Evaluation], int]:
        points = first.attained(points[problem.allowed(points)])
        return challenge(evaluator, best, points, problem.scenarios, rng)

    with contextlib.suppress(OutOfTime):
        origin, swept = None, start
        while used < budget:
            if origin is None or origin is not path[-1]:
                origin = path[-1]
                moves = iter(objective.neighbours(origin.x)[0].toarray())
            batch = list(itertools.islice((m for m in moves if m.tobytes() not in tried), _BATCH))
            if not batch and swept is origin:
                break
            if not batch:  # A move that lost before the later ones won gets another try.
                tried, swept, origin = set(), origin, None
                continue
            tried.update((0.0 + sign * move).tobytes() for move in batch for sign in (1, -1))
            winners, count = better(origin, origin.x + np.array(batch))
            path, used = path + winners[:1], used + count
            for other in winners[1:]:  # Moves that pay alone often pay together.
                both = path[-1].x + other.x - origin.x
                winners, count = better(path[-1], both[None])
                path, used = path + winners, used + count
    return Descent(path, used, max(0.0, 1 - used / budget))
