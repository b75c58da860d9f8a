"""The true costs of instant decisions on held-out scenario sets: to choose by, and to report.

A network's validation error says little about its decisions, because an optimiser seeks out the
places where it is wrong. So contenders are compared by what their decisions really cost. The
winner then decides further sets, and each of those decisions is set against a short search.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline, OutOfTime
from neur2sp_jax._base.errors import InputError, SolverError
from neur2sp_jax._base.progress import progress_bar
from neur2sp_jax.embedding.formulations.aggregated import aggregates
from neur2sp_jax.embedding.surrogate.file import Surrogate
from neur2sp_jax.embedding.surrogate.quality import Quality
from neur2sp_jax.exact.extensive.vss_evpi import mean_value_decision
from neur2sp_jax.fitting import provenance
from neur2sp_jax.fitting.function.choosing import best_by_calls, checked_by_calls
from neur2sp_jax.fitting.job import Job
from neur2sp_jax.fitting.payoff import with_payoff
from neur2sp_jax.fitting.sampling.regions import day_region, held_out_regions
from neur2sp_jax.fitting.sampling.searches import PRECISE_GAP, ShortSearch
from neur2sp_jax.fitting.schedule import affordable_share, solve_cost
from neur2sp_jax.fitting.strategies import strategy_for
from neur2sp_jax.fitting.strategies.maxout import without_neurons
from neur2sp_jax.fitting.trained import Trained
from neur2sp_jax.minimise.decision import instant
from neur2sp_jax.minimise.effort import BRIEF, EXHAUSTIVE, RELAXED, THOROUGH, Effort, efforts_for
from neur2sp_jax.problem import NEUTRAL, TwoStageProblem
from neur2sp_jax.recourse.evaluation import Evaluation

_CHOICE_STREAM, _MEASURE_STREAM = 1001, 1005
_SETS, _SAMPLES_A_SET = (3, 8), 1000
_SIZES, _SAMPLES_A_SCENARIO = (8, 50), 100
_INTEGER_SIZE = 30  # At most, where each scenario is a MIP.
_SET_WORK, _COSTLY_SIZE = 1000, 16  # Costly solves get smaller sets, down to this size.
_CHOSEN_BY = 0.35  # The share of the time left that choosing may take.
_TIE = 1e-4  # A later contender must win by this share, so rounding never narrows the domain.
_LOW_CAUTION = 1  # Efforts are first compared under this domain, whose penalty lets a search move.
_LONGER_SEARCH = 0.01  # About the most that a minute's search adds to a short one, on our studies.
_NEURONS_MARGIN = 3e-4  # What trained neurons must save, as a share, to be kept.
_OF_TERMS, _OF_MEAN, _OF_LOSS = 0.01, 0.25, 0.1  # An objective is near zero below these shares.


@dataclass(frozen=True, eq=False)
class _Excesses:
    """What decisions cost over the best of them, which has this `scale` and `size`.

    A longer search might lower that best cost by the share `unproved`.
    """

    amounts: Array
    scale: float
    size: float
    unproved: float = 0.0

    @classmethod
    def of(cls, costs: list[Evaluation | None], bound: float = np.inf) -> "_Excesses":
        best = min(filter(None, costs), key=lambda one: one.cost)
        amounts = [one.cost - best.cost if one else np.inf for one in costs]
        unproved = float(np.clip((best.cost - bound) / best.scale, 0, _LONGER_SEARCH))
        return cls(np.array(amounts), best.scale, best.size, unproved)


def calibrated(job: Job, networks: Sequence[Trained]) -> tuple[Trained, Quality]:
    """The best of the `networks`, with or without neurons, under its best domain and effort.

    The best domain depends on the effort, and the other way round. So a first choice of the effort
    serves to choose the domain, under which the efforts are compared again.
    """
    matrices = job.problem.recourse.has_matrices  # Otherwise each true cost is a costly call.
    bare = [alone for one in networks for alone in without_neurons(one) if matrices]
    bounded = [strategy_for(job).bounded(one) for one in (*bare, *networks)]

    def best_of(contenders: list[Trained], margins: list[float], sets: int = 1) -> Trained:
        surrogates = [one.surrogate(job.problem) for one in contenders]
        return contenders[best_by_true_cost(job, surrogates, np.array(margins), sets)]

    def with_effort(pairs: list[tuple[Trained, Effort]], sets: int) -> Trained:
        trained = pairs[0][0]
        if not (matrices and trained.pool is not None and aggregates(trained.network)):
            return replace(trained, effort=THOROUGH.name)
        contenders = [replace(one, effort=effort.name) for one, effort in pairs]
        return best_of(contenders, [effort.margin for _, effort in pairs], sets)

    with job.stage("calibrate", job.head):
        efforts, domains = efforts_for(job.problem.first), bounded[len(bare)]
        pairs = [(domains[min(_LOW_CAUTION, len(domains) - 1)], one) for one in efforts]
        if BRIEF in efforts:  # A penalty hinders local search most, so it also gets the lowest.
            pairs.append((domains[-1], BRIEF))
        rough = with_effort(pairs, 1).effort
        in_turn = (one for alike in zip(*bounded, strict=True) for one in alike)
        contenders = [replace(one, effort=rough) for one in in_turn]
        best = best_of(contenders, [_NEURONS_MARGIN * one.neurons for one in contenders])
        pairs = [(best, one) for one in efforts if one is not THOROUGH or one.name == rough]
        best = with_effort(pairs, 2 if job.problem.recourse.continuous else 1)
        surrogate = best.surrogate(job.problem)
        timed = _trials(job, surrogate)[1 :: _SETS[0]] if matrices else []
        return best, with_payoff(job, measure(job, surrogate), timed)


def measure(job: Job, surrogate: Surrogate, days: Sequence[TwoStageProblem] = ()) -> Quality:
    """How good its decisions are on these `days`, or else on held-out sets."""
    if not job.problem.recourse.has_matrices:  # Its budget leaves no calls for a mean-value plan.
        costs = checked_by_calls(job, surrogate, days)
        found = _shares([_Excesses.of([own, None, best]) for own, best in costs if best])
        return Quality.of(np.reshape(found, (-1, 3))[:, :2], provenance.was_cut_short(job.head))
    trials, end = _trials(job, surrogate, days), job.schedule.at(1)
    sets, hurried = _run(job, _measure, trials, end), provenance.was_cut_short(job.head)
    measured = np.reshape([shares[:2] for shares in _shares(sets)], (-1, 2))
    return Quality.of(measured, hurried, np.array([one.unproved for one in sets]))


def _trials(
    job: Job, surrogate: Surrogate, days: Sequence[TwoStageProblem] = ()
) -> list[ShortSearch]:
    (count, size), rng, end = _count_and_size(job), job.rng(_MEASURE_STREAM), job.schedule.at(1)
    regions = [day_region(day, NEUTRAL, size, rng) for day in days]
    regions = regions or held_out_regions(job.problem, count, size, rng, job.recent)
    effort = min(affordable_share(job.problem), job.recipe.samples / (_SETS[1] * _SAMPLES_A_SET))
    return [replace(ShortSearch.of(job, r, [surrogate], end), effort=effort) for r in regions]


def best_by_true_cost(
    job: Job, contenders: Sequence[Surrogate], margins: Array | None = None, sets: int = 1
) -> int:
    """Successive halving on the mean regret, over a quarter, a half and then all of the sets.

    Each contender's `margins` count against it, and the first wins a tie. Without time to compare,
    the first with the highest margin wins, as it forgoes nothing. `sets` multiplies their number.
    """
    if len(contenders) == 1:
        return 0
    if not job.problem.recourse.has_matrices:
        return best_by_calls(job, contenders)
    (count, size), limit = _count_and_size(job), job.schedule.at(1)
    count += job.problem.recourse.continuous * count // 2
    regions = held_out_regions(job.problem, sets * count, size, job.rng(_CHOICE_STREAM), job.recent)
    deadline = limit.within(_CHOSEN_BY * limit.left)
    alive, regrets, done = np.arange(len(contenders)), np.zeros(len(contenders)), 0
    margins, compared = np.zeros(len(alive)) if margins is None else margins, False
    handicaps = margins + _TIE * alive / len(alive)
    for end in np.maximum(np.array([1, 2, 4]) * len(regions) // 4, 2):
        surrogates = [contenders[index] for index in alive.tolist()]
        trials = [ShortSearch.of(job, region, surrogates, deadline) for region in regions[done:end]]
        for shares in _shares(_run(job, _regrets, trials, deadline)):
            regrets[alive] += np.minimum(shares, 1)
            compared = True
        done, scores = end, regrets[alive] + end * handicaps[alive]
        alive = alive[np.argsort(scores, kind="stable")][: max(2, -(-len(alive) // 2))]
    return int(alive[0] if compared else margins.argmax())


def _count_and_size(job: Job) -> tuple[int, int]:
    """How many held-out sets the budget allows, and how many scenarios each has."""
    samples, recourse = job.recipe.samples, job.problem.recourse
    size = int(np.clip(samples // _SAMPLES_A_SCENARIO, *_SIZES))
    size = min(size, max(_COSTLY_SIZE, int(_SET_WORK / solve_cost(recourse))))
    count = int(np.clip(affordable_share(job.problem) * samples // _SAMPLES_A_SET, *_SETS))
    return count, size if recourse.continuous else min(size, _INTEGER_SIZE)


def _run(
    job: Job,
    compare: Callable[[ShortSearch], _Excesses | None],
    trials: list[ShortSearch],
    end: Deadline,
) -> list[_Excesses]:
    """The results of the trials that give one by the `end`, in order."""
    found: dict[int, _Excesses | None] = {}
    with progress_bar("Calibrating", len(trials), deadline=end) as advance:
        with contextlib.suppress(OutOfTime):
            end.check()
            for index, answer in job.evaluator.workers.map(compare, trials, end):
                found[index] = answer
                advance(1)
        if end.passed:
            job.note_time_ran_out(job.head)
    return [one for _, one in sorted(found.items()) if one]


def _regrets(trial: ShortSearch) -> _Excesses | None:
    """Each surrogate's excess over the best of them. `None` if there is no best."""
    with contextlib.suppress(OutOfTime, InputError, SolverError):
        rest = trial.scenarios, trial.options, trial.deadline  # Only one model is held at a time.
        costs = trial.evaluated([instant(trial.problem, one, *rest).x for one in trial.guides])
        if any(costs):
            return _Excesses.of(costs)
    return None


def _measure(trial: ShortSearch) -> _Excesses | None:
    """Those of the instant, the mean-value and other decisions. `None` if none has a true cost."""
    trial = replace(trial)  # The models that this copy caches are freed with it.
    with contextlib.suppress(OutOfTime, InputError, SolverError):
        brief = replace(trial.options, gap=PRECISE_GAP, work_limit=0.3)
        average = mean_value_decision(trial.problem, trial.scenarios, brief, trial.deadline)
        asked = trial.problem, trial.guides[0], trial.scenarios, trial.options, trial.deadline
        own = trial.proposals[0]
        rival = EXHAUSTIVE if affordable_share(trial.problem) == 1 else RELAXED
        longer = instant(*asked, effort=rival) if len(own.pool) else own
        costs = trial.evaluated([own.x, average, longer.x])
        known = list(filter(None, costs))
        found = trial.run(known)[0]
        best, bound = list(found[:1]), np.inf
        # A pool holds the ends of searches as short as that, so only a longer one faults it.
        if trial.guides[0].pool is not None and best:
            deeper = trial.by_cuts(best[0], 2 * trial.effort, seed=1)
            best, bound = [*best, *deeper.decisions[:1]], deeper.bound
        costs += trial.evaluated(best)
        if any(costs):
            return _Excesses.of(costs, bound)
    return None


def _shares(sets: list[_Excesses]) -> list[Array]:
    """Excesses as shares of each set's best objective, unless that is near zero.

    If its gains and costs cancel, they are of the median objective, or of a part of those terms.
    If it is far below the other sets', or below the first decision's mean loss, they are of a part
    of that. If the best decisions cost nothing in any set, they are of the worst decisions' loss.
    """
    if not sets:
        return []
    scales, sizes = np.array([(one.scale, one.size) for one in sets]).T
    losses = np.nan_to_num([one.amounts[0] for one in sets], posinf=0)
    least = max(_OF_MEAN * scales.mean(), _OF_LOSS * losses.mean())
    if not sizes.any():
        least = np.mean([one.amounts[np.isfinite(one.amounts)].max() for one in sets])
    usual = np.clip(np.median(scales), _OF_TERMS * sizes, sizes)
    return [one.amounts / max(one.scale, u, least) for one, u in zip(sets, usual, strict=True)]
