"""Where a refinement round samples: near the decisions that the last networks would choose."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.clock import Deadline, OutOfTime
from neur2sp_jax.data.dataset import Samples
from neur2sp_jax.data.infeasibility import steered
from neur2sp_jax.data.regions import Region, draw_regions, merged
from neur2sp_jax.data.sampler import DecisionSampler
from neur2sp_jax.data.searches import Anchors, search_regions
from neur2sp_jax.embedding.decision import decide
from neur2sp_jax.embedding.domain import Domain
from neur2sp_jax.embedding.network import Network
from neur2sp_jax.embedding.optimising import affordable, perturbed_optimum
from neur2sp_jax.embedding.surrogate import Surrogate
from neur2sp_jax.fitting.drawing import Drawing
from neur2sp_jax.fitting.job import Job
from neur2sp_jax.fitting.training import Trained
from neur2sp_jax.problem import NEUTRAL, CVaR, ScenarioSet

_OPTIMA, _OPTIMUM_SETS, _COST_NOISE = 20, (100, 10, 100, 30, 3), 0.1
_RATING_SCENARIOS = 64
_HULL_POINTS = 200
_REGIONS_PER_SEARCH = 2  # The others get only the surrogate's decision, which costs far less.
_RIVALS = 2  # The pool's members that are labelled beside it.


def domains(job: Job, trained: Trained) -> list[Domain | None]:
    """The box and, if there are continuous variables, the hull of the latest optima."""
    first, points = job.problem.first, trained.dataset.samples.landmarks[-_HULL_POINTS:]
    if first.integer.all() or len(points) < 2:
        return [trained.domain]
    return [trained.domain, Domain.hull(points, np.flatnonzero(~first.binary))]


def rating(job: Job, network: Network) -> Callable[[Array], Array]:
    """The predicted total cost of decisions under the training distribution."""
    contexts = network.contexts(job.problem.sample(job.rng(1000), _RATING_SCENARIOS))
    return lambda x: x @ job.problem.first_cost + network.expected(x, *contexts)


def decided(
    job: Job,
    surrogate: Surrogate,
    scenarios: ScenarioSet,
    deadline: Deadline,
    risk: CVaR = NEUTRAL,
) -> Array | None:
    """The decision that `solve` would give, or `None` if there is none by the deadline."""
    if deadline.passed:
        return None
    fewer = affordable(surrogate.network, scenarios, job.rng(1003))
    try:
        options = job.evaluator.options
        return decide(job.problem, surrogate, fewer, options, risk=risk, deadline=deadline).x
    except OutOfTime:
        return None


def near_optima(job: Job, best: list[Trained], drawing: Drawing) -> Samples:
    """For a small first stage: neighbours of the networks' optima under perturbed costs."""
    problem, options, rng, deadline = (
        job.problem,
        job.evaluator.options,
        drawing.rng,
        drawing.deadline,
    )
    choices, cuts, optima = domains(job, best[0]), best[0].cuts, []
    for turn in range(min(_OPTIMA, max(3, drawing.count // 10))):
        if deadline.passed:
            break
        scenarios = problem.sample(rng, _OPTIMUM_SETS[turn % len(_OPTIMUM_SETS)])
        one = replace(best[turn % len(best)], domain=choices[turn % len(choices)])
        noise = _COST_NOISE * rng.random() * (turn >= len(best))
        optima.append(
            perturbed_optimum(problem, one.network, scenarios, one.domain, noise, options, rng)
            if cuts is None
            else decided(job, one.surrogate(job, {}), scenarios, deadline)
        )
    samples, cost = best[0].dataset.usable.samples, rating(job, best[0].network)
    known = samples.decisions
    found = np.array([x for x in optima if x is not None] or [known[cost(known).argmin()]])
    anchors = np.vstack([samples.landmarks, found])
    sampler = DecisionSampler.around(problem.first, anchors, options, deadline)
    decisions = sampler.near(rng, drawing.count, found, known, cost)
    drawn = drawing.with_scenarios(decisions, np.unique(found, axis=0))
    return drawn if cuts is None else steered(job.evaluator, drawn, cuts, rng, deadline)


def by_search(job: Job, trained: Trained, number: int, folder: Path, drawing: Drawing) -> Samples:
    """For a large first stage: the surrogate's choices in new regions, and searches from them."""
    count, rng, deadline = job.searches(number), drawing.rng, drawing.deadline
    surrogate = trained.surrogate(job, {})
    regions = draw_regions(job.problem, _REGIONS_PER_SEARCH * count, rng)
    choices = [_choices(job, surrogate, region, rng, deadline) for region in regions]
    starts = [choice.decisions[0] for choice in choices[:count]]
    found = search_regions(job.evaluator, regions[:count], starts, folder, rng, deadline)
    return drawing.around(found, choices, trained.cuts)


def _choices(
    job: Job, surrogate: Surrogate, region: Region, rng: np.random.Generator, deadline: Deadline
) -> Anchors:
    """The surrogate's decision for a region, then the pool's members that it rates best."""
    scenarios, network, pool = (
        merged(region.draw(rng, _RATING_SCENARIOS)),
        surrogate.network,
        surrogate.pool,
    )
    assert pool is not None
    costs = pool @ job.problem.first_cost + network.expected(pool, *network.contexts(scenarios))
    rivals = pool[np.argsort(costs, kind="stable")[:_RIVALS]]
    x = decided(job, surrogate, scenarios, deadline, region.risk)
    return Anchors(region, rivals if x is None else np.vstack([x, rivals]))
