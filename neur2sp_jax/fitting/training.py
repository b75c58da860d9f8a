"""The stages that train: one configuration, a sweep, or a job array's part of a sweep."""

import dataclasses
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from neur2sp_jax.clock import Deadline
from neur2sp_jax.data.dataset import Dataset
from neur2sp_jax.data.examples import Examples
from neur2sp_jax.data.labelling import Share
from neur2sp_jax.embedding.domain import Domain, ScenarioRange
from neur2sp_jax.embedding.network import Network
from neur2sp_jax.embedding.surrogate import Surrogate
from neur2sp_jax.errors import InputError
from neur2sp_jax.fitting.job import Job
from neur2sp_jax.fitting.recipes import make_recipe
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.learning import leaderboard
from neur2sp_jax.learning.config import Config
from neur2sp_jax.learning.halving import rungs
from neur2sp_jax.learning.leaderboard import Entry
from neur2sp_jax.learning.planner import gigabytes, plan_groups
from neur2sp_jax.problem import ScenarioSet
from neur2sp_jax.recourse.feasibility import FeasibilityCuts
from neur2sp_jax.recourse.outcomes import solver_names
from neur2sp_jax.storage import plain

if TYPE_CHECKING:
    from neur2sp_jax.learning.sweep import SweepResult

_PLOTTED_SAMPLES = 1000
_TRAINED_BY = 0.95  # Of the time limit.
_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Trained:
    """A chosen network, with the data and the sweep that it came from."""

    dataset: Dataset
    examples: Examples
    folder: Path
    entry: Entry
    network: Network
    domain: Domain | None
    cuts: FeasibilityCuts | None
    selection_solves: int = 0

    def surrogate(self, job: Job, info: Mapping[str, Any]) -> Surrogate:
        """The network with all that a solve needs."""
        problem, samples = job.problem, self.dataset.samples
        return Surrogate(
            *(self.network, problem.first.names, problem.scenario_names),
            fingerprint=problem.recourse.fingerprint,
            maximize=problem.maximize,
            domain=self.domain,
            scenario_range=ScenarioRange.of(samples.scenarios),
            info=plain(info),
            pool=np.unique(samples.landmarks, axis=0) if job.searches(0) else None,
            feasibility=self.cuts,
            first_cost=problem.first_cost,
        )


def train(
    job: Job,
    examples: Examples,
    configs: Mapping[int, Config],
    folder: Path,
    effort: float = 1.0,
    deadline: Deadline | None = None,
) -> "SweepResult":
    """Run or resume one sweep. This is where JAX is first imported."""
    with job.stage("train", folder):
        from neur2sp_jax.learning.sweep import run_sweep

        training = job.recipe.training(job.problem, len(examples), effort)
        deadline = deadline or job.schedule.at(_TRAINED_BY)
        result = run_sweep(
            examples, configs, training, folder, memory_gb=job.memory_gb, deadline=deadline
        )
    if result.hurried:
        job.note_time_ran_out(folder)
    return result


def data_box(job: Job, examples: Examples) -> Domain | None:
    """The box around the decisions with exact labels, where it is narrower than the bounds."""
    first = job.problem.first
    known = examples.decisions[~examples.censored]
    columns = np.flatnonzero(~first.binary)
    box = Domain.box(known if len(known) else examples.decisions, columns)
    low, high = first.lower[columns], first.upper[columns]
    near = 0.02 * (box.upper - box.lower)  # Random samples approach a bound but never reach it.
    lower = np.where(box.lower - low <= near, low, box.lower)
    upper = np.where(high - box.upper <= near, high, box.upper)
    if np.array_equal(lower, low) and np.array_equal(upper, high):
        return None
    return dataclasses.replace(box, lower=lower, upper=upper)


def domain_of(job: Job, dataset: Dataset, examples: Examples) -> Domain | None:
    """The box around the data, or for many continuous variables the hull of the pool.

    Nearly all of a box in many dimensions is far from any label.
    """
    first, pool = job.problem.first, dataset.samples.landmarks
    if job.searches(0) and not first.integer.any() and len(np.unique(pool, axis=0)) > 1:
        return Domain.hull(pool, np.arange(first.size))
    return data_box(job, examples)


def train_one(job: Job, config: Config, seed: int | None = None) -> Trained:
    """Train one configuration on the first round, for all its epochs.

    A `seed` replaces the recipe's for the weights, dropout and batches, but not for the labels.
    """
    dataset = job.first_dataset()
    recipe = make_recipe(job.recipe, halving=False, seed=seed)
    folder = job.workdir.head(recipe) / f"train-{config.key(recipe.seed):08x}"
    return _trained(dataclasses.replace(job, recipe=recipe), dataset, {0: config}, folder, folder)


def sweep(job: Job, member: str | None = None) -> Trained:
    """Sweep on the first round, and take the winner or the named `member`."""
    folder = job.workdir.head(job.recipe) / "sweep"
    return _trained(job, job.first_dataset(), job.recipe.draw(job.problem), folder, folder, member)


def sweep_share(job: Job, share: Share) -> list[Entry]:
    """Train one task's configurations. Halving compares them only with each other."""
    examples = job.first_examples(job.first_dataset())
    configs = _share_of(job, share)
    return train(job, examples, configs, _share_folder(job, share)).entries if configs else []


def merge(job: Job, member: str | None = None) -> Trained:
    """Join the finished shares into one leaderboard, and take its winner or the named member."""
    folder = job.workdir.head(job.recipe) / "sweep"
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
    return _trained(job, job.first_dataset(), configs, own, folder, chosen.name)


def plan(job: Job, share: Share | None = None) -> dict[str, Any]:
    """The rungs of a sweep and its first rung's groups. Nothing is solved, trained or written."""
    from neur2sp_jax.learning.runtime import workload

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


def publish(job: Job, trained: Trained, copy: Path | None = None) -> Surrogate:
    """Write `surrogate.npz` and the record that the report draws on, and a `copy` of both."""
    problem, dataset, entry = job.problem, trained.dataset, trained.entry
    examples, held_out = trained.examples, np.flatnonzero(trained.examples.validation)
    held_out = held_out[~examples.censored[held_out]][-_PLOTTED_SAMPLES:]
    info = {
        "problem": problem.name,
        "sense": "maximize" if problem.maximize else "minimize",
        "recipe": job.recipe.name,
        "model": job.recipe.model,
        "seed": job.recipe.seed,
        "recourse_solves": dataset.recourse_solves + trained.selection_solves,
        "search_solves": dataset.samples.search_solves,
        "infeasible_solves": int(dataset.infeasible.sum()),
        "feasibility_cuts": trained.cuts.count if trained.cuts else 0,
        "limited_solves": int(dataset.outcomes.limited.sum()),
        "solver": solver_names(dataset.outcomes.solvers),
        "validation_mae": entry.validation_mae,
        "censored_share": float(examples.censored.mean()),
        "label_cap": job.recipe.label_cap,
        "member": entry.name,
        "config": dataclasses.asdict(entry.config),
        "domain": trained.domain.kind if trained.domain else None,
        "sweep": trained.folder.relative_to(job.workdir.root).as_posix(),
        "seconds": job.ledger.with_earlier(job.watch.read()),
    }
    surrogate = trained.surrogate(job, info)
    sets = (ScenarioSet(examples.scenarios[slice(*examples.offsets[i : i + 2])]) for i in held_out)
    predicted = [
        surrogate.predict(*pair) for pair in zip(examples.decisions[held_out], sets, strict=True)
    ]
    labels = {"true": problem.sign * examples.labels[held_out], "predicted": predicted}
    for place in [job.workdir] if copy is None else [job.workdir, Workdir(copy)]:
        place.write("fit", info | {"labels": labels})
        surrogate.save(place.surrogate)
    _log.info("Wrote %s.", job.workdir.surrogate)
    return surrogate


def _trained(
    job: Job,
    dataset: Dataset,
    configs: Mapping[int, Config],
    folder: Path,
    shown: Path,
    member: str | None = None,
) -> Trained:
    cuts = job.cuts(dataset, None, job.schedule.during(0, 1.1))
    examples = job.first_examples(dataset)
    result = train(job, examples, configs, folder)
    entry = leaderboard.choose(result.entries, member)
    network, domain = result.network(entry), domain_of(job, dataset, examples)
    return Trained(dataset, examples, shown, entry, network, domain, cuts)


def _share_of(job: Job, share: Share) -> dict[int, Config]:
    return {i: config for i, config in job.recipe.draw(job.problem).items() if share.takes(i)}


def _share_folder(job: Job, share: Share) -> Path:
    return job.workdir.head(job.recipe) / "sweep" / f"shard-{share.index}-of-{share.count}"
