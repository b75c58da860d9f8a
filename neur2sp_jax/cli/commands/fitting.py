"""The commands that make a surrogate: `fit`, and its stages `generate`, `train` and `sweep`."""

from pathlib import Path

from absl.flags import FlagValues

from neur2sp_jax._base.errors import InputError
from neur2sp_jax.cli import inputs
from neur2sp_jax.cli.outcome import Outcome, as_text
from neur2sp_jax.embedding import Surrogate
from neur2sp_jax.fitting import training
from neur2sp_jax.fitting.fit import publish, run_fit
from neur2sp_jax.fitting.job import Job
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.learning.config import Config
from neur2sp_jax.learning.sweep.leaderboard import Entry, read_leaderboard
from neur2sp_jax.learning.sweep.space import read_space
from neur2sp_jax.readers.benchmarks.configurations import PAPER_PROBLEMS, paper_configuration
from neur2sp_jax.recourse.outcomes import solver_names
from neur2sp_jax.report.training import fit_facts, leaderboard, plan

_MEMBERS_SHOWN = 12


def fit(values: FlagValues) -> Outcome:
    problem, workdir = inputs.locate(values)
    with inputs.job(values, problem, workdir) as job:
        return _fitted(run_fit(job), workdir)


def generate(values: FlagValues) -> Outcome:
    problem, workdir = inputs.locate(values)
    with inputs.job(values, problem, workdir) as job:
        dataset = job.generate(inputs.share(values))
    data = {
        "problem": problem.name,
        "data": str(workdir.data(job.recipe)),
        "complete": bool(dataset),
    }
    if dataset:
        data |= {
            "samples": len(dataset.samples),
            "recourse_solves": dataset.recourse_solves,
            "solver_calls": dataset.outcomes.solver_calls,
            "limited_solves": int(dataset.outcomes.limited.sum()),
            "solver": solver_names(dataset.outcomes.solvers),
        }
    data["seconds"] = job.watch.read()
    return Outcome(data)


def sweep(values: FlagValues) -> Outcome:
    problem, workdir = inputs.locate(values)
    share = inputs.share(values)
    if share and (values.merge or values.member):
        raise InputError("--merge and --member come after all shards. Run them without --shard.")
    with inputs.job(values, problem, workdir, resuming=True) as job:
        job.recipe.draw(problem)  # A bad search space should fail before any labelling.
        if values.dry_run:
            return Outcome(training.plan(job, share), lambda data: as_text(plan(data)))
        if share:
            entries = training.sweep_share(job, share)
            data = {"shard": values.shard, "leaderboard": [entry.row() for entry in entries]}
            return Outcome(data | {"seconds": job.watch.read()}, lambda _: _best(entries))
        trained = (training.merge if values.merge else training.sweep)(job, values.member)
        fitted, entries = _fitted(publish(job, trained), workdir), read_leaderboard(trained.folder)
    data = {**fitted.data, "leaderboard": [entry.row() for entry in entries]}
    return Outcome(data, lambda data: f"{_best(entries)}\n\n{fitted.show(data)}")


def train(values: FlagValues) -> Outcome:
    problem, workdir = inputs.locate(values)
    with inputs.job(values, problem, workdir, resuming=True) as job:
        trained = training.train_one(job, _config(job, values.config), values.training_seed)
        return _fitted(publish(job, trained), workdir)


def _fitted(surrogate: Surrogate, workdir: Workdir) -> Outcome:
    data = {**surrogate.info, "surrogate": str(workdir.surrogate)}
    return Outcome(data, lambda data: fit_facts(data).text())


def _best(entries: list[Entry]) -> str:
    hidden = len(entries) - _MEMBERS_SHOWN
    more = f"\n... and {hidden} more in leaderboard.csv" if hidden > 0 else ""
    return leaderboard(entries[:_MEMBERS_SHOWN]).text() + more


def _config(job: Job, name: str | None) -> Config:
    """The named one; else the problem's published one under the recipe paper; else a default."""
    recipe, problem = job.recipe, job.problem
    if name is not None and name.lower().endswith(".json"):
        return Config.from_mapping(read_space(Path(name)))
    if name is not None or (not recipe.single and problem.name in PAPER_PROBLEMS):
        return Config.from_mapping(paper_configuration(name or problem.name, recipe.model))
    return recipe.draw(problem)[0] if recipe.single else Config()
