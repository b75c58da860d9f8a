"""Refinement: solve the surrogate, label near its optima, and train again."""

import functools
import itertools
import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.data import censoring
from neur2sp_jax.data.dataset import Dataset, Samples, combine
from neur2sp_jax.data.examples import Examples
from neur2sp_jax.data.labelling import planned
from neur2sp_jax.data.sampler import DecisionSampler
from neur2sp_jax.embedding.domain import Domain
from neur2sp_jax.embedding.network import Network
from neur2sp_jax.embedding.optimising import (
    SURROGATE_GAP,
    SurrogateModel,
    affordable,
    perturbed_optimum,
)
from neur2sp_jax.fitting.job import EXPLORATION_SHARE, SELECTION_SHARE, Job
from neur2sp_jax.fitting.training import Trained, data_box, train
from neur2sp_jax.fitting.workdir import FORMAT_VERSION
from neur2sp_jax.learning import leaderboard
from neur2sp_jax.learning.leaderboard import Entry
from neur2sp_jax.problem import ScenarioSet
from neur2sp_jax.storage import read_json, write_json

_ROUND_EFFORT = 0.4  # Of the final sweep's epochs.
_FINALISTS = 3
_OPTIMA, _OPTIMUM_SETS, _COST_NOISE = 20, (100, 10, 100, 30, 3), 0.1
_RATING_SCENARIOS = 64
_HULL_POINTS = 200
_SMALLEST_ROUND = 10

_log = logging.getLogger(__name__)


def refine(job: Job) -> Trained:
    """Run the recipe's rounds, then choose among the last sweep's best by true cost."""
    recipe, head = job.recipe, job.workdir.head(job.recipe)
    configs, dataset = recipe.draw(job.problem), job.first_dataset()
    examples, explored = job.first_examples(dataset), len(dataset.samples)
    share = (1 - EXPLORATION_SHARE - SELECTION_SHARE) / recipe.rounds
    count = int(share * recipe.samples)
    rounds, ended = recipe.rounds if count >= _SMALLEST_ROUND else 0, head / "rounds.json"
    for number in itertools.count(1):
        if ended.exists():
            rounds = read_json(ended, "rounds", FORMAT_VERSION)["rounds"]
        folder = head / f"round-{number}"
        if number > rounds:
            break
        if not folder.exists() and job.deadline(1 - share).passed:
            _log.warning("The time limit leaves room for %d of %d rounds.", number - 1, rounds)
            job.note_time_ran_out()
            write_json(ended, "rounds", FORMAT_VERSION, {"rounds": number - 1})
            break
        _log.info("Round %d of %d: %s labels so far.", number, rounds, f"{len(examples):,}")
        result = train(job, examples, configs, folder / "sweep", _ROUND_EFFORT)
        networks = [result.network(entry) for entry in _finalists(result.entries)]
        with job.watch("sample"):
            draw = functools.partial(_propose, job, number, count, dataset, examples, networks)
            samples = planned(folder / "data", draw)
        labelled = job.label(samples, folder / "data", EXPLORATION_SHARE + number * share)
        dataset = combine([dataset, labelled] if labelled else [dataset])
        examples = _censored(job, dataset, networks[0], explored)
    result = train(job, examples, configs, head / "final-sweep")
    box = data_box(job, examples)
    contenders = [
        Trained(dataset, examples, head / "final-sweep", entry, network, domain)
        for entry in _finalists(result.entries)
        for network in [result.network(entry)]
        for domain in _domains(job, dataset, box)
    ]
    with job.watch("select"):
        return _select(job, contenders, recipe.samples - dataset.recourse_solves)


def _finalists(entries: list[Entry]) -> list[Entry]:
    leaderboard.choose(entries)  # Raises if all diverged.
    return [entry for entry in entries if entry.status != "diverged"][:_FINALISTS]


def _domains(job: Job, dataset: Dataset, box: Domain | None) -> list[Domain | None]:
    """The box and, if there are continuous variables, the hull of the latest optima."""
    first, points = job.problem.first, dataset.samples.landmarks[-_HULL_POINTS:]
    if first.integer.all() or len(points) < 2:
        return [box]
    return [box, Domain.hull(points, np.flatnonzero(~first.binary))]


def _rating(job: Job, network: Network) -> Callable[[Array], Array]:
    """The predicted total cost of decisions under the training distribution."""
    contexts = network.contexts(job.problem.sample(job.rng(1000), _RATING_SCENARIOS))
    return lambda x: x @ job.problem.first_cost + network.expected(x, *contexts)


def _propose(
    job: Job, number: int, count: int, dataset: Dataset, examples: Examples, networks: list[Network]
) -> Samples:
    problem, options, rng = job.problem, job.evaluator.options, job.rng(number)
    domains, optima = _domains(job, dataset, data_box(job, examples)), []
    for turn in range(min(_OPTIMA, max(3, count // 10))):
        scenarios = problem.sample(rng, _OPTIMUM_SETS[turn % len(_OPTIMUM_SETS)])
        network, domain = networks[turn % len(networks)], domains[turn % len(domains)]
        noise = _COST_NOISE * rng.random() * (turn >= len(networks))
        optima.append(perturbed_optimum(problem, network, scenarios, domain, noise, options, rng))
    cost, known = _rating(job, networks[0]), dataset.samples.decisions
    found = np.array([x for x in optima if x is not None] or [known[cost(known).argmin()]])
    sampler = DecisionSampler.around(
        problem.first, np.vstack([dataset.samples.landmarks, found]), options
    )
    return job.samples(sampler.near(rng, count, found, known, cost), np.unique(found, axis=0), rng)


def _censored(job: Job, dataset: Dataset, network: Network, explored: int) -> Examples:
    """Censor only decisions that the network also expects to be hopeless."""
    if job.recipe.label_cap is not None:
        return censoring.cap(dataset, job.recipe.label_cap)
    decisions, first_cost = dataset.samples.decisions, job.problem.first_cost
    totals, predicted = dataset.labels + decisions @ first_cost, _rating(job, network)(decisions)
    level = censoring.competitive_level(totals, predicted, explored)
    spared = predicted <= np.quantile(predicted, censoring.COMPETITIVE_QUANTILE)
    return censoring.censor(dataset, first_cost, level, spared)


def _select(job: Job, contenders: list[Trained], budget: int) -> Trained:
    """The first of the contenders whose decisions truly cost least on validation scenarios."""
    problem, rng = job.problem, job.rng(1001)
    size = min(budget, int(2 * SELECTION_SHARE * job.recipe.samples)) // len(contenders)
    if size < 2 or job.deadline(1.25).passed:
        return contenders[0]
    own = problem.own_scenarios()
    scenarios: ScenarioSet = own if own and len(own) <= size else problem.sample(rng, size)
    options = replace(job.evaluator.options, gap=SURROGATE_GAP, work_limit=5.0)
    costs: dict[bytes, float] = {}

    def true_cost(contender: Trained) -> float:
        fewer = affordable(contender.network, scenarios, rng)
        x = SurrogateModel.build(problem, contender.network, fewer, contender.domain).solve(
            options
        )[0]
        if x is not None and x.tobytes() not in costs:
            outcomes = job.evaluator.solve(job.evaluator.batch(x[None], scenarios.values))
            costs[x.tobytes()] = job.evaluator.evaluation(x, scenarios, outcomes).cost
        return np.inf if x is None else costs[x.tobytes()]

    best = min(contenders, key=true_cost)
    return replace(best, selection_solves=len(costs) * len(scenarios))
