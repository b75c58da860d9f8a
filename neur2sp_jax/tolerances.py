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

ROUNDING = 1e-9
"""Relative to the sum of its terms' sizes. A smaller difference is left over from arithmetic,
such as a demand less the order that a solver chose to meet it."""

MARGINAL = 1e-7
"""Relative to the sum of its terms' sizes. A decision that misses a recourse by no more than this
lies on the edge of the feasible set, as far as a solver or eight printed digits can place it."""

NOISE = 1e-12
"""In a scaled model's units, or in whole units. A smaller value is zero."""

INFINITE = 1e20
"""In any units. Both solvers read a side or a bound this large as no limit."""


def allowance(size: npt.ArrayLike, unit: npt.ArrayLike = 1.0) -> npt.NDArray[np.float64]:
    """By how much a row or a bound may be missed, given the size of its terms and its unit."""
    least = np.maximum(np.multiply(ROUNDING, size), NOISE * np.minimum(unit, 1.0))
    return np.maximum(FEASIBILITY * np.minimum(size, unit), least)


def relative_gap(cost: float, bound: float, scale: float) -> float:
    """How far `bound` lies below `cost`, as a share of `scale`. Negative if it lies above.

    For a decision, `scale` is `Evaluation.scale`, which neither units nor constants can inflate.
    """
    if not math.isfinite(cost) or bound == -math.inf:
        return math.inf
    return 0.0 if cost == bound else (cost - bound) / max(abs(scale), math.ulp(0.0))
