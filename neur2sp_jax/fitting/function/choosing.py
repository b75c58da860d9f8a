"""Calibration for a recourse without matrices, within the calls that the rounds have left."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline, OutOfTime
from neur2sp_jax.embedding.surrogate.file import Surrogate
from neur2sp_jax.exact.direct_search import DirectSearch
from neur2sp_jax.fitting.job import Job
from neur2sp_jax.fitting.sampling.regions import day_region, held_out_regions
from neur2sp_jax.minimise.decision import decide
from neur2sp_jax.minimise.model import SURROGATE_GAP
from neur2sp_jax.problem import NEUTRAL, CVaR, ScenarioSet, TwoStageProblem
from neur2sp_jax.recourse.evaluation import Evaluation
from neur2sp_jax.recourse.function.caller import repeats
from neur2sp_jax.solvers import SolverOptions

_CHOICE_STREAM, _MEASURE_STREAM = 1001, 1005
_CHOICE_SHARE = 0.2  # Of the calls that are left. A fit that time cuts short chooses twice.
_SETS, _EVALUATIONS, _SET_SIZES = 3, 10, (16, 100)  # A search affords so many true costs.
_WORK = 2.0


def decided(
    job: Job,
    surrogate: Surrogate,
    problem: TwoStageProblem,
    scenarios: ScenarioSet,
    risk: CVaR,
    deadline: Deadline,
) -> Array | None:
    """The decision that `solve` would give, if there is one."""
    deadline.check()
    options = SolverOptions(job.evaluator.options.solver, SURROGATE_GAP, _WORK)
    return decide(problem, surrogate, scenarios, options, risk=risk, deadline=deadline).x


def best_by_calls(job: Job, contenders: Sequence[Surrogate]) -> int:
    """The contender whose decisions cost least on common scenarios.

    The first keeps its place unless another beats it by more than the standard error.
    """
    size = int(_CHOICE_SHARE * _calls_left(job)) // (_SETS * len(contenders))
    if len(contenders) == 1 or not size:
        return 0
    rng, deadline, totals = job.rng(_CHOICE_STREAM), job.schedule.at(0.9), []
    with contextlib.suppress(OutOfTime):
        for region in held_out_regions(job.problem, _SETS, 1, rng):
            asked = region.problem, ScenarioSet(region.values[:400]), NEUTRAL, deadline
            found = [decided(job, one, *asked) for one in contenders]
            points = np.array([x for x in found if x is not None]).reshape(
                -1, job.problem.first.size
            )
            batch = replace(job.evaluator, deadline=deadline).batch(points, region.draw(rng, size))
            later = job.evaluator.workers.solve(batch).values.reshape(-1, size)
            deadline.check()
            totals.append(np.full((len(found), size), np.nan))
            totals[-1][[x is not None for x in found]] = (
                region.problem.first_stage_cost(points)[:, None] + later
            )
    table = np.hstack([np.zeros((len(contenders), 0)), *totals])
    failures = np.isnan(table).sum(axis=1)
    excess = (table - table[0])[:, ~np.isnan(table).any(axis=0)]
    if excess.shape[1] < 2:
        return int(failures.argmin())
    doubt = excess.std(axis=1, ddof=1) / np.sqrt(excess.shape[1])
    return int(np.lexsort((excess.mean(axis=1) + doubt, failures))[0])


def checked_by_calls(
    job: Job, surrogate: Surrogate, days: Sequence[TwoStageProblem]
) -> list[list[Evaluation | None]]:
    """For each day or held-out set, the true cost of the instant decision and of a search's."""
    rng, end = job.rng(_MEASURE_STREAM), job.schedule.at(1)
    calls = int((1 - 2 * _CHOICE_SHARE) * _calls_left(job))
    count = len(days) or int(np.clip(calls // (_EVALUATIONS * _SET_SIZES[0]), 1, _SETS))
    calls //= count  # A few real searches say more than many that cannot take a step.
    size, found = (
        int(np.clip(calls // _EVALUATIONS, min(calls // 3, _SET_SIZES[0]), _SET_SIZES[1])),
        [],
    )
    if not size:
        return []
    regions = [day_region(day, NEUTRAL, size, rng) for day in days]
    with contextlib.suppress(OutOfTime):
        for region in regions or held_out_regions(job.problem, count, size, rng):
            x = decided(job, surrogate, region.problem, region.searched, NEUTRAL, end)
            evaluator = replace(job.evaluator, problem=region.problem, deadline=end)
            search = DirectSearch(evaluator, region.searched, job.recipe.seed, calls)
            path = list(search.run([] if x is None else [x], patient=False))
            own = path[0] if path and x is not None and np.array_equal(path[0].x, x) else None
            found.append([own, path[-1] if path else None])
    if end.passed:
        job.note_time_ran_out(job.head)
    return found


def _calls_left(job: Job) -> int:
    schedule, samples = job.schedule, job.recipe.samples
    labels = job.first_round_size + schedule.rounds * int(schedule.later * samples)
    return max(0, samples - labels - repeats(samples))
