"""Refinement: solve the surrogate, label near its optima, and train again."""

import functools
import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.clock import Deadline
from neur2sp_jax.data import censoring
from neur2sp_jax.data.dataset import Dataset, combine
from neur2sp_jax.data.examples import Examples
from neur2sp_jax.data.labelling import require_answers
from neur2sp_jax.embedding.network import Network
from neur2sp_jax.embedding.optimising import SURROGATE_GAP, SurrogateModel, affordable
from neur2sp_jax.fitting import proposals
from neur2sp_jax.fitting.job import Job
from neur2sp_jax.fitting.recipes import SELECTION_SHARE
from neur2sp_jax.fitting.training import Trained, domain_of, train
from neur2sp_jax.learning import leaderboard
from neur2sp_jax.learning.config import Config
from neur2sp_jax.problem import ScenarioSet
from neur2sp_jax.recourse.feasibility import FeasibilityCuts
from neur2sp_jax.storage import read_json, write_json
from neur2sp_jax.tolerances import PROOF_GAP

FORMAT_VERSION = 1
_ROUND_EFFORT = 0.4  # Of the final sweep's epochs.
_TRAINED_BY = 0.4  # The share of a round's time within which its networks are trained.
_FINALISTS = 3
_TWO_COMPILATIONS = 15.0  # Seconds. A round of searches trains one network, and the end several.

_log = logging.getLogger(__name__)


def refine(job: Job) -> Trained:
    """Run the recipe's rounds, then choose among the last sweep's best."""
    schedule, head, searching = job.schedule, job.workdir.head(job.recipe), job.searches(0) > 0
    configs, dataset = job.recipe.draw(job.problem), job.first_dataset()
    cuts = job.cuts(dataset, None, schedule.during(0, 1.1))
    examples = job.first_examples(dataset)
    explored = len(examples)
    interim = {0: configs[0]} if searching else configs  # Only one network then guides a round.
    for number in range(1, schedule.rounds + 1):
        folder = head / f"round-{number}"
        if not _has_time(job, number, folder):
            break
        _log.info(
            "Round %d of %d: %s labels so far.", number, schedule.rounds, f"{len(examples):,}"
        )
        deadline = schedule.during(number, _TRAINED_BY)
        best = _finalists(
            job, dataset, examples, cuts, interim, folder / "sweep", _ROUND_EFFORT, deadline
        )
        draw = functools.partial(proposals.near_optima, job, best)
        if searching:
            draw = functools.partial(proposals.by_search, job, best[0], number, folder / "data")
        samples = job.planned(number, folder / "data", draw)
        if labelled := job.label(number, folder / "data", samples):
            cuts = job.cuts(labelled, cuts, schedule.during(number, 1.1))
            dataset = combine([dataset, labelled])
        examples = _examples(job, dataset, best[0].network, explored)
    best = _finalists(job, dataset, examples, cuts, configs, head / "final-sweep")
    if searching:  # A few true costs would tell less than the many labels held out near its optima.
        return best[0]
    contenders = [replace(one, domain=d) for one in best for d in proposals.domains(job, one)]
    with job.stage("select", head):
        return _select(job, contenders, job.recipe.samples - dataset.recourse_solves)


def _has_time(job: Job, number: int, folder: Path) -> bool:
    """Whether round `number` runs. Once the time limit has ended the rounds, they stay ended."""
    ended = folder.parent / "rounds.json"
    if ended.exists():
        return number <= read_json(ended, "rounds", FORMAT_VERSION)["rounds"]
    late = job.schedule.during(number, _TRAINED_BY).passed
    if number == 1 and job.searches(0):
        late = late or job.schedule.at(1).left < _TWO_COMPILATIONS
    if folder.exists() or not late:
        return True
    _log.warning("The time limit leaves room for %d of %d rounds.", number - 1, job.schedule.rounds)
    job.note_time_ran_out(folder)
    write_json(ended, "rounds", FORMAT_VERSION, {"rounds": number - 1})
    return False


def _finalists(
    job: Job,
    dataset: Dataset,
    examples: Examples,
    cuts: FeasibilityCuts | None,
    configs: Mapping[int, Config],
    folder: Path,
    effort: float = 1.0,
    deadline: Deadline | None = None,
) -> list[Trained]:
    """Run a sweep, and return its best few."""
    result = train(job, examples, configs, folder, effort, deadline)
    domain = domain_of(job, dataset, examples)
    leaderboard.choose(result.entries)  # Raises if all diverged.
    entries = [e for e in result.entries if e.status != "diverged" and e.curve]
    entries = entries[: 1 if job.searches(0) else _FINALISTS]
    return [Trained(dataset, examples, folder, e, result.network(e), domain, cuts) for e in entries]


def _examples(job: Job, dataset: Dataset, network: Network, explored: int) -> Examples:
    """Censor only decisions that the network also expects to be hopeless."""
    if job.recipe.label_cap is not None or job.searches(0):
        return job.first_examples(dataset)
    usable, first_cost = dataset.usable, job.problem.first_cost
    decisions = usable.samples.decisions
    totals = usable.labels + decisions @ first_cost
    predicted = proposals.rating(job, network)(decisions)
    level = censoring.competitive_level(totals, predicted, explored)
    spared = predicted <= np.quantile(predicted, censoring.COMPETITIVE_QUANTILE)
    return censoring.censor(usable, first_cost, level, spared)


def _select(job: Job, contenders: list[Trained], budget: int) -> Trained:
    """The first of the contenders whose decisions truly cost least on validation scenarios."""
    problem, rng, deadline = job.problem, job.rng(1001), job.schedule.at(1)
    size = min(budget, int(2 * SELECTION_SHARE * job.recipe.samples)) // len(contenders)
    if size < 2:
        return contenders[0]
    own = problem.own_scenarios()
    scenarios: ScenarioSet = own if own and len(own) <= size else problem.sample(rng, size)
    evaluator = replace(job.evaluator, deadline=deadline)
    options = replace(evaluator.options, gap=SURROGATE_GAP, work_limit=5.0)
    costs: dict[bytes, float] = {}

    def decision(contender: Trained) -> Array | None:
        fewer = affordable(contender.network, scenarios, rng)
        if contender.cuts is not None:
            return proposals.decided(job, contender.surrogate(job, {}), scenarios, deadline)
        model = SurrogateModel.build(problem, contender.network, fewer, contender.domain)
        return model.solve(options, deadline)[0]

    def true_cost(contender: Trained) -> float:
        x = None if deadline.passed else decision(contender)
        if x is not None and x.tobytes() not in costs:
            batch = evaluator.batch(x[None], scenarios.values)
            outcomes = evaluator.workers.solve(batch)
            if deadline.passed:
                return np.inf
            require_answers(evaluator, batch, outcomes)
            failed = outcomes.failed.any()
            costs[x.tobytes()] = (
                np.inf if failed else evaluator.evaluation(x, scenarios, outcomes).cost
            )
        return np.inf if x is None else costs[x.tobytes()]

    found = np.array([true_cost(contender) for contender in contenders])
    # Rounding must not choose a narrower domain over a wider one with the same decision.
    best = contenders[(found <= found.min() + PROOF_GAP * abs(found.min())).argmax()]
    if deadline.passed:
        job.note_time_ran_out(best.folder)
    return replace(best, selection_solves=len(costs) * len(scenarios))
