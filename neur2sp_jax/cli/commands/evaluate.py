"""`neur2sp evaluate`."""

from absl.flags import FlagValues

from neur2sp_jax._base.errors import InputError
from neur2sp_jax.cli import inputs
from neur2sp_jax.cli.outcome import Outcome, of_solution
from neur2sp_jax.deciding.evaluating import evaluate
from neur2sp_jax.readers.decision_file import read_decision


def run(values: FlagValues) -> Outcome:
    problem, workdir = inputs.locate(values)
    if values.decision is None:
        raise InputError("Give the decision with --decision=FILE, as JSON or a name,value table.")
    x = read_decision(values.decision, problem.first.own_names, *inputs.table_options(values))
    asked = inputs.request(values, problem)
    settings = inputs.given(values, ("fresh", "vss", "replications", "time_limit", "seed"))
    settings |= inputs.exact_settings(values, workdir, asked)
    solution = evaluate(asked.problem, x, asked.scenarios, **settings)
    return of_solution(solution, asked, values, workdir if values.workdir else None)
