"""Find a decision for a scenario set with a fitted surrogate."""

import logging
from typing import Any

from absl.flags import FlagValues

from neur2sp_jax.cli import flags, inputs
from neur2sp_jax.cli.outcome import Outcome, of_solution
from neur2sp_jax.deciding.solving import solve
from neur2sp_jax.embedding.surrogate import Surrogate, load_surrogate
from neur2sp_jax.errors import InputError
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.loading import resolve_scenarios
from neur2sp_jax.problem import ScenarioSet, TwoStageProblem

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
    scenarios = resolve_scenarios(problem, values.scenarios, values.decimal)
    surrogate = None
    if values.surrogate or workdir.surrogate.exists():
        surrogate = load_surrogate(values.surrogate or workdir.surrogate)
    elif values.certify:
        _log.info("There is no %s, so certifying starts without one.", workdir.surrogate)
    else:
        raise InputError(f"There is no {workdir.surrogate}. Run `neur2sp fit` first.")
    return decide(values, problem, workdir, surrogate, scenarios, time_limit=values.time_limit)


def decide(
    values: FlagValues,
    problem: TwoStageProblem,
    workdir: Workdir,
    surrogate: Surrogate | None,
    scenarios: tuple[ScenarioSet, str],
    **defaults: Any,
) -> Outcome:
    """Solve, and keep the result in the work directory for `report`."""
    names = ("verify", "certify", "domain", "pieces", "gurobi_preset", "seed")
    settings = defaults | inputs.given(values, names) | inputs.exact_settings(values, workdir)
    solution = solve(problem, surrogate, scenarios[0], **settings)
    if settings["workdir"] is not None:
        try:
            workdir.write(
                "solution", solution.to_dict(per_scenario=True) | {"scenarios": scenarios[1]}
            )
        except InputError as error:
            _log.warning("%s The result is only printed.", error)
    return of_solution(solution, scenarios[1])
