"""The pure builder: weights, contexts and bounds in, sparse matrices out."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax.arrays import Array
from neur2sp_jax.embedding import tail
from neur2sp_jax.embedding.copies import copied, distinct
from neur2sp_jax.embedding.domain import Domain
from neur2sp_jax.embedding.network import Network
from neur2sp_jax.embedding.pooling import DEFAULT_PIECES, EXACT_UP_TO, pooled_pieces
from neur2sp_jax.embedding.prediction import Predictor
from neur2sp_jax.embedding.rows import Formulation, definitions, extended
from neur2sp_jax.errors import InputError
from neur2sp_jax.problem import CVaR, Stage, as_risk

_USUAL_WEIGHT = 2.0**12
"""Input weights within this factor of one are far from the sizes at which solvers drop entries."""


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
    risk: CVaR | None = None,
    near: Array | None = None,
    minimised: bool = False,
    stage: Stage | None = None,
) -> Formulation:
    """The weighted mean of the head over `contexts` `(k, e)`, as an LP or, for ReLU, a MIP.

    Args:
        lower, upper: Bounds on `x`. The MIP needs them finite.
        names: The names of `x`, for errors.
        domain: Rows that keep `x` where the network has data.
        pieces: The mean number of rows a neuron when a one-hidden-layer ICNN pools many contexts.
        risk: Replaces the mean. The output must then be pushed down, whatever the network.
        near: Decisions `(K, n)`, the likeliest last, at which a pooled `risk` is made exact. The
            default is a spread of points within the bounds.
        minimised: Promises that the output is pushed down, which saves a ReLU network binaries.
        stage: Promises that `x` meets its rows. LPs then tighten a small ReLU network's constants.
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
        lower, upper = domain.narrowed(lower, upper)
    predictor = Predictor(_in_input_units(network), contexts, weights, as_risk(risk))
    network = predictor.network
    if needs_tangents(predictor, pieces):
        near = tail.spread_points(lower, upper) if near is None else near
        focus = tail.focus(predictor, near)
        pooled = _pooled(network, contexts[focus > 0], focus[focus > 0], pieces)
        result = tail.above_tangents(pooled, predictor, near, focus, (lower, upper))
    elif pools(network) and len(weights) > 1 and predictor.risk.neutral:
        result = _pooled(network, contexts, weights, pieces)
    else:
        contexts, weights = distinct(network, contexts, weights)
        mean = predictor.risk.neutral
        mixing = sp.csr_array(weights[None]) if mean else sp.eye_array(len(weights), format="csr")
        result = copied(network, contexts, mixing, (lower, upper), names, minimised, stage)
        result = result if mean else tail.above_outputs(result, weights, predictor.risk)
    return result if domain is None else _within(result, domain, network.decision_size)


def pools(network: Network) -> bool:
    """Whether the model's size is the same for any number of contexts."""
    return network.kind == "icnn" and len(network.layers) == 2


def needs_tangents(predictor: Predictor, pieces: int) -> bool:
    """Whether the model holds a tail measure from below, and not by a copy for each scenario."""
    many = len(predictor.weights) > max(pieces, EXACT_UP_TO)
    return many and pools(predictor.network) and not predictor.risk.neutral


def _in_input_units(network: Network) -> Network:
    """The same function, with neurons in the units of `x` if those are far from one."""
    sizes = abs(network.layers[0].decision).max(axis=1)
    typical = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
    if 1 / _USUAL_WEIGHT <= typical <= _USUAL_WEIGHT:
        return network
    factor, (*hidden, last) = 2.0 ** -np.round(np.log2(typical)), network.layers
    scaled = (
        replace(h, decision=factor * h.decision, context=factor * h.context, bias=factor * h.bias)
        for h in hidden
    )
    return replace(network, layers=(*scaled, replace(last, hidden=last.hidden / factor)))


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
        sp.vstack([definitions(graph)[defined], above], format="csr"),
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
    count, size = domain.points.shape
    if not count:
        return extended(base, np.zeros(0), pick, np.zeros((size, 0)), domain.lower, domain.upper)
    pick.resize((size + 1, pick.shape[1]))
    mixture, sides = np.vstack([-domain.points.T, np.ones(count)]), np.append(np.zeros(size), 1.0)
    return extended(base, np.zeros(count), pick, mixture, sides, sides)
