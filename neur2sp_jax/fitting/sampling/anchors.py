"""Anchors, which show where good decisions lie, from the optima of small extensive forms."""

import itertools
from dataclasses import replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax._base.progress import progress_bar
from neur2sp_jax.exact.extensive.form import entries_per_scenario, extensive_form, require_solvable
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.solvers import Session, SolverOptions, Status

_SET_SIZES = {"continuous": (1, 3, 10), "integer": (1, 2, 3)}
_MAX_ENTRIES = 200_000
_MAX_ANCHORS = 90
_COST_NOISE = 0.1


def find_anchors(
    problem: TwoStageProblem,
    budget: int,
    options: SolverOptions,
    rng: np.random.Generator,
    deadline: Deadline,
) -> tuple[Array, int]:
    """Distinct anchors from at most `budget` scenarios in all, and how many were used.

    Every other form has its first-stage costs perturbed, so few outcomes still give many anchors.
    """
    first = problem.first
    most = max(1, _MAX_ENTRIES // entries_per_scenario(problem))
    kind = "continuous" if problem.recourse.continuous else "integer"
    sessions = {
        size: Session(replace(options, gap=1e-3, work_limit=0.2)) for size in _SET_SIZES[kind]
    }
    found, used, unbounded = [], 0, None
    with progress_bar("Finding anchors", _MAX_ANCHORS, deadline=deadline) as advance:
        for turn, key in zip(range(_MAX_ANCHORS), itertools.cycle(sessions), strict=False):
            size = min(key, most, budget - used)
            if size < 1 or deadline.passed:
                break
            used += size
            model = extensive_form(problem, problem.sample(rng, size))
            cost = model.cost.copy()
            cost[: first.size] *= np.exp(_COST_NOISE * (turn % 2) * rng.normal(size=first.size))
            result = sessions[key].solve(replace(model, cost=cost), deadline=deadline)
            if result.x is not None:
                found.append(first.snapped(result.x[: first.size]))
            elif result.status == Status.UNBOUNDED:  # A few scenarios can be, though all are not.
                unbounded = result
            else:
                require_solvable(problem, result, options)
            advance(1)
    if not found and not _is_bounded(problem):
        deadline.check()
    if not found and unbounded is not None and not _is_bounded(problem):
        require_solvable(problem, unbounded, options)
    return np.unique(np.reshape(found, (-1, first.size)), axis=0), used


def _is_bounded(problem: TwoStageProblem) -> bool:
    return bool(np.isfinite(problem.first.upper - problem.first.lower).all())
