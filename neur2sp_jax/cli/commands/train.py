"""`neur2sp train`."""

from pathlib import Path

from absl.flags import FlagValues

from neur2sp_jax.cli import inputs
from neur2sp_jax.cli.outcome import Outcome, of_fit
from neur2sp_jax.fitting import training
from neur2sp_jax.fitting.fit import publish
from neur2sp_jax.fitting.job import Job
from neur2sp_jax.learning.config import Config
from neur2sp_jax.learning.sweep.space import read_space
from neur2sp_jax.readers.benchmarks.configurations import PAPER_PROBLEMS, paper_configuration


def run(values: FlagValues) -> Outcome:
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
