"""Tolerances, each with its unit and its reason, and the one formula for a gap."""

import math

import numpy as np
import numpy.typing as npt

PROOF_GAP = 1e-6
"""Relative. A decision this close to a proved bound is optimal. Solvers resolve little more."""

CANCELLATION = 1e-6
"""Relative to the sum of its terms' sizes. A smaller total has lost its digits to rounding, so
gaps are measured against at least this much."""

FEASIBILITY = 1e-6
"""In a scaled model's units, and relative to a row's terms where those are smaller than one. A
row may be violated by this much, which is the solvers' own default."""

STRICT = 1e-9
"""In a scaled model's units. The tightest tolerance that both solvers take, for second tries."""

ARITHMETIC = 1e-14
"""Relative to the sum of its terms' sizes before they cancel. A smaller total is zero: it is what
floating point leaves of `0.3 - 0.1 - 0.2`. Data and integers carry no more error than this."""

ROUNDING = 1e-9
"""Relative to the sum of its terms' sizes. A smaller difference is left over from a solve,
such as a demand less the order that a solver chose to meet it."""

MARGINAL = 1e-7
"""Relative to the sum of its terms' sizes. A decision that misses a recourse by no more than this
lies on the edge of the feasible set, as far as a solver or eight printed digits can place it."""

NOISE = 1e-12
"""In a scaled model's units, or in units of an integer. A smaller value is zero."""

INFINITE = 1e20
"""In any units. Both solvers read a right-hand side or a bound this large as no limit."""

_MOST_FORGIVEN = 1e-3  # In units of an integer, however large a limit is.


def allowance(size: npt.ArrayLike, unit: npt.ArrayLike = 1.0) -> npt.NDArray[np.float64]:
    """By how much a row or a bound may be missed, given the size of its terms and its unit."""
    least = np.maximum(np.multiply(ROUNDING, size), NOISE * np.minimum(unit, 1.0))
    return np.maximum(FEASIBILITY * np.minimum(size, unit), least)


def cancelled(
    total: npt.ArrayLike, terms: npt.ArrayLike, share: float = ARITHMETIC
) -> npt.NDArray[np.float64]:
    """`total`, with zeros where it is only this `share` of the sum of its `terms`' sizes."""
    return np.where(np.abs(total) < np.multiply(share, terms), 0.0, total)


def integer_bounds(
    lower: npt.NDArray[np.float64], upper: npt.NDArray[np.float64], integer: npt.NDArray[np.bool_]
) -> tuple[npt.NDArray[np.float64], npt.NDArray[np.float64]]:
    """Integers' bounds rounded inwards, but not for noise: `0.57 * 100_000` allows 57,000."""
    low, high = np.ceil(lower - forgiven(lower)), np.floor(upper + forgiven(upper))
    return np.where(integer, low, lower) + 0.0, np.where(integer, high, upper) + 0.0


def forgiven(limits: npt.NDArray[np.float64]) -> npt.NDArray[np.float64]:
    """How far past a limit an integer may lie, and still count as within it."""
    return np.minimum(allowance(abs(limits)), _MOST_FORGIVEN)


def relative_gap(cost: float, bound: float, scale: float) -> float:
    """How far `bound` lies below `cost`, as a share of `scale`. Negative if it lies above.

    For a decision, `scale` is `Evaluation.scale`, which neither units nor constants can inflate.
    """
    if not math.isfinite(cost) or bound == -math.inf:
        return math.inf
    return 0.0 if cost == bound else (cost - bound) / max(abs(scale), math.ulp(0.0))
