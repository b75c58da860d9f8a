"""Tolerances, each with its unit and its reason, and the one formula for a gap."""

import numpy as np

PROOF_GAP = 1e-6
"""A decision within this relative distance of the lower bound is optimal."""


def is_closed(cost: float, bound: float, gap: float = PROOF_GAP) -> bool:
    """Whether `bound` is within the relative `gap` of a finite `cost`."""
    return bool(np.isfinite(cost) and cost - bound <= gap * max(1.0, abs(cost)))
