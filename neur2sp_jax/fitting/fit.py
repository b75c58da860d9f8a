"""`fit`: label, sweep, refine and export."""

import contextlib
import logging
from pathlib import Path

from neur2sp_jax.embedding.network import ModelKind
from neur2sp_jax.embedding.surrogate import Surrogate, load_surrogate
from neur2sp_jax.errors import InputError, SolverError
from neur2sp_jax.exact.benders.duals import KEPT_SCENARIOS, remember
from neur2sp_jax.exact.search import root_memory
from neur2sp_jax.fitting import provenance, training
from neur2sp_jax.fitting.job import Job, open_job
from neur2sp_jax.fitting.recipes import Recipe, make_recipe
from neur2sp_jax.fitting.refinement import refine
from neur2sp_jax.learning.space import Space
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.progress import activity
from neur2sp_jax.recourse.workers import WorkerSpec
from neur2sp_jax.storage import PathLike, atomic_file, locked

_DUALS_STREAM, _DUALS_SECONDS = 2000, 5.0
_PUBLISHED = ("fit.json", "surrogate.npz")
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
        return run_fit(job)


def run_fit(job: Job) -> Surrogate:
    """Run whatever stages the work directory lacks."""
    recipe, head, root = job.recipe, job.workdir.head(job.recipe), job.workdir.root
    recipe.draw(job.problem)  # A bad search space should fail before any labelling.
    job.remember()
    with locked(head / "fit.lock"):
        provenance.pin_head(job.workdir, recipe, job.data_settings)
        if all((head / name).exists() for name in _PUBLISHED):
            _log.info("Reusing the finished fit in %s.", head)
            surrogate = load_surrogate(head)
            _copy(head, root)
            return surrogate
        trained = refine(job) if recipe.rounds else training.sweep(job)
        if provenance.was_cut_short(job.workdir.data(recipe)):
            job.note_time_ran_out(head)
        _keep_duals(job)
        return training.publish(job, trained, head)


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
