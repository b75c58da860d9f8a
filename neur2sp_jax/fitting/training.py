"""The stages that train: one configuration, a sweep, or a job array's part of a sweep."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from neur2sp_jax._base.clock import Deadline
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import plain
from neur2sp_jax.fitting.labels.labelling import Share
from neur2sp_jax.fitting.recipes import make_recipe
from neur2sp_jax.fitting.trained import Labels, Trained
from neur2sp_jax.learning.config import Config
from neur2sp_jax.learning.examples import Examples
from neur2sp_jax.learning.sweep import leaderboard
from neur2sp_jax.learning.sweep.halving import rungs
from neur2sp_jax.learning.sweep.leaderboard import Entry
from neur2sp_jax.learning.sweep.planner import gigabytes, plan_groups

if TYPE_CHECKING:
    from neur2sp_jax.fitting.job import Job
    from neur2sp_jax.learning.sweep.run import SweepResult

_FINALISTS = 3


@dataclasses.dataclass(frozen=True, eq=False)
class Sweep:
    """`configs` to train in `folder` by the `deadline`, for `effort` times the usual epochs."""

    configs: Mapping[int, Config]
    folder: Path
    deadline: Deadline
    effort: float = 1.0


def train(job: Job, examples: Examples, sweep: Sweep) -> SweepResult:
    """Run or resume one sweep. This is where JAX is first imported."""
    with job.stage("train", sweep.folder):
        from neur2sp_jax.learning.sweep.run import run_sweep

        training = job.strategy.training(len(examples), sweep.effort)
        limits: dict[str, Any] = {"memory_gb": job.memory_gb, "deadline": sweep.deadline}
        result = run_sweep(examples, sweep.configs, training, sweep.folder, **limits)
    if result.hurried:
        job.note_time_ran_out(sweep.folder)
    return result


def ranked(job: Job, labels: Labels, sweep: Sweep) -> list[Trained]:
    """Run a sweep, and return its best few networks, the best first."""
    result = train(job, labels.examples, sweep)
    leaderboard.choose(result.entries)  # Raises if all diverged.
    entries = [e for e in result.entries if e.status != "diverged" and e.curve][:_FINALISTS]
    return [
        Trained(**vars(labels), folder=sweep.folder, entry=entry, network=result.network(entry))
        for entry in entries
    ]


def last(job: Job) -> Sweep:
    """The recipe's whole sweep, after any rounds."""
    folder = job.head / ("final-sweep" if job.recipe.rounds else "sweep")
    return Sweep(job.recipe.draw(job.problem), folder, job.schedule.trained)


def train_one(job: Job, config: Config, seed: int | None = None) -> Trained:
    """Train one configuration on the first round, for all its epochs.

    A `seed` replaces the recipe's for the weights, dropout and batches, but not for the labels.
    """
    labels = job.first_labels()
    recipe = make_recipe(job.recipe, halving=False, seed=seed)
    folder = job.workdir.head(recipe) / f"train-{config.key(recipe.seed):08x}"
    return _trained(dataclasses.replace(job, recipe=recipe), labels, {0: config}, folder, folder)


def sweep(job: Job, member: str | None = None) -> Trained:
    """Sweep on the first round, and take the winner or the named `member`."""
    folder = job.head / "sweep"
    return _trained(job, job.first_labels(), job.recipe.draw(job.problem), folder, folder, member)


def sweep_share(job: Job, share: Share) -> list[Entry]:
    """Train one task's configurations. Halving compares them only with each other."""
    examples = job.first_examples(job.first_dataset())
    configs = _share_of(job, share)
    own = Sweep(configs, _share_folder(job, share), job.schedule.trained)
    return train(job, examples, own).entries if configs else []


def merge(job: Job, member: str | None = None) -> Trained:
    """Join the finished shares into one leaderboard, and take its winner or the named member."""
    folder = job.head / "sweep"
    counts = {int(path.name.rpartition("-")[2]) for path in folder.glob("shard-*-of-*[0-9]")}
    if len(counts) != 1:
        found = "shards of arrays of different sizes" if counts else "no shards"
        raise InputError(f"{folder} has {found}. Run every task of one --shard=I/N array first.")
    count = counts.pop()
    shares = [Share(index, count) for index in range(min(count, job.recipe.configs))]
    for share in shares:
        if not (_share_folder(job, share) / leaderboard.FILE_NAME).exists():
            raise InputError(f"Shard {share.index}/{count} has not finished. Run it, then merge.")
    entries = [
        e for share in shares for e in leaderboard.read_leaderboard(_share_folder(job, share))
    ]
    if {entry.index: entry.config for entry in entries} != job.recipe.draw(job.problem):
        raise InputError("The shards trained other configurations. Merge with the flags they had.")
    leaderboard.write_leaderboard(folder, entries)
    chosen = leaderboard.choose(entries, member)
    owner = shares[chosen.index % count]
    configs, own = _share_of(job, owner), _share_folder(job, owner)
    return _trained(job, job.first_labels(), configs, own, folder, chosen.name)


def plan(job: Job, share: Share | None = None) -> dict[str, Any]:
    """The rungs of a sweep and its first rung's groups. Nothing is solved, trained or written."""
    from neur2sp_jax.learning.sweep.runtime import workload

    recipe, configs = job.recipe, _share_of(job, share or Share())
    sizes = (job.problem.first.size, len(job.problem.scenario_names))
    count = job.first_round_size
    work = workload(
        count, recipe.validation_share, (recipe.max_set_size + 1) / 2, sizes, job.memory_gb
    )
    schedule = rungs(max(1, len(configs)), recipe.training(job.problem, count))
    groups = [
        dataclasses.asdict(group) | {"memory_gb": gigabytes(group, work)}
        for group in plan_groups(configs, schedule[0].epoch, work)
    ]
    device = {"platform": work.platform, "devices": work.devices, "memory_gb": work.memory_gb}
    return plain(device | {"rungs": [rung._asdict() for rung in schedule], "groups": groups})


def _trained(
    job: Job,
    labels: Labels,
    configs: Mapping[int, Config],
    folder: Path,
    shown: Path,
    member: str | None = None,
) -> Trained:
    result = train(job, labels.examples, Sweep(configs, folder, job.schedule.trained))
    entry = leaderboard.choose(result.entries, member)
    return Trained(**vars(labels), folder=shown, entry=entry, network=result.network(entry))


def _share_of(job: Job, share: Share) -> dict[int, Config]:
    return {i: config for i, config in job.recipe.draw(job.problem).items() if share.takes(i)}


def _share_folder(job: Job, share: Share) -> Path:
    return job.head / "sweep" / f"shard-{share.index}-of-{share.count}"
