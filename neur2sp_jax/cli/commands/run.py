"""`neur2sp run`."""

import dataclasses
import logging

from absl.flags import FlagValues

from neur2sp_jax._base.clock import require_seconds
from neur2sp_jax._base.errors import InputError, RecourseError
from neur2sp_jax.cli import inputs
from neur2sp_jax.cli.commands import solve
from neur2sp_jax.cli.outcome import Outcome
from neur2sp_jax.fitting.fit import run_fit
from neur2sp_jax.report import text

CANDIDATES = 8
IMPROVE_SECONDS = 60.0

_log = logging.getLogger(__name__)


def run(values: FlagValues) -> Outcome:
    problem, workdir = inputs.locate(values)
    asked, improve = inputs.request(values, problem, fitted=True), _search_seconds(values)
    with inputs.job(values, problem, workdir) as job:
        if not (job.recipe.single or asked.risk.neutral):
            raise InputError(
                f"The recipe {job.recipe.name} predicts only a set's mean cost, and CVaR needs "
                "each scenario's. Use --recipe=fast, or `solve --improve=SECONDS` with no fit."
            )
        try:
            surrogate = run_fit(job)
        except RecourseError as error:
            if not (improve or values.certify):
                raise
            _log.warning("%s The search goes on without a surrogate.", error)
            surrogate = None
        seconds = job.watch.read()["total"]
    outcome = solve.decide(
        *(values, asked, problem, workdir, surrogate),
        verify=CANDIDATES if surrogate else 0,
        improve=improve or None,
        patient=values.improve is not None,
        time_limit=values.time_limit if values.certify else None,
    )
    data = dict(outcome.data)
    data["seconds"] = {
        "fit": seconds,
        **data["seconds"],
        "total": seconds + data["seconds"]["total"],
    }
    if surrogate is None:
        data["notes"] = [
            *data["notes"],
            "No surrogate was fitted: some decisions have no recourse.",
        ]
    for key in ("recourse_solves", "validation_mae"):
        data[key] = surrogate.info.get(key) if surrogate else None
    return dataclasses.replace(outcome, data=data, text=text.solution(data))


def _search_seconds(values: FlagValues) -> float:
    """As asked. Else a default, unless certifying, which improves the decision on its way."""
    require_seconds(values.improve, "improve")
    if values.improve is not None:
        return float(values.improve)
    if values.certify:
        return 0.0
    return IMPROVE_SECONDS if values.time_limit is None else min(IMPROVE_SECONDS, values.time_limit)
