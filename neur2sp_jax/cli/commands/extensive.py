"""`neur2sp extensive`."""

from absl.flags import FlagValues

from neur2sp_jax.cli import inputs
from neur2sp_jax.cli.outcome import Outcome, of_solution
from neur2sp_jax.deciding.baseline import check_request, extensive


def run(values: FlagValues) -> Outcome:
    problem, workdir = inputs.locate(values)
    check_request(problem, values.scenarios)
    asked = inputs.request(values, problem)
    settings = inputs.given(values, ("time_limit", "gurobi_preset"))
    settings |= inputs.exact_settings(values, workdir, asked)
    solution = extensive(asked.problem, asked.scenarios, **settings)
    return of_solution(solution, asked, values, workdir if values.workdir else None)
