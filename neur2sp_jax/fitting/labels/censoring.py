"""Keeps hopeless decisions from taking up the network.

Above a level of total cost, a label becomes a floor: only a prediction below the level is an
error. Capping the label instead would make a convex target non-convex.
"""

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.fitting.labels.dataset import Dataset
from neur2sp_jax.learning.examples import Examples

HOPELESS_QUANTILE = 0.6
_FENCE = 10.0
COMPETITIVE_QUANTILE, _TAIL_QUANTILE = 0.3, 0.99


def outlier_level(totals: Array) -> float:
    """A far fence: the median plus ten times its distance from the 10% quantile."""
    low, median = np.quantile(totals, (0.1, 0.5))
    return float(median + _FENCE * (median - low)) if median > low else np.inf


def competitive_level(totals: Array, good: Array, explored: int) -> float:
    """The 60% quantile of the first `explored` totals, or more if `good` decisions can cost more.

    A good decision's bad scenarios are what the surrogate must see, so they stay below the level.
    """
    tail = np.quantile(totals[good], _TAIL_QUANTILE)
    return float(max(np.quantile(totals[:explored], HOPELESS_QUANTILE), tail))


def censor(dataset: Dataset, paid: Array, level: float, spared: Array | None = None) -> Examples:
    """Examples whose labels are floors where the total exceeds `level`, unless `spared`.

    `paid` is each sample's first-stage cost.
    """
    labels, floors = dataset.labels, level - paid
    censored = labels > floors if spared is None else (labels > floors) & ~spared
    return dataset.examples(np.where(censored, floors, labels), censored)


def cap(dataset: Dataset, limit: float) -> Examples:
    """Examples with labels cut off at `limit`, as the paper's authors do for SSLP."""
    return dataset.examples(np.minimum(dataset.labels, limit), np.zeros(len(dataset.samples), bool))
