"""The mean of a ReLU over many scenarios, as a few linear pieces.

Neuron `j` contributes `g_j(t) = sum_s p_s max(0, t + b_sj)`. With the scenarios sorted by falling
`b_sj`, and `P_k` and `B_k` the sums of `p_s` and `p_s b_sj` over the first `k`, that equals
`max_k (P_k t + B_k)`. Any subset of those pieces is a lower approximation.
"""

from dataclasses import dataclass

import numpy as np

from neur2sp_jax._base.arrays import Array

DEFAULT_PIECES = 8
EXACT_UP_TO = 16
"""Sets of at most this many scenarios keep every piece."""


@dataclass(frozen=True, eq=False)
class Pieces:
    """Rows `z[neuron] >= slope * t[neuron] + intercept`, and the most the output can lose."""

    neuron: Array
    slope: Array
    intercept: Array
    error_bound: float


def pooled_pieces(offsets: Array, weights: Array, importance: Array, pieces: int) -> Pieces:
    """Choose about `pieces` rows a neuron for `offsets` `(H, S)` and `weights` `(S,)`.

    `importance` holds the output weights. Rows go where they remove the most error.
    """
    neurons, count = offsets.shape
    order = np.argsort(-offsets, axis=1)
    falling, mass = np.take_along_axis(offsets, order, axis=1), weights[order]
    del order
    if count <= max(pieces, EXACT_UP_TO):
        chosen = np.arange(neurons * count)
    else:
        chosen = _spread(falling, mass, importance, pieces)
    neuron, last = np.divmod(chosen, count)
    slope = np.cumsum(mass, axis=1)[neuron, last]
    intercept = np.cumsum(mass * falling, axis=1)[neuron, last]

    # Between two kept pieces the gap is at most a quarter of (slope step) x (offset spread).
    follows = np.append(False, neuron[1:] == neuron[:-1])
    first = np.where(follows, np.roll(last, 1) + 1, 0)
    step = slope - np.where(follows, np.roll(slope, 1), 0)
    gaps = np.zeros(neurons)
    np.maximum.at(gaps, neuron, step * (falling[neuron, first] - falling[neuron, last]) / 4)
    return Pieces(neuron, slope, intercept, float(importance @ gaps))


def _spread(falling: Array, mass: Array, importance: Array, pieces: int) -> Array:
    """Flat indices of pieces at equal steps of `sum sqrt(mass x spacing)`, which evens the gaps."""
    neurons, count = falling.shape
    arc = np.zeros_like(falling)
    arc[:, 1:] = np.sqrt((falling[:, :-1] - falling[:, 1:]) * (mass[:, :-1] + mass[:, 1:]))
    np.cumsum(arc, axis=1, out=arc)
    length = arc[:, -1].copy()
    need = np.cbrt(importance * length**2)  # The total error is least with rows in this ratio.
    extra = ((pieces - 1) * neurons * need / max(need.sum(), 1e-300)).astype(int)
    neuron = np.repeat(np.arange(neurons), extra)
    rank = np.arange(len(neuron)) - np.repeat(np.cumsum(extra) - extra, extra)
    arc /= np.maximum(length, 1e-300)[:, None]
    arc += 2 * np.arange(neurons)[:, None]  # One ascending array, so one search serves all.
    inner = np.searchsorted(arc.ravel(), 2 * neuron + (rank + 1) / (extra[neuron] + 1)) - 1
    return np.union1d(inner, np.arange(1, neurons + 1) * count - 1)
