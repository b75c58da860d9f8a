"""`neur2sp sweep`."""

from absl.flags import FlagValues

from neur2sp_jax._base.errors import InputError
from neur2sp_jax.cli import inputs
from neur2sp_jax.cli.outcome import Outcome, of_fit
from neur2sp_jax.fitting import training
from neur2sp_jax.fitting.fit import publish
from neur2sp_jax.learning.sweep.leaderboard import read_leaderboard
from neur2sp_jax.report import text


def run(values: FlagValues) -> Outcome:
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
