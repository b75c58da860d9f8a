"""Write one self-contained HTML page about a work directory, and its plots as images."""

from pathlib import Path

from absl.flags import FlagValues

from neur2sp_jax.cli import flags, inputs
from neur2sp_jax.cli.outcome import Outcome
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.report import text
from neur2sp_jax.report.page import write_report

FLAGS = flags.PROBLEM


def run(values: FlagValues) -> Outcome:
    workdir = Workdir(Path(values.workdir)) if values.workdir else inputs.locate(values)[1]
    page, plots = write_report(workdir)
    data = {"report": str(page), "plots": [str(plot) for plot in plots]}
    return Outcome(data, text.facts(data))
