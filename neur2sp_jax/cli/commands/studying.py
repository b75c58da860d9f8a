"""The commands that study a problem or a result: `inspect`, `diagnose`, `backtest`, `report`."""

import dataclasses
import logging
from pathlib import Path

import numpy as np
from absl.flags import FlagValues

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.messages import spelled
from neur2sp_jax._base.naming import listed
from neur2sp_jax.backtesting import replay
from neur2sp_jax.cli import inputs
from neur2sp_jax.cli.commands.deciding import surrogate_for
from neur2sp_jax.cli.outcome import Outcome, require_other_file
from neur2sp_jax.fitting import diagnosis
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.problem import CVaR
from neur2sp_jax.problem.inspection import inspect_problem
from neur2sp_jax.readers.loading import load_function, write_scenario_table
from neur2sp_jax.report.analysis import REPORT_SECONDS, Effort
from neur2sp_jax.report.page import write_report
from neur2sp_jax.tables.output import check_table

_TEMPLATE_ROWS = 4

_log = logging.getLogger(__name__)


def inspect(values: FlagValues) -> Outcome:
    if values.template:
        check_table(values.template)
    problem, _ = inputs.locate(values)
    data = inspect_problem(problem)
    if values.scenarios is None:
        scenarios = problem.sample(np.random.default_rng(0), _TEMPLATE_ROWS)
    else:
        scenarios, data["scenarios"] = inputs.scenarios(values, problem)
    shown = scenarios.given or scenarios
    if values.scenarios is not None:
        data["scenario_means"] = (shown.probabilities @ shown.values).tolist()
    if values.template:
        write_scenario_table(values.template, shown.names or problem.input_names, shown)
        data["template"] = values.template
    return Outcome(data)


def diagnose(values: FlagValues) -> Outcome:
    problem, _ = inputs.locate(values)
    scenarios, _ = inputs.scenarios(values, problem)
    settings = inputs.given(values, ("samples", "seed", "time_limit", "solver"))
    found = diagnosis.diagnose(problem, scenarios, workers=inputs.workers(values), **settings)
    return Outcome(dataclasses.asdict(found))


def backtest(values: FlagValues) -> Outcome:
    if values.days is None:
        raise InputError("Give the days to replay with --days=FILE, a table like the history.")
    require_other_file("output", inputs.given(values, ("days", "known", "output")))
    carry = values.carry and load_function(values.carry, "--carry")
    problem, workdir = inputs.locate(values)
    decimal, ignore = inputs.table_options(values)
    result = replay.backtest(
        problem,
        surrogate_for(values, workdir),
        values.days,
        carry=carry or None,
        improve=values.improve or None,
        risk=inputs.risk(values, problem.risk),
        decimal=decimal,
        ignore=ignore,
        workers=inputs.workers(values),
        workdir=workdir.root,
        **inputs.given(values, ("known", "verify", "solver", "seed", "work_limit")),
    )
    page = workdir.root / replay.FOLDER / "report.html"
    data = result.to_dict() | {"report": str(page)}
    return Outcome(data, lambda _: f"{spelled(str(result))}\nreport: {page}")


def report(values: FlagValues) -> Outcome:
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
    return Outcome({"report": str(page), "plots": [str(plot) for plot in plots]})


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
