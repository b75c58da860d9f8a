"""What a decision leaves of a row's side. The oracle and the relaxation share this one rule.

Only here are the terms known before they cancel. A solver would take what rounding leaves of them
for a need, and a tolerance on their sizes would hide a real need behind a big-M.
"""

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.tolerances import ARITHMETIC, MARGINAL, NOISE, ROUNDING

EASINGS = (MARGINAL, ROUNDING)
"""A decision has a recourse if it does once eased by the first. The least that serves prices it."""

_LAST_DIGIT = np.finfo(float).eps  # All that `need - M + M` can lose.


def uncertainty(decisions: Array, integer: Array, easing: float = 0.0) -> Array:
    """How far each entry of a decision may be from the value meant. An integer is exact."""
    last_digit = _LAST_DIGIT if easing == ROUNDING else ARITHMETIC
    return abs(decisions) * np.where(integer, last_digit, max(easing, ROUNDING))


def upper_rhs(left: Array, doubt: Array, easing: float = 0.0) -> Array:
    """An upper side that is within `doubt` of zero is zero. Under `easing`, others gain as much."""
    size = abs(left)
    if easing:
        left = np.where(doubt > NOISE * size, left + doubt, left)
    return np.where(size <= doubt, 0.0, left)


def lower_rhs(left: Array, doubt: Array, easing: float = 0.0) -> Array:
    """The same for a lower side."""
    return 0.0 - upper_rhs(-left, doubt, easing)
