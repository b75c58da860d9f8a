"""The main job: fit a surrogate, then solve and check its best 8 decisions."""

import logging

from absl.flags import FlagValues

from neur2sp_jax.cli import flags, inputs
from neur2sp_jax.cli.commands import fit, solve
from neur2sp_jax.cli.outcome import Outcome
from neur2sp_jax.errors import RecourseError
from neur2sp_jax.fitting.fit import run_fit
from neur2sp_jax.loading import resolve_scenarios
from neur2sp_jax.report import text

FLAGS = (*fit.FLAGS, *flags.SCENARIOS, *flags.SOLVING)
CANDIDATES = 8

_log = logging.getLogger(__name__)


def run(values: FlagValues) -> Outcome:
    problem, workdir = inputs.locate(values)
    scenarios = resolve_scenarios(problem, values.scenarios, values.decimal)
    with inputs.job(values, problem, workdir) as job:
        try:
            surrogate = run_fit(job)
        except RecourseError as error:
            if not values.certify:
                raise
            _log.warning("%s Certifying goes on without a surrogate.", error)
            surrogate = None
        seconds = job.watch.read()["total"]
    limit = values.time_limit if values.certify else None
    data = dict(
        solve.decide(
            values, problem, workdir, surrogate, scenarios, verify=CANDIDATES, time_limit=limit
        ).data
    )
    data["seconds"] = {
        "fit": seconds,
        **data["seconds"],
        "total": seconds + data["seconds"]["total"],
    }
    for key in ("recourse_solves", "validation_mae"):
        data[key] = surrogate.info.get(key) if surrogate else None
    return Outcome(data, text.solution(data))
