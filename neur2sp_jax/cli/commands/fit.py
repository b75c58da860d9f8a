"""`neur2sp fit`."""

from absl.flags import FlagValues

from neur2sp_jax.cli import inputs
from neur2sp_jax.cli.outcome import Outcome, of_fit
from neur2sp_jax.fitting.fit import run_fit


def run(values: FlagValues) -> Outcome:
    problem, workdir = inputs.locate(values)
    with inputs.job(values, problem, workdir) as job:
        return of_fit(run_fit(job), workdir)
