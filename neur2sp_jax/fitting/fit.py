"""`fit`: draw, label, train, calibrate and save."""

import contextlib
import dataclasses
import logging
import warnings
from collections.abc import Mapping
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
from neur2sp_jax.fitting import provenance, refit
from neur2sp_jax.fitting.calibration import best_by_true_cost, calibrated
from neur2sp_jax.fitting.job import Job, open_job
from neur2sp_jax.fitting.recipes import Recipe, make_recipe
from neur2sp_jax.fitting.rounds import run_rounds
from neur2sp_jax.fitting.strategies import strategy_for
from neur2sp_jax.fitting.trained import Trained
from neur2sp_jax.fitting.with_state import fit_with_state
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.learning.sweep.space import Space
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.problem.history import history_record
from neur2sp_jax.readers.builder.keeping import keep
from neur2sp_jax.recourse.outcomes import solver_names
from neur2sp_jax.recourse.workers import WorkerSpec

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

    Its `expected_excess` is how far instant decisions were from the best found, on held-out sets.
    A `FitWarning` says if that is poor or unknown. `lead` is how many times longer a search takes
    to decide as well, and `pays_after` the number of decisions that repay the fit.

    With a `state` it learns the cost-to-go, and `info["policy"]` has the simulated cost of the
    policy that follows. `samples` is then the number of periods to solve.

    Args:
        workdir: Keeps the result of every step, so that a second call resumes or returns at once.
            It gets `surrogate.npz`, and refuses another model or other settings later. With more
            or later history the surrogate is checked on the new days, and is reused or else
            fitted again from its labels. `info["refit"]` says which. `None` keeps nothing.
        recipe: `fast`, `paper` or a `Recipe`. The arguments from `model` to `time_limit` replace
            its fields of the same name.
        workers: A number of processes, a Dask client or its address. The default is every core.
        memory_gb: What training may use on each device. It also limits the default number of
            labels of a large model.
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
    if (quality := Quality.stored(surrogate.info)) and quality.payoff:
        _log.info("%s", quality.payoff)
    if quality and quality.warning:
        warnings.warn(quality.warning, FitWarning, stacklevel=2)
    return surrogate


def run_fit(job: Job) -> Surrogate:
    """Run whatever steps the work directory lacks, and make the result its surrogate."""
    job.recipe.draw(job.problem)  # A bad search space should fail before any labelling.
    stored, head = provenance.pinned(job.data), Workdir(job.head)
    settings = provenance.comparable(stored, job.problem, job.data_settings)
    outgrown = len(settings) < len(job.data_settings)
    # Release 0.2 recorded less about a problem. The rest is adopted once the fit passes a check.
    doubted = stored and "known" not in stored and job.problem.derivation and not outgrown
    job.remember(common := {k: settings[k] for k in settings if k in stored or not doubted})
    if job.evaluator.folder:
        keep(job.problem, job.workdir.root)
    with locked(job.head / "fit.lock"):
        provenance.pin_head(job.workdir, job.recipe, common)
        surrogate = load_surrogate(job.head) if _is_finished(job) else None
        if refit.is_due(job, surrogate, outgrown):
            surrogate, record = refit.kept_up(job, surrogate, _fitted)
            _written(surrogate, record, head)
        else:
            surrogate = _fitted(job)
            if doubted and refit.is_confirmed(job, surrogate):
                job.remember()
        for name in _PUBLISHED:
            with atomic_file(job.workdir.root / name) as stream:
                stream.write((job.head / name).read_bytes())
        provenance.note_problem(job.workdir, job.recipe, job.problem, job.identity)
        return surrogate


def publish(job: Job, trained: Trained) -> Surrogate:
    """Calibrate a network that was trained on its own, and make it the work directory's."""
    surrogate = _save(job, *calibrated(job, [trained]), job.workdir)
    provenance.note_problem(job.workdir, job.recipe, job.problem, job.identity)
    return surrogate


def _is_finished(job: Job) -> bool:
    return all((job.head / name).exists() for name in _PUBLISHED)


def _fitted(job: Job) -> Surrogate:
    """The surrogate in the job's head, after any steps that it lacks."""
    if _is_finished(job):
        _log.info("Reusing the finished fit in %s.", job.head)
        return load_surrogate(job.head)
    if job.problem.state:
        surrogate = fit_with_state(job, run_fit)
        info = {**surrogate.info, "rounded_fingerprint": job.identity["rounded_recourse"]}
        return _written(dataclasses.replace(surrogate, info=info), info, Workdir(job.head))
    trained, quality = calibrated(job, _finalists(job))
    _keep_duals(job)
    return _save(job, trained, quality, Workdir(job.head))


def _finalists(job: Job) -> list[Trained]:
    """The last round's networks. If time cut some work short, the best round's by true cost."""
    labels, rounds = run_rounds(job)
    rounds = [[labels.trained(t.folder, t.entry, t.network) for t in one] for one in rounds[::-1]]
    if provenance.was_cut_short(job.data):
        job.note_time_ran_out(job.head)
    if record := Workdir(job.head).read("fit"):  # It had ended, so its choice stands.
        for networks in rounds:
            if chosen := [one for one in networks if _origin(job, one).items() <= record.items()]:
                return chosen
    if len(rounds) == 1 or not provenance.was_cut_short(job.head):
        return rounds[0]
    with job.stage("calibrate", job.head):
        rounds.sort(key=lambda networks: abs(np.subtract(*networks[0].held_out())).sum())
        leaders = [strategy_for(job).bounded(networks[0])[0] for networks in rounds]
        return rounds[best_by_true_cost(job, [one.surrogate(job.problem) for one in leaders])]


def _save(job: Job, trained: Trained, quality: Quality, place: Workdir) -> Surrogate:
    """Write `surrogate.npz`, and the record that the report draws on."""
    info = _info(job, trained) | dataclasses.asdict(quality)
    surrogate = trained.surrogate(job.problem, info)
    true, predicted = (job.problem.sign * costs for costs in trained.held_out())
    for note in job.evaluator.failures.notes():
        _log.warning("%s", note)
    return _written(surrogate, info | {"labels": {"true": true, "predicted": predicted}}, place)


def _written(surrogate: Surrogate, record: Mapping[str, Any], place: Workdir) -> Surrogate:
    place.write("fit", dict(record))
    surrogate.save(place.surrogate)
    _log.info("Wrote %s.", place.surrogate)
    return surrogate


def _origin(job: Job, trained: Trained) -> dict[str, str]:
    sweep = trained.folder.relative_to(job.workdir.root).as_posix()
    return {"sweep": sweep, "member": trained.entry.name}


def _info(job: Job, trained: Trained) -> dict[str, Any]:
    dataset, entry, maxout = trained.dataset, trained.entry, trained.network.maxout
    return {
        "problem": job.problem.name,
        "sense": "maximize" if job.problem.maximize else "minimize",
        "recipe": job.recipe.name,
        "model": trained.network.kind,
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
        **_origin(job, trained),
        "config": dataclasses.asdict(entry.config),
        "maxout_units": len(maxout.starts) if maxout else 0,
        "domain": trained.domain.kind if trained.domain else None,
        "rounded_fingerprint": job.identity["rounded_recourse"],
        "history": history_record(job.problem),
        "seconds": job.ledger.with_earlier(job.watch.read()),
    }


def _keep_duals(job: Job) -> None:
    """Leave duals for `improve` and `certify`. A few scenarios alone may have no optimum."""
    if (folder := job.evaluator.folder) is None or not job.problem.recourse.has_matrices:
        return
    scenarios = job.problem.sample(job.rng(_DUALS_STREAM), KEPT_SCENARIOS)
    deadline = job.schedule.at(1).within(_DUALS_SECONDS)
    with contextlib.suppress(InputError, SolverError), activity("Keeping duals"):
        if memory := root_memory(job.evaluator, scenarios, deadline):
            remember(folder, job.problem, memory)
