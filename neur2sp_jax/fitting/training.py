"""Training as commands of their own: one configuration, a sweep, or a job array's part of one."""

import dataclasses
from typing import Any

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import plain
from neur2sp_jax.fitting.job import Job, Sweep
from neur2sp_jax.fitting.labels.labelling import Share
from neur2sp_jax.fitting.recipes import make_recipe
from neur2sp_jax.fitting.rounds import first_labels
from neur2sp_jax.fitting.trained import Trained
from neur2sp_jax.learning.config import Config
from neur2sp_jax.learning.sweep import leaderboard
from neur2sp_jax.learning.sweep.leaderboard import Entry
from neur2sp_jax.learning.sweep.planner import divided, gigabytes, plan_groups, rungs


def train_one(job: Job, config: Config, seed: int | None = None) -> Trained:
    """Train one configuration on the first round, for all its epochs.

    A `seed` replaces the recipe's for the weights, dropout and batches, but not for the labels.
    """
    recipe = make_recipe(job.recipe, halving=False, seed=seed)
    folder = job.head / f"train-{config.key(recipe.seed):08x}"
    alone = Sweep({0: config}, folder, job.schedule.trained)
    return dataclasses.replace(job, recipe=recipe).train(first_labels(job), alone)[0]


def sweep(job: Job, member: str | None = None) -> Trained:
    """Sweep on the first round, and take the winner or the named `member`."""
    everything = Sweep(job.recipe.draw(job.problem), job.head / "sweep", job.schedule.trained)
    return _member(job, everything, member)


def sweep_share(job: Job, share: Share) -> list[Entry]:
    """Train one task's configurations. Halving compares them only with each other."""
    examples, own = first_labels(job).examples, _shares(job, share.count).get(share.index)
    return job.sweep(examples, own).entries if own else []


def merge(job: Job, member: str | None = None) -> Trained:
    """Join the finished shares into one leaderboard, and take its winner or the named member."""
    folder = job.head / "sweep"
    counts = {int(path.name.rpartition("-")[2]) for path in folder.glob("shard-*-of-*[0-9]")}
    if len(counts) != 1:
        found = "shards of arrays of different sizes" if counts else "no shards"
        raise InputError(f"{folder} has {found}. Run every task of one `shard=I/N` array first.")
    count = counts.pop()
    shares = _shares(job, count)
    for index, share in shares.items():
        if not (share.folder / leaderboard.FILE_NAME).exists():
            raise InputError(f"Shard {index}/{count} has not finished. Run it, then merge.")
    entries = [entry for s in shares.values() for entry in leaderboard.read_leaderboard(s.folder)]
    if {entry.index: entry.config for entry in entries} != job.recipe.draw(job.problem):
        raise InputError("The shards trained other configurations. Merge with the flags they had.")
    leaderboard.write_leaderboard(folder, entries)
    chosen = leaderboard.choose(entries, member)
    own = next(share for share in shares.values() if chosen.index in share.configs)
    return dataclasses.replace(_member(job, own, chosen.name), folder=folder)


def plan(job: Job, share: Share | None = None) -> dict[str, Any]:
    """The rungs of a sweep and its first rung's groups. Nothing is solved, trained or written."""
    from neur2sp_jax.learning.sweep.runtime import workload

    recipe, share = job.recipe, share or Share()
    configs = own.configs if (own := _shares(job, share.count).get(share.index)) else {}
    sizes = (job.problem.first.size, len(job.problem.scenario_names))
    count, set_size = job.first_round_size, (recipe.max_set_size + 1) / 2
    work = workload(count, recipe.validation_share, set_size, sizes, job.memory_gb)
    work = dataclasses.replace(work, stacked=recipe.stacked)
    schedule = rungs(max(1, len(configs)), recipe.training(job.problem, count))
    groups = [
        dataclasses.asdict(group)
        | {"optimizer": "/".join(sorted({configs[index].optimizer for index in group.members}))}
        | {"memory_gb": gigabytes(group, work)}
        for group in plan_groups(configs, schedule[0].epoch, work)
    ]
    device = {"platform": work.platform, "devices": work.devices, "memory_gb": work.memory_gb}
    return plain(device | {"rungs": [rung._asdict() for rung in schedule], "groups": groups})


def _member(job: Job, sweep: Sweep, name: str | None) -> Trained:
    labels = first_labels(job)
    result = job.sweep(labels.examples, sweep)
    entry = leaderboard.choose(result.entries, name)
    return labels.trained(sweep.folder, entry, result.network(entry))


def _shares(job: Job, count: int) -> dict[int, Sweep]:
    """The sweep of each task that has work. An array that an older release began keeps its own."""
    from neur2sp_jax.learning.sweep.run import pinned_members

    configs = job.recipe.draw(job.problem)
    parts = divided(configs, count)
    folders = [job.head / "sweep" / f"shard-{index}-of-{count}" for index in range(len(parts))]
    released = [list(configs)[index::count] for index in range(len(parts))]
    begun = zip(map(pinned_members, folders), released, parts, strict=True)
    parts = released if any(pinned == old != new for pinned, old, new in begun) else parts
    return {
        index: Sweep({member: configs[member] for member in part}, folder, job.schedule.trained)
        for index, (part, folder) in enumerate(zip(parts, folders, strict=True))
    }
