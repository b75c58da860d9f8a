"""Show a problem's sizes, its random entries, and which convexity case applies."""

import numpy as np
from absl.flags import FlagValues

from neur2sp_jax.cli import flags, inputs
from neur2sp_jax.cli.outcome import Outcome
from neur2sp_jax.formats.scenario_table import write_scenario_table
from neur2sp_jax.loading import resolve_scenarios
from neur2sp_jax.problem.inspection import inspect_problem
from neur2sp_jax.report import text

FLAGS = (*flags.PROBLEM, *flags.SCENARIOS, "template")
_TEMPLATE_ROWS = 4


def run(values: FlagValues) -> Outcome:
    problem, _ = inputs.locate(values)
    data = inspect_problem(problem)
    if values.scenarios is None:
        scenarios = problem.sample(np.random.default_rng(0), _TEMPLATE_ROWS)
    else:
        scenarios, data["scenarios"] = resolve_scenarios(problem, values.scenarios, values.decimal)
        data["scenario_means"] = (scenarios.probabilities @ scenarios.values).tolist()
    if values.template:
        write_scenario_table(values.template, problem.scenario_names, scenarios)
        data["template"] = values.template
    return Outcome(data, text.facts(data))
