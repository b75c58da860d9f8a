"""`fit`: draw, label, train, calibrate and save."""

import contextlib
import dataclasses
import logging
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from neur2sp_jax._base.errors import InputError, SolverError
from neur2sp_jax._base.progress import activity
from neur2sp_jax._base.storage import PathLike, atomic_file, locked
from neur2sp_jax.embedding.surrogate.file import Surrogate, load_surrogate
from neur2sp_jax.embedding.surrogate.network import ModelKind
from neur2sp_jax.embedding.surrogate.quality import FitWarning, Quality
from neur2sp_jax.exact.benders.duals import KEPT_SCENARIOS, remember
from neur2sp_jax.exact.search import root_memory
from neur2sp_jax.fitting import provenance
from neur2sp_jax.fitting.calibration import calibrate
from neur2sp_jax.fitting.job import Job, open_job
from neur2sp_jax.fitting.recipes import Recipe, make_recipe
from neur2sp_jax.fitting.trained import Trained
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.learning.sweep.space import Space
from neur2sp_jax.problem import ScenarioSet, TwoStageProblem
from neur2sp_jax.recourse.outcomes import solver_names
from neur2sp_jax.recourse.workers import WorkerSpec

_DUALS_STREAM, _DUALS_SECONDS = 2000, 5.0
_PUBLISHED = ("fit.json", "surrogate.npz")
_PLOTTED_SAMPLES = 1000
_log = logging.getLogger(__name__)


def fit(
    problem: TwoStageProblem,
    workdir: PathLike | None = None,
    *,
    recipe: str | Recipe = "fast",
    model: ModelKind | None = None,
    samples: int | None = None,
    configs: int | None = None,
    epochs: int | None = None,
    seed: int | None = None,
    space: Space | None = None,
    halving: bool | None = None,
    time_limit: float | None = None,
    solver: str = "auto",
    workers: WorkerSpec = None,
    memory_gb: float | None = None,
) -> Surrogate:
    """Learn the problem's expected recourse cost. `surrogate.info` says how it went.

    Its `expected_excess` is how far instant decisions were from the best found, on held-out sets.
    A `FitWarning` says if that is poor or unknown.

    Args:
        workdir: Keeps every stage, so that a second call resumes or returns at once, and gets
            `surrogate.npz`. Other settings in the same place are refused. `None` keeps nothing.
        recipe: `fast`, `paper` or a `Recipe`. The arguments from `model` to `time_limit` replace
            its fields of the same name.
        workers: A number of processes, a Dask client or its address. The default is every core.
        memory_gb: What training may use on each device.
    """
    chosen = make_recipe(
        recipe,
        model=model,
        samples=samples,
        configs=configs,
        epochs=epochs,
        seed=seed,
        space=space,
        halving=halving,
        time_limit=time_limit,
    )
    with open_job(problem, chosen, workdir, solver, workers, memory_gb) as job:
        surrogate = run_fit(job)
    if (quality := Quality.stored(surrogate.info)) and quality.warning:
        warnings.warn(quality.warning, FitWarning, stacklevel=2)
    return surrogate


def run_fit(job: Job) -> Surrogate:
    """Run whatever stages the work directory lacks."""
    job.recipe.draw(job.problem)  # A bad search space should fail before any labelling.
    job.remember()
    with locked(job.head / "fit.lock"):
        provenance.pin_head(job.workdir, job.recipe, job.data_settings)
        if all((job.head / name).exists() for name in _PUBLISHED):
            _log.info("Reusing the finished fit in %s.", job.head)
            surrogate = load_surrogate(job.head)
            _copy(job.head, job.workdir.root)
            return surrogate
        contenders = job.strategy.contenders(job)
        if record := Workdir(job.head).read("fit"):  # It had ended, so its choice stands.
            contenders = [c for c in contenders if c.entry.name == record["member"]] or contenders
        if provenance.was_cut_short(job.workdir.data(job.recipe)):
            job.note_time_ran_out(job.head)
        trained, quality = _calibrated(job, contenders)
        _keep_duals(job)
        return _save(job, trained, quality, [job.workdir, Workdir(job.head)])


def publish(job: Job, trained: Trained) -> Surrogate:
    """Calibrate a network that was trained on its own, and make it the work directory's."""
    return _save(job, *_calibrated(job, job.strategy.bounded(trained)), [job.workdir])


def _calibrated(job: Job, contenders: list[Trained]) -> tuple[Trained, Quality]:
    with job.stage("calibrate", job.head):
        best, quality = calibrate(job, [one.surrogate(job.problem) for one in contenders])
    return contenders[best], quality


def _save(job: Job, trained: Trained, quality: Quality, places: list[Workdir]) -> Surrogate:
    """Write `surrogate.npz`, and the record that the report draws on."""
    examples, info = trained.examples, _info(job, trained) | dataclasses.asdict(quality)
    surrogate = trained.surrogate(job.problem, info)
    held_out = np.flatnonzero(examples.validation & ~examples.censored)[-_PLOTTED_SAMPLES:]
    sets = (ScenarioSet(examples.scenarios[slice(*examples.offsets[i : i + 2])]) for i in held_out)
    pairs = zip(examples.decisions[held_out], sets, strict=True)
    labels = {
        "true": job.problem.sign * examples.labels[held_out],
        "predicted": [surrogate.predict(*pair) for pair in pairs],
    }
    for place in places:
        place.write("fit", info | {"labels": labels})
        surrogate.save(place.surrogate)
    for note in job.evaluator.failures.notes():
        _log.warning("%s", note)
    _log.info("Wrote %s.", job.workdir.surrogate)
    return surrogate


def _info(job: Job, trained: Trained) -> dict[str, Any]:
    dataset, entry, maxout = trained.dataset, trained.entry, trained.network.maxout
    return {
        "problem": job.problem.name,
        "sense": "maximize" if job.problem.maximize else "minimize",
        "recipe": job.recipe.name,
        "model": job.recipe.model,
        "seed": job.recipe.seed,
        "recourse_solves": dataset.recourse_solves,
        "search_solves": dataset.samples.search_solves,
        "infeasible_solves": int(dataset.infeasible.sum()),
        "failed_solves": int(dataset.unsolved.sum()),
        "feasibility_cuts": trained.cuts.count if trained.cuts else 0,
        "limited_solves": int(dataset.outcomes.limited.sum()),
        "solver": solver_names(dataset.outcomes.solvers),
        "validation_mae": entry.validation_mae,
        "censored_share": float(trained.examples.censored.mean()),
        "label_cap": job.recipe.label_cap,
        "member": entry.name,
        "config": dataclasses.asdict(entry.config),
        "maxout_units": len(maxout.starts) if maxout else 0,
        "domain": trained.domain.kind if trained.domain else None,
        "sweep": trained.folder.relative_to(job.workdir.root).as_posix(),
        "seconds": job.ledger.with_earlier(job.watch.read()),
    }


def _keep_duals(job: Job) -> None:
    """Leave duals for `improve` and `certify`. A few scenarios alone may have no optimum."""
    folder, scenarios = (
        job.evaluator.folder,
        job.problem.sample(job.rng(_DUALS_STREAM), KEPT_SCENARIOS),
    )
    if folder is not None:
        with contextlib.suppress(InputError, SolverError), activity("Keeping duals"):
            if memory := root_memory(
                job.evaluator, scenarios, job.schedule.at(1).within(_DUALS_SECONDS)
            ):
                remember(folder, job.problem, memory)


def _copy(source: Path, target: Path) -> None:
    for name in _PUBLISHED:
        with atomic_file(target / name) as stream:
            stream.write((source / name).read_bytes())
