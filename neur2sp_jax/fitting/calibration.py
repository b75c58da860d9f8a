"""The true costs of instant decisions on held-out scenario sets: to choose by, and to report.

A network's validation error says little about its decisions, because an optimiser seeks out the
places where it is wrong. So contenders are compared by what their decisions really cost. The
winner then decides further sets, and each of those decisions is set against a short search.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline, OutOfTime
from neur2sp_jax._base.errors import InputError, SolverError
from neur2sp_jax._base.progress import progress_bar
from neur2sp_jax.embedding.surrogate.file import Surrogate
from neur2sp_jax.embedding.surrogate.quality import Quality
from neur2sp_jax.exact.extensive.vss_evpi import mean_value_decision
from neur2sp_jax.exact.search import quick_search
from neur2sp_jax.fitting import provenance
from neur2sp_jax.fitting.sampling.descent import solve_cost
from neur2sp_jax.fitting.sampling.regions import ScenarioGroup, held_out_regions
from neur2sp_jax.fitting.sampling.searches import portable, priced, searched
from neur2sp_jax.minimise.decision import instant
from neur2sp_jax.problem import ScenarioSet, TwoStageProblem
from neur2sp_jax.recourse.evaluation import Evaluation, Evaluator
from neur2sp_jax.solvers import SolverOptions

if TYPE_CHECKING:
    from neur2sp_jax.fitting.job import Job

Answer = TypeVar("Answer")

_CHOICE_STREAM, _MEASURE_STREAM = 1001, 1005
_SETS, _SAMPLES_A_SET = (3, 8), 1000
_SIZES, _SAMPLES_A_SCENARIO = (8, 50), 100
_INTEGER_SIZE = 30  # At most, where each scenario is a MIP.
_SET_WORK, _DEAR_SIZE = 1000, 16  # Dear solves get smaller sets, down to this size.
_CHOSEN_BY = 0.35  # The share of the time left that choosing may take.
_GAP = 1e-3  # Good decisions differ by less than the gap that will do for a label.
_MEAN_VALUE_WORK = 0.3
_FURTHER = 2.0
_TIE = 1e-4  # A later contender must win by this share, so rounding never narrows the domain.


@dataclass(frozen=True, eq=False)
class _Trial:
    problem: TwoStageProblem
    scenarios: ScenarioSet
    surrogates: tuple[Surrogate, ...]
    options: SolverOptions
    effort: float
    deadline: Deadline

    @property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.problem, self.options, deadline=self.deadline)


@dataclass(frozen=True, eq=False)
class _Excesses:
    """What decisions cost over the best of them, which has this `scale` and `size`."""

    amounts: Array
    scale: float
    size: float

    @classmethod
    def of(cls, costs: list[Evaluation | None]) -> "_Excesses":
        best = min(filter(None, costs), key=lambda one: one.cost)
        amounts = [one.cost - best.cost if one else np.inf for one in costs]
        return cls(np.array(amounts), best.scale, best.size)


def calibrate(job: "Job", contenders: Sequence[Surrogate]) -> tuple[int, Quality]:
    """The position of the best of `contenders`, and how good its decisions are on other sets."""
    end, samples = job.schedule.at(1), job.recipe.samples
    count = int(np.clip(samples // _SAMPLES_A_SET, *_SETS))
    size = int(np.clip(samples // _SAMPLES_A_SCENARIO, *_SIZES))
    linear, cost = job.problem.recourse.continuous, solve_cost(job.problem.recourse)
    size = min(size, size if linear else _INTEGER_SIZE, max(_DEAR_SIZE, int(_SET_WORK / cost)))
    best = 0
    if len(contenders) > 1:
        regions = held_out_regions(
            job.problem, count + linear * count // 2, size, job.rng(_CHOICE_STREAM)
        )
        best = _chosen(job, contenders, regions, end.within(_CHOSEN_BY * end.left))
    regions = held_out_regions(job.problem, count, size, job.rng(_MEASURE_STREAM))
    trials = [_trial(job, region, [contenders[best]], end) for region in regions]
    measured = [shares[:2] for shares in _shares(_run(job, _measure, trials))]
    if end.passed:
        job.note_time_ran_out(job.head)
    hurried = provenance.was_cut_short(job.head)
    return best, Quality.of(np.reshape(measured, (-1, 2)), hurried)


def _chosen(
    job: "Job", contenders: Sequence[Surrogate], regions: list[ScenarioGroup], deadline: Deadline
) -> int:
    """Successive halving on the mean regret, over a quarter, a half and then all of the sets."""
    alive, regrets, done = np.arange(len(contenders)), np.zeros(len(contenders)), 0
    for end in np.maximum(np.array([1, 2, 4]) * len(regions) // 4, 2):
        surrogates = [contenders[index] for index in alive.tolist()]
        trials = [_trial(job, region, surrogates, deadline) for region in regions[done:end]]
        for shares in _shares(_run(job, _regrets, trials)):
            regrets[alive] += np.minimum(shares, 1)
        done, scores = end, regrets[alive] + _TIE * end * alive / len(contenders)
        alive = alive[np.argsort(scores, kind="stable")][: max(2, -(-len(alive) // 2))]
    if deadline.passed:
        job.note_time_ran_out(job.head)
    return int(alive[0])


def _trial(
    job: "Job", region: ScenarioGroup, surrogates: list[Surrogate], deadline: Deadline
) -> _Trial:
    options = job.evaluator.options
    if job.problem.recourse.continuous:  # Otherwise each true cost would take several times longer.
        options = replace(options, gap=min(options.gap, _GAP))
    effort = min(1.0, job.recipe.samples / (_SETS[1] * _SAMPLES_A_SET))
    problem = portable(region.problem, region.searched)
    return _Trial(problem, region.searched, tuple(surrogates), options, effort, deadline)


def _run(
    job: "Job", function: Callable[[_Trial], Answer | None], trials: list[_Trial]
) -> list[Answer | None]:
    found: dict[int, Answer | None] = {}
    deadline = trials[0].deadline if trials else Deadline()
    bar = progress_bar("Calibrating", len(trials), deadline=deadline)
    with bar as advance, contextlib.suppress(OutOfTime):
        deadline.check()
        for index, answer in job.evaluator.workers.map(function, trials, deadline):
            found[index] = answer
            advance(1)
    return [found.get(index) for index in range(len(trials))]


def _regrets(trial: _Trial) -> _Excesses | None:
    """Each surrogate's excess over the best of them. `None` if there is no best."""
    with contextlib.suppress(OutOfTime, InputError, SolverError):
        costs = _priced(trial, [_instant(trial, one) for one in trial.surrogates])
        if any(costs):
            return _Excesses.of(costs)
    return None


def _measure(trial: _Trial) -> _Excesses | None:
    """Those of the instant, the mean-value and other decisions. `None` if none could be priced."""
    with contextlib.suppress(OutOfTime, InputError, SolverError):
        brief = replace(trial.options, gap=_GAP, work_limit=_MEAN_VALUE_WORK)
        average = mean_value_decision(trial.problem, trial.scenarios, brief, trial.deadline)
        costs = _priced(trial, [_instant(trial, trial.surrogates[0]), average])
        known = list(filter(None, costs))
        found = searched(trial.evaluator, trial.scenarios, 0, trial.surrogates, known, trial.effort)
        best = [*found[0][:1], *_further(trial, found[0])]
        costs += _priced(trial, [x for x in best if all((x != one.x).any() for one in known)])
        if any(costs):
            return _Excesses.of(costs)
    return None


def _further(trial: _Trial, found: Array) -> Array:
    """A pool holds the ends of searches as short as the first, so only a longer one faults it."""
    if trial.surrogates[0].pool is None or not len(found):
        return found[:0]
    limits: dict[str, Any] = {"effort": _FURTHER * trial.effort, "deadline": trial.deadline}
    again = quick_search(
        trial.problem, trial.scenarios, trial.options, seed=1, start=found[0], **limits
    )
    return again.decisions[:1]


def _instant(trial: _Trial, surrogate: Surrogate) -> Array | None:
    return instant(trial.problem, surrogate, trial.scenarios, trial.options, trial.deadline).x


def _priced(trial: _Trial, decisions: list[Array | None]) -> list[Evaluation | None]:
    """Each true cost, or `None` where there is none. Equal decisions are priced once."""
    distinct = {x.tobytes(): x for x in decisions if x is not None}
    costs = {key: priced(trial.evaluator, x, trial.scenarios) for key, x in distinct.items()}
    return [None if x is None else costs[x.tobytes()] for x in decisions]


def _shares(sets: list[_Excesses | None]) -> list[Array]:
    """Excesses as shares. Where gains and costs nearly cancel, they are of a usual objective."""
    found = [one for one in sets if one is not None]
    usual = float(np.median([one.scale for one in found])) if found else 0.0
    return [one.amounts / max(one.scale, min(one.size, usual)) for one in found]
