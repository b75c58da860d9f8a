"""The right-hand sides that a decision leaves. The oracles and the relaxation share this one rule.

Only here are the terms known before they cancel. A solver would take what rounding leaves of them
for a need, and a tolerance on their sizes would hide a real need behind a big-M.
"""

from dataclasses import replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.tolerances import ARITHMETIC, MARGINAL, NOISE, ROUNDING
from neur2sp_jax.problem.recourse import Realised, Recourse
from neur2sp_jax.problem.stack import refilled
from neur2sp_jax.solvers import LinearModel

EASINGS = (MARGINAL, ROUNDING)
"""A decision has a recourse if the first easing gives one. The least that does sets its cost."""

_LAST_DIGIT = np.finfo(float).eps  # All that `need - M + M` can lose.


def realise(
    recourse: Recourse, scenarios: Array, decisions: Array, easing: float = 0.0
) -> Realised:
    """The recourse data, with the right-hand sides that the decisions leave."""
    data = recourse.realise(scenarios, decisions)
    linking, random = recourse.technology, recourse.targets["technology"]
    errors = uncertainty(decisions, recourse.first_integer, easing)
    doubt = (abs(linking) @ errors.T).T
    if len(random):
        terms = abs(random.values(scenarios)) * errors[:, random.columns]
        np.add.at(doubt.T, random.rows, terms.T)
    low, high = lower_rhs(data.row_lower, doubt, easing), upper_rhs(data.row_upper, doubt, easing)
    return replace(data, row_lower=low, row_upper=high)


def subproblem(recourse: Recourse, data: Realised, index: int) -> LinearModel:
    """One of the realised problems, unreduced."""
    matrix = recourse.matrix
    if len(recourse.targets["recourse"]):
        matrix = refilled(matrix, data.entries[index])
    low, high, lower, upper = (part[index] for part in data.limits)
    hessian = data.hessians and data.hessians.matrix(index)
    return LinearModel(data.cost[index], matrix, low, high, lower, upper, recourse.integer, hessian)


def uncertainty(decisions: Array, integer: Array, easing: float = 0.0) -> Array:
    """How far each entry of a decision may be from the value meant. An integer is exact."""
    last_digit = _LAST_DIGIT if easing == ROUNDING else ARITHMETIC
    return abs(decisions) * np.where(integer, last_digit, max(easing, ROUNDING))


def upper_rhs(left: Array, doubt: Array, easing: float = 0.0) -> Array:
    """An upper limit within `doubt` of zero is zero. Under `easing`, others gain as much."""
    size = abs(left)
    if easing:
        left = np.where(doubt > NOISE * size, left + doubt, left)
    return np.where(size <= doubt, 0.0, left)


def lower_rhs(left: Array, doubt: Array, easing: float = 0.0) -> Array:
    """The same for a lower limit."""
    return 0.0 - upper_rhs(-left, doubt, easing)
