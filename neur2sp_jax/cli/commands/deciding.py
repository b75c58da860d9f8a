"""The commands that give a `Solution`: `run`, `solve`, `evaluate` and `extensive`."""

import dataclasses
import logging
from typing import Any

from absl.flags import FlagValues

from neur2sp_jax._base.clock import require_seconds
from neur2sp_jax._base.errors import InputError, RecourseError
from neur2sp_jax.cli import inputs
from neur2sp_jax.cli.outcome import Outcome, of_solution
from neur2sp_jax.deciding import baseline, evaluating, solving
from neur2sp_jax.embedding.surrogate.file import Surrogate, load_surrogate
from neur2sp_jax.fitting.fit import run_fit
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.problem import Misfit, TwoStageProblem
from neur2sp_jax.readers.builder.builds import building
from neur2sp_jax.readers.loading import read_decision
from neur2sp_jax.report.contents import history_notes
from neur2sp_jax.report.record import Invocation

CANDIDATES = 8
IMPROVE_SECONDS = 60.0

_log = logging.getLogger(__name__)


def run(values: FlagValues) -> Outcome:
    problem, workdir = inputs.locate(values)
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
    outcome = decide(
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
    data |= {key: fitted.get(key) for key in ("recourse_solves", "validation_mae")}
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
    priced = bool(values.verify or values.improve or values.certify)
    problem, workdir = inputs.locate(values) if priced else _locate_sparingly(values)
    surrogate = surrogate_for(values, workdir)
    asked = inputs.request(values, problem, priced=priced, fitted=surrogate is not None)
    limits = {"improve": values.improve or None, "time_limit": values.time_limit}
    return decide(values, asked, problem, workdir, surrogate, **limits)


def surrogate_for(values: FlagValues, workdir: Workdir) -> Surrogate | None:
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


def _locate_sparingly(values: FlagValues) -> tuple[TwoStageProblem, Workdir]:
    """Spare a builder most rows of its history, if a few give the problem that was fitted."""
    try:
        with building(sparingly=True):
            problem, workdir = inputs.locate(values)
        if not (problem.derivation and problem.derivation.audit):
            return problem, workdir
        if problem.known and problem.known.inputs:  # The fit does not vouch for a first stage.
            day = problem.given(values.known, *inputs.table_options(values))
            day.audit(day.test_set(1))
        surrogate = surrogate_for(values, workdir)
        if surrogate and surrogate.fingerprint == problem.recourse.fingerprint:
            return problem, workdir
    except InputError as error:
        if not any(isinstance(cause, Misfit) for cause in (error, error.__cause__)):
            raise
    return inputs.locate(values)


def decide(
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
    solution = solving.solve(asked.problem, surrogate, asked.scenarios, **settings)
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
    solution = evaluating.evaluate(asked.problem, x, asked.scenarios, **settings)
    return of_solution(solution, asked, values, workdir if values.workdir else None)


def extensive(values: FlagValues) -> Outcome:
    problem, workdir = inputs.locate(values)
    baseline.check_request(problem, values.scenarios)
    asked = inputs.request(values, problem)
    settings = inputs.settings(values, workdir, asked, ("time_limit", "gurobi_preset"))
    solution = baseline.extensive(asked.problem, asked.scenarios, **settings)
    return of_solution(solution, asked, values, workdir if values.workdir else None)
