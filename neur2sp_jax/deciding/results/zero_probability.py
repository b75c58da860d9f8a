"""Scenarios of probability zero add no cost, yet a decision must have a recourse in them."""

from dataclasses import replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax.problem import ScenarioSet, Stage
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.recourse.oracle import solve_batch
from neur2sp_jax.solvers import Status

_STEP = 1e-3  # Relative. Well beyond a solver's feasibility tolerance, and still close by.
_SECONDS = 1.0  # The note is a courtesy, so it must not hold up a result.


def zero_probability_notes(
    evaluator: Evaluator, scenarios: ScenarioSet, x: Array
) -> tuple[str, ...]:
    """A note, unless such scenarios are seen to have a recourse at every decision next to `x`."""
    impossible = scenarios.values[scenarios.probabilities == 0]
    if not len(impossible):
        return ()
    probe = replace(evaluator, deadline=Deadline.after(_SECONDS))
    for neighbour in _neighbours(evaluator.problem.first, x):
        outcomes = solve_batch(probe.batch(neighbour[None], impossible))
        if outcomes.failed.any():
            verb = "limits" if (outcomes.status == Status.INFEASIBLE).any() else "may limit"
            return (
                f"The probability of {len(impossible):,} of the scenarios is zero. Such a scenario "
                f"adds no cost, but it must still have a recourse, and that {verb} this decision. "
                "Remove it if it cannot happen.",
            )
    return ()


def _neighbours(first: Stage, x: Array) -> list[Array]:
    """`x` with one variable moved a step up or down, within its bounds."""
    steps = np.where(first.integer, 1.0, _STEP * np.where(x == 0, abs(x).max() or 1.0, abs(x)))
    ends = [np.clip(x + sign * steps, first.lower, first.upper) for sign in (-1, 1)]
    places = np.arange(len(x))
    return [np.where(places == j, end, x) for end in ends for j in np.flatnonzero(end != x)]
