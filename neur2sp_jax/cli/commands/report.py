"""Write one HTML page on the latest decision: what to do, its cost, gain and risk."""

from pathlib import Path

from absl.flags import FlagValues

from neur2sp_jax.cli import flags, inputs
from neur2sp_jax.cli.outcome import Outcome
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.problem import CVaR
from neur2sp_jax.report import text
from neur2sp_jax.report.analysis import REPORT_SECONDS, Effort
from neur2sp_jax.report.page import write_report

FLAGS = (*flags.PROBLEM, "cvar_level", "time_limit", "seed", *flags.COMPUTE)


def run(values: FlagValues) -> Outcome:
    if values.workdir and values.problem is None:
        problem, workdir = None, Workdir(Path(values.workdir))
    else:
        problem, workdir = inputs.locate(values)
    effort = Effort(
        REPORT_SECONDS if values.time_limit is None else values.time_limit,
        None if values.cvar_level is None else CVaR(values.cvar_level).level,
        values.solver,
        inputs.workers(values),
        values.seed or 0,
    )
    page, plots = write_report(workdir, problem, effort)
    data = {"report": str(page), "plots": [str(plot) for plot in plots]}
    return Outcome(data, text.facts(data))
