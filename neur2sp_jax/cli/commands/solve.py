"""`neur2sp solve`."""

import dataclasses
import logging
from typing import Any

from absl.flags import FlagValues

from neur2sp_jax._base.errors import InputError
from neur2sp_jax.cli import inputs
from neur2sp_jax.cli.outcome import Outcome, of_solution
from neur2sp_jax.deciding.solving import solve
from neur2sp_jax.embedding.surrogate.file import Surrogate, load_surrogate
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.problem import Misfit, TwoStageProblem
from neur2sp_jax.readers.builder.builds import building
from neur2sp_jax.report.contents import history_notes
from neur2sp_jax.report.record import Invocation

_log = logging.getLogger(__name__)


def run(values: FlagValues) -> Outcome:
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
    settings = (
        defaults | inputs.given(values, names) | inputs.exact_settings(values, workdir, asked)
    )
    solution = solve(asked.problem, surrogate, asked.scenarios, **settings)
    if surrogate is not None and not values.surrogate:
        notes = solution.notes + history_notes(workdir, problem)
        solution = dataclasses.replace(solution, notes=notes)
    return of_solution(solution, asked, values, workdir if settings["workdir"] else None)
