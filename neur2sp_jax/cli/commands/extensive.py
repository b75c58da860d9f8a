"""Solve the extensive form, the baseline."""

from absl.flags import FlagValues

from neur2sp_jax.cli import flags, inputs
from neur2sp_jax.cli.outcome import Outcome, of_solution
from neur2sp_jax.deciding.baseline import check_request, extensive
from neur2sp_jax.loading import resolve_scenarios

FLAGS = (
    *flags.PROBLEM,
    *flags.SCENARIOS,
    "time_limit",
    "gurobi_preset",
    "work_limit",
    "output",
    *flags.COMPUTE,
)


def run(values: FlagValues) -> Outcome:
    problem, workdir = inputs.locate(values)
    check_request(problem, values.scenarios)
    scenarios, description = resolve_scenarios(problem, values.scenarios, values.decimal)
    settings = inputs.given(values, ("time_limit", "gurobi_preset"))
    solution = extensive(problem, scenarios, **settings, **inputs.exact_settings(values, workdir))
    return of_solution(solution, description)
