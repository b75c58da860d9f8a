"""Tolerances, each with its unit and its reason, and the one formula for a gap."""

import math

PROOF_GAP = 1e-6
"""Relative. A decision this close to a proved bound is optimal. Solvers resolve little more."""

CANCELLATION = 1e-6
"""Relative to the sum of its terms' sizes. A smaller total has lost its digits to rounding, so
gaps are measured against at least this much."""


def relative_gap(cost: float, bound: float, scale: float) -> float:
    """How far `bound` lies below `cost`, as a share of `scale`. Negative if it lies above.

    For a decision, `scale` is `Evaluation.scale`, which neither units nor constants can inflate.
    """
    if not math.isfinite(cost) or bound == -math.inf:
        return math.inf
    return 0.0 if cost == bound else (cost - bound) / max(abs(scale), math.ulp(0.0))
