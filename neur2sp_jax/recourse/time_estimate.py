"""How long a true cost takes, so that time can be kept for it."""

import logging
import time
from dataclasses import replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax.problem import ScenarioSet
from neur2sp_jax.recourse.bunching import can_bunch
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.recourse.oracle import solve_batch

_LEAST_WORK = 0.1  # With less, a recourse MIP often stops at a poor solution.
_PROBES, _CHECK_SECONDS = 3, 2.0
_TRIAL, _BUNCH, _FEW = 256, 4000, 20  # Scenarios that share bases cost far less together.

_log = logging.getLogger(__name__)


def affordable_work(evaluator: Evaluator, solves: int, seconds: float) -> float | None:
    """The work limit under which so many recourse MIPs fit in `seconds`, at most the user's."""
    work = max(_LEAST_WORK, seconds * evaluator.workers.count / max(1, solves))
    work = min(work, evaluator.options.work_limit or np.inf)
    return None if work == np.inf else float(f"{work:.1g}")


def warn_if_slow(
    evaluator: Evaluator, x: Array, scenarios: ScenarioSet, deadline: Deadline
) -> float:
    """Estimate one evaluation's seconds from a few solves, and warn if they pass the deadline."""

    def timed(values: Array) -> tuple[float, int]:
        started = time.perf_counter()
        found = solve_batch(replace(evaluator.batch(x[None], values), deadline=Deadline()))
        return (time.perf_counter() - started) / len(values), found.solver_calls

    seconds, count, allowed = [], len(scenarios), 1.1 * deadline.left + 3
    size = _TRIAL if can_bunch(evaluator.problem.recourse, count) else 1
    for start in range(0, count, -(-count // _PROBES)):
        values = scenarios.values[start : start + size]
        each, calls = timed(values)
        seconds.append(each)
        size = _BUNCH if size > 1 and 2 * calls < len(values) else min(size, _FEW)
    each, share = float(np.mean(seconds[1:] or seconds)), count / evaluator.workers.count
    # Many scenarios share a solver's model and equal subproblems, and a few solves show neither.
    # So an alarming estimate is checked on ever larger samples, for a small part of its time.
    left, size, rng = min(_CHECK_SECONDS, each * share / 10), _FEW, np.random.default_rng(0)
    while each * share > allowed and size <= count and size * each < left:
        sampled = timed(scenarios.values[rng.choice(count, size, replace=False)])[0]
        each, left, size = min(each, sampled), left - sampled * size, 2 * size
    if (total := each * share) > allowed:
        _log.warning(
            "One true cost over %s scenarios may take %.0f s, more than the time allowed. It will "
            "be finished anyway. To keep the limit, use fewer scenarios or a lower `work_limit`.",
            f"{count:,}",
            total,
        )
    return total
