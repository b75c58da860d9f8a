"""The loop of a fit: label, train on the labels so far, and label where the networks lead."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from neur2sp_jax._base.clock import Deadline, OutOfTime
from neur2sp_jax._base.errors import InfeasibleError, InputError, TrainingError
from neur2sp_jax._base.storage import read_json, write_json
from neur2sp_jax.exact.extensive.form import require_first_stage
from neur2sp_jax.fitting import provenance
from neur2sp_jax.fitting.job import Drawing, Job, Sweep
from neur2sp_jax.fitting.labels.dataset import Dataset, Samples, combine
from neur2sp_jax.fitting.labels.labelling import Share, label, planned
from neur2sp_jax.fitting.sampling import infeasibility
from neur2sp_jax.fitting.sampling.searches import brought_nothing
from neur2sp_jax.fitting.strategies import strategy_for
from neur2sp_jax.fitting.trained import Labels, Rounds, Trained
from neur2sp_jax.problem.feasibility_cuts import FeasibilityCuts
from neur2sp_jax.solvers import LinearModel, Status, solve_model

FORMAT_VERSION = 1
_EFFORT = 0.4  # Of the final sweep's epochs.
_TRAINED_BY, _DRAWN_BY = 0.4, 0.7  # Shares of a round's time. It then labels.
_FEWEST_LABELS = 4

_log = logging.getLogger(__name__)


def run_rounds(job: Job) -> tuple[Labels, Rounds]:
    """All the labels, and the networks of each round. The last come from the full sweep."""
    strategy, configs, labels = strategy_for(job), job.recipe.draw(job.problem), first_labels(job)
    rounds: list[list[Trained]] = []
    try:
        for number, folder in _remaining(job):
            deadline = job.schedule.during(number, _TRAINED_BY)
            sweep = Sweep(configs, folder / "sweep", deadline, _EFFORT)
            rounds.append(strategy.train(labels, sweep, rounds))
            labels = _refined(job, labels, folder / "data", rounds)
            if brought_nothing(folder / "data"):
                break
        folder = job.head / ("final-sweep" if job.recipe.rounds else "sweep")
        if rounds and job.schedule.trained.passed:
            job.note_time_ran_out(folder)
        else:
            last = Sweep(configs, folder, job.schedule.trained)
            rounds.append(strategy.train(labels, last, rounds))
    except TrainingError as error:
        if not rounds:
            raise
        _log.warning("The fit keeps an earlier round, as later training failed. %s", error)
    return labels, rounds


def generate(job: Job, share: Share | None = None) -> Dataset | None:
    """Label the first round, or one task's share of it. `None` means that others are missing."""
    job.remember()
    with contextlib.suppress(OutOfTime):
        dataset = _labelled(job, job.data, (), share)
        if dataset or share:
            return dataset
    provenance.forget_limit(job.data)
    raise InputError(
        f"`time_limit` is {job.recipe.time_limit} s, too little to label the first samples of "
        f"{job.problem.name}. Raise it; finished searches are kept."
    )


def first_labels(job: Job) -> Labels:
    """The first round, ready for training. Whatever is missing of it is labelled."""
    dataset = generate(job)
    assert dataset is not None  # Only a share of the work can leave it unfinished.
    dataset = combine([*job.inherited, dataset]) if job.inherited else dataset
    cuts, usable = _feasibility_cuts(job, 0, dataset, None), dataset.usable
    if len(usable.samples) < _FEWEST_LABELS:
        slack = ", or use `with_slack`" if job.problem.recourse.has_matrices else ""
        raise InputError(
            f"Only {len(usable.samples)} of {len(dataset.samples):,} sampled decisions have a "
            f"recourse, so {job.problem.name} may be infeasible. Raise `samples`, or try "
            f"`solve(improve=SECONDS)`, which needs no fit{slack}."
        )
    return Labels(dataset, strategy_for(job).examples(usable, ()), cuts)


def _refined(job: Job, labels: Labels, folder: Path, rounds: Rounds) -> Labels:
    """`labels` and those of one more round."""
    dataset, cuts = labels.dataset, labels.cuts
    if new := _labelled(job, folder, rounds):
        dataset, cuts = combine([dataset, new]), _feasibility_cuts(job, len(rounds), new, cuts)
        _log.info("Round %d: %s labels so far.", len(rounds), f"{len(dataset.samples):,}")
    return Labels(dataset, strategy_for(job).examples(dataset.usable, rounds), cuts)


def _labelled(job: Job, folder: Path, rounds: Rounds, share: Share | None = None) -> Dataset | None:
    """The round that follows `rounds`. The very first shard may take most of the time limit."""
    with job.stage("sample", folder):
        samples = planned(folder, lambda: _drawn(job, folder, rounds))
    deadline = job.schedule.during(len(rounds), 1)
    first = deadline if rounds else job.schedule.essential(job.schedule.at(0.9))
    relaxed = bool(job.recipe.single and job.recipe.searches)  # A sparse head starts from these.
    with job.stage("label", folder):
        dataset = label(job.evaluator, samples, folder, share, deadline, first, relaxed)
    if share is None and (dataset is None or len(dataset.samples) < len(samples)):
        job.note_time_ran_out(folder)
    return dataset


def _drawn(job: Job, folder: Path, rounds: Rounds) -> Samples:
    schedule, number = job.schedule, len(rounds)
    count = int(schedule.later * job.recipe.samples) if number else job.first_round_size

    def by(deadline: Deadline) -> Samples:
        drawing = Drawing(job.recipe, count, job.rng(number), deadline, folder)
        samples = strategy_for(job).draw(drawing, rounds)
        if deadline.passed:
            job.note_time_ran_out(folder)
        return samples

    if number:
        return by(schedule.during(number, _DRAWN_BY))
    require_first_stage(job.problem, job.evaluator.options)
    try:
        return by(schedule.essential(schedule.during(0, _DRAWN_BY)))
    except OutOfTime:  # Without a first anchor, the later steps have no use for their time.
        return by(schedule.at(_DRAWN_BY))


def _feasibility_cuts(
    job: Job, number: int, dataset: Dataset, known: FeasibilityCuts | None
) -> FeasibilityCuts | None:
    """Those `known` and those of round `number`. Raises if they leave no decision."""
    problem, deadline = job.problem, job.schedule.essential(job.schedule.during(number, 1.1))
    cuts = infeasibility.learned(job.evaluator, known, dataset, deadline)
    if cuts is None:
        return None
    drawn = problem.own_scenarios() or problem.sample(job.rng(1002), count=100)
    matrix, upper = cuts.rows(drawn)
    region = LinearModel.of_stage(problem.first, np.zeros(problem.first.size))
    result = solve_model(region.with_rows(matrix, upper=upper), job.evaluator.options, deadline)
    if result.status == Status.INFEASIBLE:
        raise InfeasibleError(
            f"{problem.name} is infeasible: no decision has a recourse in all {len(drawn):,} "
            "scenarios that were checked. Check the data, or use `with_slack` to let rows be "
            "violated at a penalty."
        )
    return cuts


def _remaining(job: Job) -> Iterator[tuple[int, Path]]:
    """The number and folder of each round that has time. Once ended, the rounds stay ended."""
    schedule, ended = job.schedule, job.head / "rounds.json"
    for number in range(1, schedule.rounds + 1):
        folder = job.head / f"round-{number}"
        late = schedule.during(number, _TRAINED_BY).passed
        late |= number == 1 and schedule.at(1).left < schedule.least_seconds
        if ended.exists():
            if number > read_json(ended, "rounds", FORMAT_VERSION)["rounds"]:
                return
        elif late and not folder.exists():
            _log.warning(
                "The time limit leaves room for %d of %d rounds.", number - 1, schedule.rounds
            )
            job.note_time_ran_out(folder)
            write_json(ended, "rounds", FORMAT_VERSION, {"rounds": number - 1})
            return
        yield number, folder
