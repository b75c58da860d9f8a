"""The pure builder: weights, contexts and bounds in, sparse matrices out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from neur2sp_jax.arrays import Array, Sparse
from neur2sp_jax.embedding.domain import Domain
from neur2sp_jax.embedding.network import Network
from neur2sp_jax.embedding.pooling import DEFAULT_PIECES, pooled_pieces
from neur2sp_jax.errors import InputError

MAX_COPIED_NEURONS = {"icnn": 200_000, "relu": 20_000}
"""Contexts x neurons, for heads that need one copy per context."""


@dataclass(frozen=True, eq=False)
class Formulation:
    """`row_lower <= matrix @ [x, v] <= row_upper` for new variables `v`.

    `lower`, `upper` and `integer` describe `v`, and `v[output]` is the predicted cost. For an ICNN
    that holds only while the output is pushed down, and pooling may lose up to `error_bound`.
    """

    matrix: Sparse
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    integer: Array
    output: int
    error_bound: float = 0.0


def formulate(
    network: Network,
    contexts: Array,
    weights: Array,
    lower: Array,
    upper: Array,
    *,
    names: Sequence[str] = (),
    domain: Domain | None = None,
    pieces: int = DEFAULT_PIECES,
) -> Formulation:
    """The weighted mean of the head over `contexts` `(k, e)`, as an LP or, for ReLU, a MIP.

    Args:
        lower, upper: Bounds on `x`. Only the MIP uses them, and needs them finite.
        names: The names of `x`, for errors.
        domain: Rows that keep `x` where the network has data.
        pieces: The mean number of rows a neuron when a one-hidden-layer ICNN pools many contexts.
    """
    expected = (network.decision_size, len(network.layers[0].context))
    if (len(lower), *contexts.shape) != (expected[0], len(weights), expected[1]):
        raise InputError(
            f"Expected {expected[0]} variables and contexts of shape ({len(weights)}, "
            f"{expected[1]}); got {len(lower)} and {contexts.shape}."
        )
    if pieces < 1:
        raise InputError(f"pieces is {pieces}; give a positive number.")
    if domain is not None:
        lower, upper = lower.copy(), upper.copy()
        lower[domain.columns] = np.maximum(lower[domain.columns], domain.lower)
        upper[domain.columns] = np.minimum(upper[domain.columns], domain.upper)
    if pools(network) and len(weights) > 1:
        result = _pooled(network, contexts, weights, pieces)
    else:
        contexts, weights = _distinct(network, contexts, weights)
        graph = _unrolled(network, contexts, weights)
        if network.kind == "icnn":
            result = _epigraph(*graph)
        else:
            result = _big_m(*graph, *_activation_bounds(network, contexts, lower, upper, names))
    return result if domain is None else _within(result, domain, network.decision_size)


def pools(network: Network) -> bool:
    """Whether the model's size is the same for any number of contexts."""
    return network.kind == "icnn" and len(network.layers) == 2


def _distinct(network: Network, contexts: Array, weights: Array) -> tuple[Array, Array]:
    if len(weights) > 1:
        contexts, group = np.unique(contexts, axis=0, return_inverse=True)
        weights = np.bincount(group.ravel(), weights)
    neurons, limit = (
        sum(layer.width for layer in network.layers[:-1]),
        MAX_COPIED_NEURONS[network.kind],
    )
    if len(weights) > 1 and len(weights) * neurons > limit:
        raise InputError(
            f"This head needs one copy of its {neurons} neurons for each of {len(weights):,} "
            f"scenarios, beyond the limit of {limit:,} neurons. Use at most {limit // neurons} "
            "scenarios, a one-hidden-layer ICNN, or the recipe 'paper'."
        )
    return contexts, weights


def _unrolled(network: Network, contexts: Array, weights: Array) -> tuple[Sparse, Array]:
    """Every copy's pre-activations, then the output, as `matrix @ [x, z] + offset`."""
    *hidden, last = network.layers
    copies, depth = len(weights), len(hidden)
    blocks: list[list[Any]] = [[None] * (depth + 1) for _ in range(depth + 1)]
    for index, layer in enumerate(hidden):
        blocks[index][0] = sp.coo_array(np.tile(layer.decision.T, (copies, 1)))
        if index:
            blocks[index][index] = sp.kron(sp.eye_array(copies), layer.hidden.T, format="coo")
    blocks[depth][0] = sp.coo_array(weights.sum() * last.decision.T)
    blocks[depth][depth] = sp.coo_array(np.kron(weights[None], last.hidden.T))
    offsets = [(contexts @ layer.context + layer.bias).ravel() for layer in network.layers]
    return sp.block_array(blocks, format="csr"), np.concatenate(
        [*offsets[:-1], [weights @ offsets[-1]]]
    )


def _definitions(graph: Sparse) -> Sparse:
    """`[z, output] - graph @ [x, z]`, over the columns `[x, z, output]`."""
    rows, columns = graph.shape[0], graph.shape[1] + 1
    widened = sp.csr_array((graph.data, graph.indices, graph.indptr), (rows, columns))
    return sp.eye_array(rows, columns, k=columns - rows, format="csr") - widened


def _epigraph(graph: Sparse, offset: Array) -> Formulation:
    """`z >= pre-activation` and `z >= 0`. The output is linear and free."""
    neurons = len(offset) - 1
    return Formulation(
        _definitions(graph),
        row_lower=offset,
        row_upper=np.append(np.full(neurons, np.inf), offset[-1]),
        lower=np.append(np.zeros(neurons), -np.inf),
        upper=np.full(neurons + 1, np.inf),
        integer=np.zeros(neurons + 1, bool),
        output=neurons,
    )


def _activation_bounds(
    network: Network, contexts: Array, lower: Array, upper: Array, names: Sequence[str]
) -> tuple[Array, Array]:
    """Interval bounds on every pre-activation, in the order of `_unrolled`."""
    unbounded = ~np.isfinite(lower) | ~np.isfinite(upper)
    if unbounded.any():
        index = int(unbounded.argmax())
        raise InputError(
            f"The variable {names[index] if len(names) else index} has the bounds "
            f"[{lower[index]}, {upper[index]}], and a ReLU network's MIP needs finite ones. "
            "Bound it, or use an ICNN."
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


def _big_m(graph: Sparse, offset: Array, low: Array, high: Array) -> Formulation:
    """`z - s = pre-activation`, `z <= high b`, `s <= -low (1 - b)`, for a binary `b`.

    A neuron that is always off is left out, and one that is always on needs no `s` or `b`.
    """
    inputs = graph.shape[1] - len(low)
    alive = np.append(high > 0, True)
    definitions = _definitions(graph)[alive][:, np.append(np.ones(inputs, bool), alive)]
    low, high, offset = low[alive[:-1]], high[alive[:-1]], offset[alive]
    switching = np.flatnonzero(low < 0)
    count, identity = len(switching), sp.eye_array(len(switching))
    pick = sp.eye_array(len(offset), format="csr")[switching]
    matrix = sp.block_array(
        [
            [definitions, -pick.T, None],
            [sp.hstack([sp.csr_array((count, inputs)), pick]), None, identity * -high[switching]],
            [None, identity, identity * -low[switching]],
        ],
        format="csr",
    )
    return Formulation(
        matrix,
        row_lower=np.append(offset, np.full(2 * count, -np.inf)),
        row_upper=np.concatenate([offset, np.zeros(count), -low[switching]]),
        lower=np.concatenate([np.zeros(len(low)), [-np.inf], np.zeros(2 * count)]),
        upper=np.concatenate([np.full(len(offset) + count, np.inf), np.ones(count)]),
        integer=np.arange(len(offset) + 2 * count) >= len(offset) + count,
        output=len(low),
    )


def _pooled(network: Network, contexts: Array, weights: Array, pieces: int) -> Formulation:
    """Over `[x, t, z, output]`: `t = a'x` for each neuron, and `z` above its pieces in `t`."""
    layer, last = network.layers
    inputs, neurons = layer.decision.shape
    offsets = layer.context.T @ contexts.T + layer.bias[:, None]
    chosen = pooled_pieces(offsets, weights, last.hidden[:, 0], pieces)
    graph = sp.block_array(
        [
            [sp.coo_array(layer.decision.T), sp.coo_array((neurons, neurons)), None],
            [None, sp.coo_array((neurons, neurons)), None],
            [sp.coo_array(weights.sum() * last.decision.T), None, sp.coo_array(last.hidden.T)],
        ],
        format="csr",
    )
    defined = np.append(np.arange(neurons), 2 * neurons)
    sides = np.append(np.zeros(neurons), weights @ (contexts @ last.context + last.bias))
    count = len(chosen.neuron)
    rows = np.tile(np.arange(count), 2)
    columns = inputs + np.append(chosen.neuron, neurons + chosen.neuron)
    values = np.append(-chosen.slope, np.ones(count))
    above = sp.csr_array((values, (rows, columns)), (count, inputs + 2 * neurons + 1))
    return Formulation(
        sp.vstack([_definitions(graph)[defined], above], format="csr"),
        row_lower=np.append(sides, chosen.intercept),
        row_upper=np.append(sides, np.full(count, np.inf)),
        lower=np.repeat([-np.inf, 0.0, -np.inf], [neurons, neurons, 1]),
        upper=np.full(2 * neurons + 1, np.inf),
        integer=np.zeros(2 * neurons + 1, bool),
        output=2 * neurons,
        error_bound=chosen.error_bound,
    )


def _within(base: Formulation, domain: Domain, inputs: int) -> Formulation:
    """Add the box as rows, or the hull as a convex combination of its points."""
    pick = sp.eye_array(inputs, base.matrix.shape[1], format="csr")[domain.columns]
    count = len(domain.points)
    blocks, low, high = [[base.matrix], [pick]], domain.lower, domain.upper
    if count:
        mixture = [
            [pick, sp.coo_array(-domain.points.T)],
            [None, sp.coo_array(np.ones((1, count)))],
        ]
        blocks = [[base.matrix, None], *mixture]
        low = high = np.append(np.zeros(len(domain.columns)), 1.0)
    return replace(
        base,
        matrix=sp.block_array(blocks, format="csr"),
        row_lower=np.append(base.row_lower, low),
        row_upper=np.append(base.row_upper, high),
        lower=np.append(base.lower, np.zeros(count)),
        upper=np.append(base.upper, np.ones(count)),
        integer=np.append(base.integer, np.zeros(count, bool)),
    )
