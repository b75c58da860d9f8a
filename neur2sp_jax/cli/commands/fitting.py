"""The commands that make a surrogate: `fit`, and its stages `generate`, `train` and `sweep`."""

from pathlib import Path

from absl.flags import FlagValues

from neur2sp_jax._base.errors import InputError
from neur2sp_jax.cli import inputs
from neur2sp_jax.cli.outcome import Outcome, of_fit
from neur2sp_jax.fitting import training
from neur2sp_jax.fitting.fit import publish, run_fit
from neur2sp_jax.fitting.job import Job
from neur2sp_jax.learning.config import Config
from neur2sp_jax.learning.sweep.leaderboard import read_leaderboard
from neur2sp_jax.learning.sweep.space import read_space
from neur2sp_jax.readers.benchmarks.configurations import PAPER_PROBLEMS, paper_configuration
from neur2sp_jax.recourse.outcomes import solver_names
from neur2sp_jax.report import text


def fit(values: FlagValues) -> Outcome:
    problem, workdir = inputs.locate(values)
    with inputs.job(values, problem, workdir) as job:
        return of_fit(run_fit(job), workdir)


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
    return Outcome(data, text.facts(data))


def sweep(values: FlagValues) -> Outcome:
    problem, workdir = inputs.locate(values)
    share = inputs.share(values)
    if share and (values.merge or values.member):
        raise InputError("--merge and --member come after all shards. Run them without --shard.")
    with inputs.job(values, problem, workdir, resuming=True) as job:
        job.recipe.draw(problem)  # A bad search space should fail before any labelling.
        if values.dry_run:
            plan = training.plan(job, share)
            return Outcome(plan, text.plan(plan))
        if share:
            entries = training.sweep_share(job, share)
            data = {"shard": values.shard, "leaderboard": [entry.row() for entry in entries]}
            return Outcome(data | {"seconds": job.watch.read()}, text.leaderboard(entries))
        trained = (training.merge if values.merge else training.sweep)(job, values.member)
        return of_fit(publish(job, trained), workdir, read_leaderboard(trained.folder))


def train(values: FlagValues) -> Outcome:
    problem, workdir = inputs.locate(values)
    with inputs.job(values, problem, workdir, resuming=True) as job:
        trained = training.train_one(job, _config(job, values.config), values.training_seed)
        return of_fit(publish(job, trained), workdir)


def _config(job: Job, name: str | None) -> Config:
    """The named one; else the problem's published one under the recipe paper; else a default."""
    recipe, problem = job.recipe, job.problem
    if name is not None and name.lower().endswith(".json"):
        return Config.from_mapping(read_space(Path(name)))
    if name is not None or (not recipe.single and problem.name in PAPER_PROBLEMS):
        return Config.from_mapping(paper_configuration(name or problem.name, recipe.model))
    return recipe.draw(problem)[0] if recipe.single else Config()
