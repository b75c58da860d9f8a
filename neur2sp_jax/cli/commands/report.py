"""`neur2sp report`."""

import logging
from pathlib import Path

from absl.flags import FlagValues

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import listed
from neur2sp_jax.cli import inputs
from neur2sp_jax.cli.outcome import Outcome
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.problem import CVaR
from neur2sp_jax.report import text
from neur2sp_jax.report.analysis import REPORT_SECONDS, Effort
from neur2sp_jax.report.page import write_report

_log = logging.getLogger(__name__)


def run(values: FlagValues) -> Outcome:
    if values.problem is None:
        problem, workdir = None, Workdir(Path(values.workdir) if values.workdir else _only_run())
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


def _only_run() -> Path:
    """The one work directory in `runs`, in this folder, or that is this folder."""
    folders = sorted({Path(), *Path().glob("*/"), *Path("runs").glob("*/")})
    found = [folder for folder in folders if _has_results(Workdir(folder))]
    if not found:
        raise InputError(
            "No work directory with a fit or a solution is in this folder or in runs/. Name one "
            "with --workdir, or make one with `neur2sp run`."
        )
    if len(found) > 1:
        raise InputError(
            f"There are {len(found)} work directories here: {listed(list(map(str, found)))}. "
            "Choose one with --workdir."
        )
    _log.info("Reporting on %s, the only work directory here.", found[0])
    return found[0]


def _has_results(workdir: Workdir) -> bool:
    """A user's own `solution.json`, as `--output` writes it, does not make a work directory."""
    try:
        has = workdir.root.joinpath
        recorded = has("fit.json").is_file() or has("solution.json").is_file()
        return recorded and (has("run.json").is_file() or has("scenarios.npz").is_file())
    except OSError:  # A folder that may not be read.
        return False
