"""A fit that keeps up with its history: check the surrogate on the new days, and go on if it fails.

A label is the true cost of one decision in one scenario, so it holds whatever the history. Each
refit works in a new folder, and the old surrogate is replaced only once the new one is finished.
"""

import base64
import logging
import shutil
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array, digest
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import plain
from neur2sp_jax.cost_to_go.rivals import excess_over_rivals
from neur2sp_jax.embedding.surrogate.file import Surrogate
from neur2sp_jax.embedding.surrogate.quality import POOR, FitWarning, Quality, limits_of
from neur2sp_jax.fitting import provenance
from neur2sp_jax.fitting.calibration import measure
from neur2sp_jax.fitting.job import Job
from neur2sp_jax.fitting.labels.dataset import Dataset
from neur2sp_jax.fitting.labels.labelling import label, read_samples
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.problem.history import history_of, history_record

_FEWEST_DAYS, _MOST_DAYS = 3, 8  # On which a surrogate is checked.
_TOLERANCE, _GROWTH = 0.01, 1.5  # The excess may rise by the first, or by the second as a factor.
_COMPARED_ROWS = 2000  # As many as `history_record` keeps from the end of a history.
_KEPT_REFITS = 3  # Together they hold more labels than a refit takes over.
_INHERITED_BY = 0.1  # The share of a time limit in which an unfinished fit's labels are completed.

_log = logging.getLogger(__name__)


def is_due(job: Job, old: Surrogate | None, outgrown: bool) -> bool:
    """Whether `old` is for another history. It is `outgrown` if the first labels are."""
    last = old.info.get("refit") if old else None
    return last["identity"] != _identity(job) if last else outgrown


def is_confirmed(job: Job, surrogate: Surrogate) -> bool:
    """Whether a fit that recorded little about its problem suits this one. If not, it warns.

    It decides the days again on which it was calibrated.
    """
    excess = _mean(measure(_next(job), surrogate))
    if failed := excess is not None and excess > _tolerated(surrogate):
        text = (
            f"The fit in {job.head} now decides worse than when it was made: {_said(excess)}. Its "
            "release did not record `known` or each day's model, so those may have changed. Fit "
            "again in a new `workdir`."
        )
        warnings.warn(text, FitWarning, stacklevel=4)
    return excess is not None and not failed


def kept_up(
    job: Job, old: Surrogate | None, fitted: Callable[[Job], Surrogate]
) -> tuple[Surrogate, dict[str, Any]]:
    """The surrogate for the job's history, and its record. `fitted` runs an ordinary fit."""
    again, days = _next(job), _new_days(job, old)
    before = _excess(again, old, days) if old else None
    fault = _fault(job, old, days, before) if old else "The earlier fit had not finished"
    found: dict[str, Any] = {"action": "reused", "new_days": len(days), "kept_labels": 0}
    found |= {"excess": before, "excess_before": before, "identity": _identity(job)}
    found["baseline"] = old and old.info.get("refit", {}).get("baseline")
    chosen, source = old, job.head
    note = f"Reused the surrogate, which decides as well as it did: {_said(before)}."
    if fault:
        _log.info("%s. The fit goes on.", fault)
        new, labels = _went_on(
            job, replace(again, recent=len(days) or _FEWEST_DAYS), old is None, fitted
        )
        after = _excess(again, new, days)
        note = f"{fault}. A new fit did no better, so the old surrogate is reused."
        if before is None or (after is not None and after <= before + _TOLERANCE):
            chosen, source = new, again.head
            found |= {"action": "continued", "kept_labels": labels}
            found["excess"] = found["baseline"] = after
            how = f"from {labels:,} earlier labels" if labels else "with new labels"
            note = f"{fault}. The fit went on {how}, and now {_said(after)}."
    poor = found["excess"] is None or found["excess"] > POOR
    _log.log(logging.WARNING if poor else logging.INFO, "%s", note)
    assert chosen is not None
    added, first = {"refit": plain(found | {"note": note})}, job.problem.first
    added["rounded_fingerprint"] = job.identity["rounded_recourse"]  # An older fit lacks it.
    if chosen.first_cost is not None:  # The usual first stage follows the history.
        chosen = replace(chosen, first_cost=job.problem.first_cost, first_limits=limits_of(first))
    record = Workdir(source).read("fit") or {}
    return replace(chosen, info={**chosen.info, **added}), record | added


def _went_on(
    job: Job, again: Job, in_full: bool, fitted: Callable[[Job], Surrogate]
) -> tuple[Surrogate, int]:
    """A new surrogate, and how many labels it took over. It has one later round, or else all."""
    left = job.recipe.time_limit and max(job.schedule.at(1).left, 0)
    schedule = replace(job.recipe.schedule(job.problem, job.memory_gb), time_limit=left)
    schedule = schedule if in_full else replace(schedule, rounds=min(schedule.rounds, 1))
    again.remember()
    for number in _numbers(job)[: -1 - _KEPT_REFITS]:
        shutil.rmtree(Workdir(job.workdir.root, number).head(job.recipe))
    again = replace(again, schedule=schedule, inherited=_inherited(job, again))
    return fitted(again), sum(len(part.samples) for part in again.inherited)


def _identity(job: Job) -> str:
    return digest(list(repr(sorted(job.identity.items())).encode()))


def _numbers(job: Job) -> list[int]:
    """Those of the refits so far, in order."""
    return sorted(int(path.name[len("refit-") :]) for path in job.head.glob("refit-*[0-9]"))


def _next(job: Job) -> Job:
    """The job of a new refit, or of the last one if that was for this history."""
    last = max(_numbers(job), default=1)
    stored = provenance.pinned(Workdir(job.workdir.root, last).data(job.recipe))
    number = last + bool(provenance.in_words(stored, job.data_settings))
    return replace(job, workdir=Workdir(job.workdir.root, number))


def _new_days(job: Job, old: Surrogate | None) -> Array:
    """The rows of the history that `old` was not fitted on. None, if it has no record of them."""
    own, history = history_record(job.problem), history_of(job.problem)
    fitted = old.info.get("history") if old else None
    if not (own and fitted and history):
        return np.zeros(0, int)
    now, then = (np.frombuffer(base64.b64decode(one["rows"]), "<u4") for one in (own, fitted))
    new = ~np.isin(now, then)
    new[len(then) :] |= np.array_equal(now[: len(then)], then)  # A new day may repeat an old one.
    shorter = len(now) < len(then) and np.array_equal(now, then[: len(now)])
    ends = own["last_date"], fitted["last_date"]
    if ends[0] < ends[1] if all(ends) else shorter:
        raise InputError(
            f"{job.head} was fitted on later days than this history has, so it would see ahead. "
            "Give the whole history, or choose another `workdir`."
        )
    new = new[-_COMPARED_ROWS:]
    return len(history) - len(new) + np.flatnonzero(new)


def _excess(job: Job, surrogate: Surrogate, days: Array) -> float | None:
    """How much worse than the best found it decides: on `days`, or else on the last few.

    Without known values all days are alike, and it decides for the whole history. The excess is
    infinite if a decision has no recourse, and `None` if nothing could be measured.
    """
    problem, known = job.problem, job.problem.known
    with job.watch("check"):
        if problem.state:
            limits = job.evaluator.options.solver, job.evaluator.workers, job.schedule.at(1)
            return excess_over_rivals(problem, surrogate, job.rng(0), *limits)
        problems = [problem] * _FEWEST_DAYS
        if known is not None:
            days = days if len(days) else np.arange(len(known.history))[-_FEWEST_DAYS:]
            days = days[np.linspace(0, len(days) - 1, min(len(days), _MOST_DAYS)).astype(int)]
            problems = [problem.on_day(known.conditional.features[d], d) for d in days.tolist()]
        return _mean(measure(job, surrogate, problems))


def _mean(quality: Quality) -> float | None:
    excess = quality.expected_excess
    return np.inf if quality.failed_sets else excess["mean"] if excess else None


def _fault(job: Job, old: Surrogate, days: Array, excess: float | None) -> str | None:
    """Why the surrogate will not do for the new history, if it will not."""
    if excess is None or excess > _tolerated(old):
        return f"On the new history, {_said(excess)}"
    history, seen = history_of(job.problem), old.scenario_range
    rows = history and len(days) and job.problem.read(history.take(days))
    if rows and seen and seen.complaint(rows, old.scenario_names):
        return "The new days lie outside the range that the surrogate was trained on"
    return None


def _tolerated(surrogate: Surrogate) -> float:
    """The excess that is no worse than when it was new: on held-out sets, or in its first check."""
    held_out, last = (surrogate.info.get(key) or {} for key in ("expected_excess", "refit"))
    usual = max(held_out.get("mean", 0), last.get("baseline") or 0)
    return float(max(usual + _TOLERANCE, _GROWTH * usual, held_out.get("worst", 0)))


def _said(excess: float | None) -> str:
    if excess is None or excess == np.inf:
        return "a decision had no recourse" if excess else "its decisions could not be checked"
    return f"its decisions are {excess:.1%} from the best found"


def _inherited(job: Job, again: Job) -> tuple[Dataset, ...]:
    """The latest rounds of the fits before `again`, until they have a whole fit's labels."""
    folders, found = [], list[Dataset]()
    for number in (0, *(n for n in _numbers(job) if n < again.workdir.refit)):
        place = Workdir(job.workdir.root, number)
        folders += [place.data(job.recipe), *sorted(place.head(job.recipe).glob("round-*/data"))]
    relaxed, end = bool(job.recipe.single and job.recipe.searches), job.schedule.at(_INHERITED_BY)
    for folder in reversed(folders):
        wanted = sum(len(part.samples) for part in found) < job.recipe.samples
        if wanted and (path := folder / "samples.npz").exists():
            kept = label(job.evaluator, read_samples(path), folder, None, end, end, relaxed)
            found += [kept] if kept else []
    return tuple(found[::-1])
