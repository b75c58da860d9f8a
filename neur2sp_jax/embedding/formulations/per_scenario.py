"""A head with one copy for each context: as an LP for an ICNN, or as a MIP for any network."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.embedding.formulations.cvar import above_outputs
from neur2sp_jax.embedding.formulations.rows import Formulation, RowRequest, definitions
from neur2sp_jax.embedding.surrogate.network import Network
from neur2sp_jax.problem import CVaR

MAX_COPIED_NEURONS = {"LP": 200_000, "MIP": 20_000}
"""Contexts x neurons, for heads that need one copy per context."""


def epigraph_rows(request: RowRequest) -> Formulation:
    """The paper's LP: `z >= pre-activation` and `z >= 0`. The outputs are linear and free."""
    network, contexts, weights = _distinct(request, "LP")
    graph, offset = _unrolled(network, contexts, weights, request.predictor.risk)
    neurons = len(contexts) * sum(layer.width for layer in network.layers[:-1])
    outputs = len(offset) - neurons
    rows = Formulation(
        definitions(graph, outputs),
        row_lower=offset,
        row_upper=np.append(np.full(neurons, np.inf), offset[neurons:]),
        lower=np.repeat([0.0, -np.inf], [neurons, outputs]),
        upper=np.full(len(offset), np.inf),
        integer=np.zeros(len(offset), bool),
        output=neurons,
    )
    return above_outputs(rows, weights, request.predictor.risk)


def big_m_rows(request: RowRequest) -> Formulation:
    """Neur2SP's MIP, with constants from the bounds on `x`."""
    network, contexts, weights = _distinct(request, "MIP")
    graph, offset = _unrolled(network, contexts, weights, request.predictor.risk)
    low, high = _activation_bounds(network, contexts, *request.bounds, request.names)
    if request.tighten is not None:
        sizes = [len(contexts) * layer.width for layer in network.layers[:-1]]
        low, high = request.tighten(graph, offset, (low, high), sizes, request.bounds)
    last = np.tile(network.layers[-1].hidden[:, 0] >= 0, len(contexts)) & request.minimised
    rows = _big_m(graph, offset, low, high, np.pad(last, (len(low) - len(last), 0)))
    return above_outputs(rows, weights, request.predictor.risk)


def _distinct(request: RowRequest, kind: str) -> tuple[Network, Array, Array]:
    """The neurons, with equal contexts as one, and their weights. Too many copies are refused."""
    network, contexts, _ = request.predictor.network.parted(request.predictor.contexts)
    weights, limit = request.predictor.weights, MAX_COPIED_NEURONS[kind]
    if len(weights) > 1:
        contexts, group = np.unique(contexts, axis=0, return_inverse=True)
        weights = np.bincount(group.ravel(), weights)
    neurons = sum(layer.width for layer in network.layers[:-1])
    if len(weights) > 1 and len(weights) * neurons > limit:
        raise InputError(
            f"This {kind} needs one copy of {neurons} neurons for each of {len(weights):,} "
            f"scenarios, beyond the limit of {limit:,} neurons. Use at most {limit // neurons} "
            "scenarios, the aggregated mean of a one-hidden-layer ICNN, or `recipe='paper'`."
        )
    return network, contexts, weights


def _unrolled(
    network: Network, contexts: Array, weights: Array, risk: CVaR
) -> tuple[Sparse, Array]:
    """`matrix @ [x, z] + offset` gives all pre-activations, then the mean output or each one."""
    mixing = sp.csr_array(weights[None] if risk.neutral else sp.eye_array(len(weights)))
    *hidden, last = network.layers
    copies, depth = len(contexts), len(hidden)
    blocks: list[list[Any]] = [[None] * (depth + 1) for _ in range(depth + 1)]
    for index, layer in enumerate(hidden):
        blocks[index][0] = sp.coo_array(np.tile(layer.decision.T, (copies, 1)))
        if index:
            blocks[index][index] = sp.kron(sp.eye_array(copies), layer.hidden.T, format="coo")
    blocks[depth][0] = sp.coo_array(mixing.sum(axis=1)[:, None] * last.decision.T)
    blocks[depth][depth] = sp.kron(mixing, last.hidden.T, format="coo")
    offsets = [(contexts @ layer.context + layer.bias).ravel() for layer in network.layers]
    offsets[-1] = mixing @ offsets[-1]
    return sp.block_array(blocks, format="csr"), np.concatenate(offsets)


def _activation_bounds(
    network: Network, contexts: Array, lower: Array, upper: Array, names: Sequence[str]
) -> tuple[Array, Array]:
    """Interval bounds on every pre-activation, in the order of `_unrolled`."""
    unbounded = ~np.isfinite(lower) | ~np.isfinite(upper)
    if unbounded.any():
        index = int(unbounded.argmax())
        raise InputError(
            f"The variable {names[index] if len(names) else index} has the bounds "
            f"[{lower[index]}, {upper[index]}], and a network's MIP needs finite ones. "
            "Bound it, or use an ICNN's LP."
        )
    centre, radius = (upper + lower) / 2, abs(upper - lower) / 2
    low = high = np.zeros((len(contexts), 0))
    lows, highs = [], []
    for layer in network.layers[:-1]:
        low, high = np.maximum(low, 0), np.maximum(high, 0)
        middle = (high + low) / 2 @ layer.hidden + centre @ layer.decision
        middle = middle + contexts @ layer.context + layer.bias
        spread = (high - low) / 2 @ abs(layer.hidden) + radius @ abs(layer.decision)
        low, high = middle - spread, middle + spread
        lows.append(low.ravel())
        highs.append(high.ravel())
    return np.concatenate(lows), np.concatenate(highs)


def _big_m(graph: Sparse, offset: Array, low: Array, high: Array, pushed: Array) -> Formulation:
    """`z - s = pre-activation`, `z <= high b`, `s <= -low (1 - b)`, for a binary `b`.

    A neuron that is always off is left out, and one that is always on needs no `s` or `b`. Nor
    does one that the objective has `pushed` down, for which `z >= pre-activation` is enough.
    """
    inputs, outputs = graph.shape[1] - len(low), len(offset) - len(low)
    alive = high > 0
    kept = np.append(alive, np.ones(outputs, bool))
    rows = definitions(graph, outputs)[kept][:, np.append(np.ones(inputs, bool), kept)]
    low, high, pushed, offset = low[alive], high[alive], pushed[alive], offset[kept]
    switching = np.flatnonzero((low < 0) & ~pushed)
    count, identity = len(switching), sp.eye_array(len(switching))
    pick = sp.eye_array(len(offset), format="csr")[switching]
    matrix = sp.block_array(
        [
            [rows, -pick.T, None],
            [sp.hstack([sp.csr_array((count, inputs)), pick]), None, identity * -high[switching]],
            [None, identity, identity * -low[switching]],
        ],
        format="csr",
    )
    ceiling = offset.copy()
    ceiling[np.flatnonzero((low < 0) & pushed)] = np.inf
    return Formulation(
        matrix,
        row_lower=np.append(offset, np.full(2 * count, -np.inf)),
        row_upper=np.concatenate([ceiling, np.zeros(count), -low[switching]]),
        lower=np.repeat([0.0, -np.inf, 0.0], [len(low), outputs, 2 * count]),
        upper=np.concatenate([np.full(len(offset) + count, np.inf), np.ones(count)]),
        integer=np.arange(len(offset) + 2 * count) >= len(offset) + count,
        output=len(low),
    )
