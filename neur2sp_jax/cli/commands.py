"""A function for each command, from its flags to an `Outcome`. `catalogue` has their help.

Those that give a `Solution` come first, then those that fit, and then those that study a result.
"""

import dataclasses
import logging
from pathlib import Path
from typing import Any

import numpy as np
from absl.flags import FlagValues

from neur2sp_jax._base.clock import require_seconds
from neur2sp_jax._base.errors import InputError, RecourseError
from neur2sp_jax._base.messages import spelled
from neur2sp_jax._base.naming import listed
from neur2sp_jax.backtesting import replay
from neur2sp_jax.cli import inputs
from neur2sp_jax.cli.outcome import (
    Outcome,
    as_text,
    check_destination,
    of_solution,
    require_other_file,
)
from neur2sp_jax.deciding import baseline, evaluating, solving
from neur2sp_jax.embedding.surrogate.file import Surrogate, load_surrogate
from neur2sp_jax.fitting import diagnosis, rounds, training
from neur2sp_jax.fitting.fit import publish, run_fit
from neur2sp_jax.fitting.job import Job
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.learning.config import Config
from neur2sp_jax.learning.sweep.leaderboard import Entry, read_leaderboard
from neur2sp_jax.learning.sweep.space import read_space
from neur2sp_jax.problem import CVaR, TwoStageProblem
from neur2sp_jax.problem.inspection import inspect_problem
from neur2sp_jax.readers.benchmarks.configurations import PAPER_PROBLEMS, paper_configuration
from neur2sp_jax.readers.loading import load_function, read_decision, write_scenario_table
from neur2sp_jax.recourse.outcomes import solver_names
from neur2sp_jax.report.analysis import REPORT_SECONDS, ReportEffort
from neur2sp_jax.report.page import write_report
from neur2sp_jax.report.record import Invocation, history_notes
from neur2sp_jax.report.training import fit_facts, leaderboard, plan
from neur2sp_jax.tables.output import check_table, write_table

CANDIDATES = 8
IMPROVE_SECONDS = 60.0
_MEMBERS_SHOWN = 12
_TEMPLATE_ROWS = 4

_log = logging.getLogger(__name__)


def run(values: FlagValues) -> Outcome:
    problem, workdir = inputs.locate(values)
    if values.certify:  # The refusal should not wait for the fit.
        problem.require_matrices("A proof by `certify`")
    asked, improve = inputs.request(values, problem, fitted=True), _search_seconds(values)
    with inputs.job(values, problem, workdir) as job:
        if not (job.recipe.single or asked.risk.neutral):
            raise InputError(
                f"The recipe {job.recipe.name} predicts only a set's mean cost, and CVaR needs "
                "each scenario's. Use --recipe=fast, or `solve --improve=SECONDS` with no fit."
            )
        try:
            surrogate = run_fit(job)
        except RecourseError as error:
            if not (improve or values.certify):
                raise
            _log.warning("%s The search goes on without a surrogate.", error)
            surrogate = None
        seconds = job.watch.read()["total"]
    outcome = _decide(
        *(values, asked, problem, workdir, surrogate),
        verify=CANDIDATES if surrogate else 0,
        improve=improve or None,
        patient=values.improve is not None,
        time_limit=values.time_limit if values.certify else None,
    )
    data, fitted = dict(outcome.data), surrogate.info if surrogate else {}
    data["seconds"] = {"fit": seconds, **data["seconds"]}
    data["seconds"]["total"] += seconds
    if surrogate is None:
        data["notes"].append("No surrogate was fitted: some decisions have no recourse.")
    data |= {key: fitted.get(key) for key in ("recourse_solves", "validation_mae", "refit")}
    return dataclasses.replace(outcome, data=data)


def _search_seconds(values: FlagValues) -> float:
    """As asked. Else a default, unless certifying, which improves the decision on its way."""
    require_seconds(values.improve, "improve")
    if values.improve is not None:
        return float(values.improve)
    if values.certify:
        return 0.0
    return IMPROVE_SECONDS if values.time_limit is None else min(IMPROVE_SECONDS, values.time_limit)


def solve(values: FlagValues) -> Outcome:
    evaluated = bool(values.verify or values.improve or values.certify)
    problem, workdir = inputs.locate(values)
    surrogate = _surrogate(values, workdir)
    asked = inputs.request(values, problem, evaluated=evaluated, fitted=surrogate is not None)
    limits = {"improve": values.improve or None, "time_limit": values.time_limit}
    return _decide(values, asked, problem, workdir, surrogate, **limits)


def _surrogate(values: FlagValues, workdir: Workdir) -> Surrogate | None:
    """The surrogate that the flags name. Only a search can do without one."""
    if values.surrogate or workdir.surrogate.exists():
        return load_surrogate(values.surrogate or workdir.surrogate)
    if not (values.certify or values.improve):
        raise InputError(
            f"There is no {workdir.surrogate}. Run `neur2sp fit` first, or search without one: "
            "--improve=SECONDS."
        )
    _log.info("There is no %s, so the search starts without one.", workdir.surrogate)
    return None


def _decide(
    values: FlagValues,
    asked: Invocation,
    problem: TwoStageProblem,
    workdir: Workdir,
    surrogate: Surrogate | None,
    **defaults: Any,
) -> Outcome:
    """Solve, and keep the result in the work directory if there is one.

    `problem` is as it was loaded, and `asked` has today's.
    """
    names = ("verify", "certify", "domain", "pieces", "gurobi_preset", "seed")
    settings = defaults | inputs.settings(values, workdir, asked, names)
    solution = solving.solve(asked.instance.problem, surrogate, **settings)
    if surrogate is not None and not values.surrogate:
        notes = solution.notes + history_notes(workdir, problem)
        solution = dataclasses.replace(solution, notes=notes)
    return of_solution(solution, asked, values, workdir if settings["workdir"] else None)


def evaluate(values: FlagValues) -> Outcome:
    problem, workdir = inputs.locate(values)
    if values.decision is None:
        raise InputError("Give the decision with --decision=FILE, as JSON or a name,value table.")
    x = read_decision(values.decision, problem.first.own_names, *inputs.table_options(values))
    asked = inputs.request(values, problem)
    names = ("fresh", "vss", "replications", "time_limit", "seed")
    settings = inputs.settings(values, workdir, asked, names)
    solution = evaluating.evaluate(asked.instance.problem, x, **settings)
    return of_solution(solution, asked, values, workdir if values.workdir else None)


def extensive(values: FlagValues) -> Outcome:
    problem, workdir = inputs.locate(values)
    baseline.check_request(problem, values.scenarios)
    asked = inputs.request(values, problem)
    settings = inputs.settings(values, workdir, asked, ("time_limit", "gurobi_preset"))
    solution = baseline.extensive(asked.instance.problem, **settings)
    return of_solution(solution, asked, values, workdir if values.workdir else None)


def fit(values: FlagValues) -> Outcome:
    problem, workdir = inputs.locate(values)
    with inputs.job(values, problem, workdir) as job:
        return _fitted(run_fit(job), workdir)


def generate(values: FlagValues) -> Outcome:
    problem, workdir = inputs.locate(values)
    with inputs.job(values, problem, workdir) as job:
        dataset = rounds.generate(job, inputs.share(values))
    folder = workdir.data(job.recipe)
    data = {"problem": problem.name, "data": str(folder), "complete": bool(dataset)}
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
    files = inputs.given(values, ("days", "known", "output", "plans"))
    require_other_file("output", files)
    if values.plans:
        check_destination("plans", files)
    carry = values.carry and load_function(values.carry, "--carry")
    problem, workdir = inputs.locate(values)
    decimal, ignore = inputs.table_options(values)
    result = replay.backtest(
        problem,
        _surrogate(values, workdir),
        values.days,
        carry=carry or None,
        improve=values.improve or None,
        risk=inputs.risk(values, problem.risk),
        decimal=decimal,
        ignore=ignore,
        workers=inputs.workers(values),
        workdir=workdir.root,
        **inputs.given(values, ("known", "grow", "verify", "solver", "seed", "work_limit")),
    )
    page = workdir.root / replay.FOLDER / "report.html"
    data = result.to_dict() | {"report": str(page)}

    def write_plans() -> None:
        if values.plans:
            write_table(values.plans, (plans := result.plans()).columns, plans.rows())

    return Outcome(data, lambda _: f"{spelled(str(result))}\nreport: {page}", write_plans)


def report(values: FlagValues) -> Outcome:
    if values.problem is None:
        problem, workdir = None, Workdir(Path(values.workdir) if values.workdir else _only_run())
    else:
        problem, workdir = inputs.locate(values)
    effort = ReportEffort(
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
            f"There are {len(found)} work directories here: {listed(map(str, found))}. "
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
