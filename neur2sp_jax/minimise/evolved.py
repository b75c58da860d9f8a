"""Minimises a ReLU network by direct search, as its MIP has a copy of it for every scenario."""

from dataclasses import replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.exact.evolution import Evolution, Projection
from neur2sp_jax.minimise.model import SurrogateProblem
from neur2sp_jax.problem.moves import Moves

_SURVEYED, _STARTS, _GENERATIONS = 60, 3, 30


def evolved(
    problem: SurrogateProblem, bounds: tuple[Array, Array], known: Array, solver: str
) -> Array:
    """The best decision found within `bounds`, from the best of those `known` and of a survey."""
    first, rng = replace(problem.first, lower=bounds[0], upper=bounds[1]), np.random.default_rng(0)
    project = Projection(first, problem.first_cost, solver)
    rough = replace(problem, first=first, predictor=problem.predictor.thinned(known[0]))

    def values(points: Array) -> Array:
        return np.where(rough.allowed(points), rough.predicted(points), np.inf)

    starts, ends = np.unique([*known, *project.survey(_SURVEYED, rng)[0]], axis=0), [known[0]]
    for x in starts[np.argsort(values(starts), kind="stable")[:_STARTS]]:
        evolution = Evolution(project, x, np.diag(project.spread_at(x)), rng)
        for _ in range(0 if first.integer[first.own].all() else _GENERATIONS):
            points = np.vstack([evolution.ask(), x])
            evolution.tell((costs := values(points))[:-1])
            x = points[costs.argmin()]
        for _ in range(_GENERATIONS):
            points = np.vstack([x, x + Moves(first, bounds, x).basic().toarray()])
            if not (best := values(points).argmin()):
                break
            x = points[best]
        ends.append(x)
    costs = np.where(problem.allowed(np.array(ends)), problem.predicted(np.array(ends)), np.inf)
    return ends[costs.argmin()]
