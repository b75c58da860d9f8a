"""`neur2sp inspect`."""

import numpy as np
from absl.flags import FlagValues

from neur2sp_jax.cli import inputs
from neur2sp_jax.cli.outcome import Outcome
from neur2sp_jax.problem.inspection import inspect_problem
from neur2sp_jax.readers.scenario_table import write_scenario_table
from neur2sp_jax.report import text
from neur2sp_jax.tables.output import check_table

_TEMPLATE_ROWS = 4


def run(values: FlagValues) -> Outcome:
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
    return Outcome(data, text.facts(data))
