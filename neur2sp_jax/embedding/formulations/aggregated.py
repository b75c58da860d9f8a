"""The mean of a ReLU over many scenarios, as a few linear pieces.

Neuron `j` contributes `g_j(t) = sum_s p_s max(0, t + b_sj)`. With the scenarios sorted by falling
`b_sj`, and `P_k` and `B_k` the sums of `p_s` and `p_s b_sj` over the first `k`, that equals
`max_k (P_k t + B_k)`. Any subset of those pieces is a lower approximation.
"""

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.embedding.formulations.rows import Formulation, RowRequest, definitions
from neur2sp_jax.embedding.surrogate.network import Network

EXACT_UP_TO = 16
"""Sets of at most this many scenarios keep every piece."""


def aggregates(network: Network) -> bool:
    """Whether the model's size is the same for any number of contexts."""
    return network.kind == "icnn" and len(network.layers) == 2


def aggregated_rows(request: RowRequest) -> Formulation:
    """Over `[x, t, z, output]`: `t = a'x` for each neuron, and `z` above its pieces in `t`."""
    network, contexts, _ = request.predictor.network.parted(request.predictor.contexts)
    (layer, last), weights = network.layers, request.predictor.weights
    inputs, neurons = layer.decision.shape
    offsets = layer.context.T @ contexts.T + layer.bias[:, None]
    neuron, slope, intercept, error = _pieces(offsets, weights, last.hidden[:, 0], request.pieces)
    graph = sp.block_array(
        [
            [sp.coo_array(layer.decision.T), sp.coo_array((neurons, neurons)), None],
            [None, sp.coo_array((neurons, neurons)), None],
            [sp.coo_array(weights.sum() * last.decision.T), None, sp.coo_array(last.hidden.T)],
        ],
        format="csr",
    )
    defined = np.append(np.arange(neurons), 2 * neurons)
    rhs = np.append(np.zeros(neurons), weights @ (contexts @ last.context + last.bias))
    count = len(neuron)
    rows = np.tile(np.arange(count), 2)
    columns = inputs + np.append(neuron, neurons + neuron)
    values = np.append(-slope, np.ones(count))
    above = sp.csr_array((values, (rows, columns)), (count, inputs + 2 * neurons + 1))
    return Formulation(
        sp.vstack([definitions(graph)[defined], above], format="csr"),
        row_lower=np.append(rhs, intercept),
        row_upper=np.append(rhs, np.full(count, np.inf)),
        lower=np.repeat([-np.inf, 0.0, -np.inf], [neurons, neurons, 1]),
        upper=np.full(2 * neurons + 1, np.inf),
        integer=np.zeros(2 * neurons + 1, bool),
        output=2 * neurons,
        error_bound=error,
    )


def _pieces(
    offsets: Array, weights: Array, importance: Array, pieces: int
) -> tuple[Array, Array, Array, float]:
    """Rows `z[neuron] >= slope * t[neuron] + intercept`, and the most that the output can lose.

    About `pieces` a neuron are chosen for `offsets` `(H, S)` and `weights` `(S,)`. `importance`
    holds the output weights. Rows go where they remove the most error.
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
    return neuron, slope, intercept, float(importance @ gaps)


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
