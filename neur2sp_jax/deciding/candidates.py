"""Distinct decisions that the surrogate rates well, for the true recourse to choose from."""

from dataclasses import replace

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.embedding.domain import Domain
from neur2sp_jax.embedding.optimising import (
    SurrogateModel,
    affordable,
    perturbed_optimum,
    resampled,
)
from neur2sp_jax.problem import ScenarioSet
from neur2sp_jax.solvers import SolverOptions

_WORK = 3.0
_MAX_NOISE = 0.5
_MAX_STEPPED = 500
_SUSPECT_SHARE, _MAX_SUSPECTS = 0.1, 64


def find_candidates(
    model: SurrogateModel,
    scenarios: ScenarioSet,
    domain: Domain | None,
    best: Array,
    count: int,
    options: SolverOptions,
    rng: np.random.Generator,
) -> Array:
    """Up to `count` decisions, `best` first: the next best if binary, else a spread of optima."""
    problem, network, found = model.problem, model.network, [best]
    if problem.first.binary.all():
        if (fewer := affordable(network, scenarios, rng)) is not scenarios:
            model = SurrogateModel.build(problem, network, fewer, domain)
        while len(found) < count:
            model = model.without(found[-1])
            x = model.solve(replace(options, work_limit=_WORK))[0]
            if x is None:
                break
            found.append(x)
        return np.array(found)
    for noise in np.linspace(0, _MAX_NOISE, 2 * count - 1)[1:]:
        subset = resampled(
            scenarios, int(np.exp(rng.uniform(0, np.log(min(len(scenarios), 64) * 2)))), rng
        )
        x = perturbed_optimum(problem, network, subset, domain, noise, options, rng)
        if x is not None:
            blends = problem.first.snapped(
                best + np.array([[0.25], [0.5], [0.75], [1]]) * (x - best)
            )
            found.extend(blends[problem.first.feasible(blends, 1e-9)])
    whole = np.flatnonzero(problem.first.integer)[:_MAX_STEPPED]
    steps = (np.arange(len(best)) == whole[:, None]).astype(float)
    neighbours = np.vstack([best + steps, best - steps])
    pool = np.vstack([*found, neighbours[problem.first.feasible(neighbours, 1e-9)]])
    return pool[_spread(pool, model.predicted(pool), count)]


def suspect_scenarios(model: SurrogateModel, scenarios: ScenarioSet, decisions: Array) -> Array:
    """The scenarios in which the network expects the decisions to differ most unusually."""
    contexts = model.network.encoder.encode_each(scenarios.values)
    costs = np.array([model.network.head(x, contexts) for x in decisions])
    surprise = (costs - np.median(costs, axis=1, keepdims=True)).std(
        axis=0
    ) * scenarios.probabilities
    return np.argsort(-surprise)[: min(int(_SUSPECT_SHARE * len(scenarios)), _MAX_SUSPECTS)]


def _spread(pool: Array, costs: Array, count: int) -> list[int]:
    """Greedily pick points that are far from those picked, discounted by their predicted regret."""
    scaled = pool / np.maximum(np.ptp(pool, axis=0), 1e-6 * (1 + abs(pool).max()))
    regret = np.maximum(costs - costs.min(), 0)
    merit = 1 / (1 + regret / max(regret.mean(), 1e-12))
    chosen, distance = [0], np.full(len(pool), np.inf)
    while len(chosen) < count:
        distance = np.minimum(distance, abs(scaled - scaled[chosen[-1]]).mean(axis=1))
        if distance.max() <= 1e-6:
            break
        chosen.append(int((distance * merit).argmax()))
    return chosen
