"""Whether a fit paid: instant decisions are timed against a search that needs no fit."""

import contextlib
import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from neur2sp_jax._base.clock import OutOfTime
from neur2sp_jax._base.errors import InputError, SolverError
from neur2sp_jax.embedding.surrogate.quality import Quality
from neur2sp_jax.exact.extensive.vss_evpi import mean_value_decision
from neur2sp_jax.exact.scheduler import Goal
from neur2sp_jax.exact.timed_search import search
from neur2sp_jax.fitting.job import Job
from neur2sp_jax.fitting.sampling.searches import ShortSearch

_TIE = 2e-4  # A cost this near to the instant decision's matches it.
_PATIENCE, _LEAST_SECONDS, _MOST_SECONDS = 0.02, 0.2, 10.0  # A share of the fit's time, clipped.
_MEAN_VALUE_WORK = 0.3


def with_payoff(job: Job, quality: Quality, trials: Sequence[ShortSearch]) -> Quality:
    """With the `lead` of the median trial. Unlike the rest of a fit, it depends on the machine."""
    spent = job.ledger.with_earlier(job.watch.read())["total"]
    races: list[tuple[float, float, bool]] = []
    for trial in trials:
        with contextlib.suppress(OutOfTime, InputError, SolverError):
            patience = float(np.clip(_PATIENCE * spent, _LEAST_SECONDS, _MOST_SECONDS))
            races += filter(None, [_race(job, replace(trial), patience)])
        if 2 * sum(not matched for *_, matched in races) > len(trials):
            break  # The median search has run out of time, whatever the others do.
    if not races:
        return quality
    races.sort(key=lambda race: race[1] / race[0])
    instant, rival, matched = races[(len(races) - 1) // 2]
    spent = job.ledger.with_earlier(job.watch.read())["total"]
    return replace(
        quality,
        lead=float(f"{rival / instant:.2g}"),
        lead_at_least=not matched,
        search_seconds=rival,
        pays_after=math.ceil(spent / (rival - instant)) if rival > instant else None,
    )


def _race(job: Job, trial: ShortSearch, patience: float) -> tuple[float, float, bool] | None:
    """The seconds of the instant decision and of its quickest rival, and if that matched it."""
    alone = replace(job.evaluator, problem=trial.problem, options=trial.options, folder=None)
    alone, scenarios = replace(alone, deadline=trial.deadline), trial.scenarios
    started = time.perf_counter()
    x = trial.proposals[0].x
    instant = time.perf_counter() - started
    if x is None:
        return None
    own = alone.evaluate(x, scenarios)
    target = own.cost + _TIE * own.scale
    patience = max(patience, time.perf_counter() - started)  # A search needs one true cost.
    if trial.deadline.left < patience:
        return None
    started, brief = time.perf_counter(), replace(trial.options, work_limit=_MEAN_VALUE_WORK)
    average = mean_value_decision(trial.problem, scenarios, brief, trial.deadline)
    seconds = time.perf_counter() - started
    with contextlib.suppress(InputError):  # It may have no recourse.
        if average is not None and alone.evaluate(average, scenarios).cost <= target:
            return instant, seconds, True
    goal = Goal(trial.deadline.within(patience), target=target)
    found = search(alone, scenarios, [], [goal], seed=0)
    if found.status == "interrupted":
        raise KeyboardInterrupt
    matches = [step.seconds for step in found.history if step.cost <= target]
    return instant, min(matches, default=patience), bool(matches)
