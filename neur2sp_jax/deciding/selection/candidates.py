"""Distinct decisions that the surrogate rates well, for the true recourse to choose from."""

from dataclasses import replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax.deciding.selection.choice import Choice
from neur2sp_jax.embedding.surrogate.prediction import Predictor
from neur2sp_jax.minimise.decision import BRANCH_WORK
from neur2sp_jax.minimise.model import (
    SurrogateModel,
    SurrogateProblem,
    affordable,
    distinct,
    resampled,
)
from neur2sp_jax.problem import NEUTRAL, CVaR, ScenarioSet
from neur2sp_jax.problem.moves import Moves

_WORK = 3.0
_MAX_NOISE = 0.5
_DEEPER_SECONDS = 0.2  # With less time left, no thorough search adds to a brief one.
_POOL_SHARE = 0.35
_SUSPECT_SHARE, _MAX_SUSPECTS = 0.1, 64
_SAME = 1e-6  # Of a variable's size.


def find_candidates(
    choice: Choice, count: int, rng: np.random.Generator, deadline: Deadline
) -> Array:
    """Up to `count` decisions, the first choice first."""
    if count == 1:
        return choice.x[None]
    if choice.search.dived:
        return _rivals_and_pool(choice, count, deadline)
    if choice.search.problem.first.binary.all():
        return _next_best(choice, count, rng, deadline)
    return _spread_of_optima(choice, count, rng, deadline)


def predicted_totals(problem: SurrogateProblem, decisions: Array) -> Array:
    """Each decision's total in each scenario, `(K, S)`, as the network sees it."""
    network = replace(problem.predictor.network, pooling="scenario")
    predictor = Predictor.of(network, problem.scenarios)
    return np.array([problem.first_stage_cost(x) + predictor.each(x) for x in decisions])


def suspect_scenarios(totals: Array, scenarios: ScenarioSet) -> Array:
    """The scenarios in which predicted `totals` differ most unusually between the decisions."""
    surprise = (totals - np.median(totals, axis=1, keepdims=True)).std(axis=0)
    order = np.argsort(-surprise * scenarios.probabilities)
    return order[: min(int(_SUSPECT_SHARE * len(scenarios)), _MAX_SUSPECTS)]


def _next_best(choice: Choice, count: int, rng: np.random.Generator, deadline: Deadline) -> Array:
    """For a binary first stage: the network's best, in order."""
    model, found = choice.search.model, [choice.x]
    problem = model.problem
    fewer = affordable(problem.predictor.network, problem.scenarios, rng)
    if fewer is not problem.scenarios:
        model = _model_for(choice, fewer, problem.predictor.risk)
    options = replace(choice.options, work_limit=_WORK)
    while len(found) < count:
        solved = model.without(found[-1]).solve_with_cuts(model.session(options), deadline)
        if solved.x is None:
            break
        model = solved.model
        found.append(model.first.attained(model.first.snapped(solved.x)))
    return np.array(found)


def _rivals_and_pool(choice: Choice, count: int, deadline: Deadline) -> Array:
    """The pool's best members, and where the dives and the local searches ended.

    The network flatters what was optimised against it, so the pool has places of its own.
    """
    search = choice.search
    ends = search.rivals
    if search.deeper and deadline.left > _DEEPER_SECONDS:
        deeper = search.deeper(deadline)
        ends = np.vstack([choice.x if deeper.x is None else deeper.x, deeper.rivals, ends])
    sure = search.pool[: int(np.ceil(_POOL_SHARE * count))]
    points = np.vstack([choice.x, sure, ends, search.pool[:count]])
    totals = choice.predicted(points) / (_SAME * search.problem.size(choice.x) or 1.0)
    keys = np.column_stack([points[:, search.problem.first.integer], totals.round()])
    return points[distinct(keys)[:count]]


def _spread_of_optima(
    choice: Choice, count: int, rng: np.random.Generator, deadline: Deadline
) -> Array:
    """Optima for other draws and costs, steps towards them, unit steps, and the pool's best."""
    problem, best, found = choice.search.reduced, choice.x, [choice.x[None]]
    first, scenarios = problem.first, problem.scenarios
    options = replace(choice.options, work_limit=BRANCH_WORK)
    weighted = scenarios
    if not problem.predictor.risk.neutral:  # A small draw has no tail, so draw the tail more.
        weighted = ScenarioSet(scenarios.values, problem.predictor.risk_weights(best))
    for noise in np.linspace(0, _MAX_NOISE, 2 * count - 1)[1:]:
        if deadline.passed:
            break
        size = int(np.exp(rng.uniform(0, np.log(min(len(scenarios), 64) * 2))))
        subset = affordable(problem.predictor.network, resampled(weighted, size, rng), rng)
        x = _model_for(choice, subset, NEUTRAL).perturbed(noise, rng, options, deadline)
        if x is not None:
            found.append(first.snapped(best + np.array([[0.25], [0.5], [0.75], [1]]) * (x - best)))
    steps = Moves(first, (first.lower, first.upper), best).basic().toarray()
    others = first.attained(np.vstack([*found, best + steps])[1:])
    members = choice.search.pool[:count]
    points = np.vstack([best, others[problem.allowed(others)], members])
    return points[_spread(points, problem.predicted(points), count)]


def _model_for(choice: Choice, draws: ScenarioSet, risk: CVaR) -> SurrogateModel:
    """The model with the costs of other scenarios, and the feasibility cuts of the real ones."""
    problem, region = choice.search.reduced, choice.search.region
    predictor = Predictor.of(problem.predictor.network, draws, risk)
    return SurrogateModel.of(replace(problem, predictor=predictor), region.bounds, region.hull)


def _spread(points: Array, costs: Array, count: int) -> list[int]:
    """Greedily pick points that are far from those picked, discounted by their predicted regret."""
    width = np.ptp(points, axis=0)
    scaled = points / np.where(width > _SAME * abs(points).max(axis=0), width, np.inf)
    regret = np.maximum(costs - costs.min(), 0)
    merit = 1 / (1 + regret / (regret.mean() or 1.0))
    chosen, distance = [0], np.full(len(points), np.inf)
    while len(chosen) < count:
        distance = np.minimum(distance, abs(scaled - scaled[chosen[-1]]).mean(axis=1))
        if distance.max() <= _SAME:
            break
        chosen.append(int((distance * merit).argmax()))
    return chosen
