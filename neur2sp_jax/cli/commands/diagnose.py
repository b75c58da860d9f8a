"""`neur2sp diagnose`."""

import dataclasses

from absl.flags import FlagValues

from neur2sp_jax.cli import inputs
from neur2sp_jax.cli.outcome import Outcome
from neur2sp_jax.cli.spelling import with_flags
from neur2sp_jax.fitting.diagnosis import diagnose
from neur2sp_jax.report import text


def run(values: FlagValues) -> Outcome:
    problem, _ = inputs.locate(values)
    scenarios, _ = inputs.scenarios(values, problem)
    settings = inputs.given(values, ("samples", "seed", "time_limit", "solver"))
    data = dataclasses.asdict(
        diagnose(problem, scenarios, workers=inputs.workers(values), **settings)
    )
    return Outcome(data, text.facts(with_flags(data)))
