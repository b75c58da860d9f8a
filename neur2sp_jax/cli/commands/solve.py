"""Find a decision for a scenario set, with a fitted surrogate, by search, or with both."""

import dataclasses
import logging
from typing import Any

from absl.flags import FlagValues

from neur2sp_jax.cli import flags, inputs
from neur2sp_jax.cli.outcome import Outcome, of_solution
from neur2sp_jax.deciding.solving import solve
from neur2sp_jax.embedding.surrogate import Surrogate, load_surrogate
from neur2sp_jax.errors import InputError
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.report.contents import history_notes
from neur2sp_jax.report.record import Request

FLAGS = (
    *flags.PROBLEM,
    "surrogate",
    *flags.SCENARIOS,
    *flags.SOLVING,
    "time_limit",
    "seed",
    *flags.COMPUTE,
)

_log = logging.getLogger(__name__)


def run(values: FlagValues) -> Outcome:
    problem, workdir = inputs.locate(values)
    asked, surrogate = inputs.request(values, problem), None
    if values.surrogate or workdir.surrogate.exists():
        surrogate = load_surrogate(values.surrogate or workdir.surrogate)
    elif values.certify or values.improve:
        _log.info("There is no %s, so the search starts without one.", workdir.surrogate)
    else:
        raise InputError(
            f"There is no {workdir.surrogate}. Run `neur2sp fit` first, or search without one: "
            "--improve=SECONDS."
        )
    limits = {"improve": values.improve or None, "time_limit": values.time_limit}
    return decide(values, asked, workdir, surrogate, **limits)


def decide(
    values: FlagValues,
    asked: Request,
    workdir: Workdir,
    surrogate: Surrogate | None,
    **defaults: Any,
) -> Outcome:
    """Solve, and keep the result in the work directory if there is one."""
    names = ("verify", "certify", "domain", "pieces", "gurobi_preset", "seed")
    settings = (
        defaults | inputs.given(values, names) | inputs.exact_settings(values, workdir, asked)
    )
    solution = solve(asked.problem, surrogate, asked.scenarios, **settings)
    if surrogate is not None and not values.surrogate:
        notes = solution.notes + history_notes(workdir, asked.problem)
        solution = dataclasses.replace(solution, notes=notes)
    return of_solution(solution, asked, values, workdir if settings["workdir"] else None)
