"""A network and its domain as linear rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.embedding.formulations import cvar, trust_region
from neur2sp_jax.embedding.formulations.epigraph import Epigraph, written_out
from neur2sp_jax.embedding.formulations.per_scenario import copied, distinct
from neur2sp_jax.embedding.formulations.pooled import DEFAULT_PIECES, EXACT_UP_TO, pooled_pieces
from neur2sp_jax.embedding.formulations.rows import Formulation, definitions, extended, plus
from neur2sp_jax.embedding.surrogate.domain import Domain, TrustRegion
from neur2sp_jax.embedding.surrogate.network import Network
from neur2sp_jax.embedding.surrogate.prediction import Predictor
from neur2sp_jax.problem import NEUTRAL, Stage

_USUAL_WEIGHT = 2.0**12
"""Input weights within this factor of one are far from the sizes at which solvers drop entries."""

PLANE_ROWS = 150
"""Rows for maxout units, for each of `pieces`. The default then fits Gurobi's free licence."""


def network_rows(
    predictor: Predictor,
    bounds: tuple[Array, Array],
    domain: Domain | None,
    pieces: int,
    near: Array | None,
    *,
    names: Sequence[str] = (),
    minimised: bool = False,
    stage: Stage | None = None,
) -> Formulation:
    """The predictor and the domain as they are given. The arguments are those of `formulate`."""
    bounds = bounds if domain is None else domain.narrowed(*bounds)
    predictor = replace(predictor, network=_in_input_units(predictor.network))
    network, weights = predictor.network, predictor.weights
    near = cvar.spread_points(*bounds) if near is None else near
    if needs_cuts(predictor, pieces):
        focus = replace(predictor, weights=cvar.focus(predictor, near), risk=NEUTRAL)
        result = cvar.above_tangents(
            _mean(focus, pieces, near), predictor, near, focus.weights, bounds
        )
    elif network.maxout or (pools(network) and len(weights) > 1 and predictor.risk.neutral):
        result = _mean(predictor, pieces, near)
    else:
        contexts, weights = distinct(network, predictor.contexts, weights)
        mean = predictor.risk.neutral
        mixing = sp.csr_array(weights[None]) if mean else sp.eye_array(len(weights), format="csr")
        result = copied(network, contexts, mixing, bounds, names, minimised, stage)
        result = result if mean else cvar.above_outputs(result, weights, predictor.risk)
    result = result if domain is None else _within(result, domain, network.decision_size)
    return trust_region.penalised(result, domain) if isinstance(domain, TrustRegion) else result


def held_by_cuts(predictor: Predictor, pieces: int) -> bool:
    """Whether it has maxout units, and writing them out is neither small nor asked for."""
    if predictor.planes is None:
        return False
    count = int((predictor.weights > 0).sum())
    asked = pieces > DEFAULT_PIECES and count <= min(pieces, predictor.affordable)
    return not asked and count * len(predictor.planes.layer.constant) > pieces * PLANE_ROWS


def pools(network: Network) -> bool:
    """Whether the model's size is the same for any number of contexts."""
    return network.kind == "icnn" and len(network.layers) == 2


def needs_cuts(predictor: Predictor, pieces: int) -> bool:
    """Whether the model holds a tail measure from below, and not by a copy for each scenario."""
    many = len(predictor.weights) > max(pieces, EXACT_UP_TO) or bool(predictor.network.maxout)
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


def _mean(predictor: Predictor, pieces: int, near: Array) -> Formulation:
    """A one-layer ICNN's mean. Maxout units that do not fit get cuts at the last of `near`."""
    likely = predictor.weights > 0
    predictor = replace(
        predictor, contexts=predictor.contexts[likely], weights=predictor.weights[likely]
    )
    plain, encoded, _ = predictor.network.parted(predictor.contexts)
    base = _pooled(plain, encoded, predictor.weights, pieces)
    if predictor.planes is None:
        return base
    width, epigraph = base.matrix.shape[1], None
    if not held_by_cuts(predictor, pieces):
        matrix, sides = written_out(predictor.planes, width)
        masses = np.tile(predictor.weights, len(predictor.planes.layer.starts))
    else:
        fewer = predictor.thinned(near[-1], predictor.affordable)
        assert fewer.planes is not None
        epigraph = Epigraph.grouped(fewer.planes, fewer.weights, near[-1], width)
        points = near[-max(1, pieces * PLANE_ROWS // (2 * len(epigraph.masses))) :]
        matrix, sides = epigraph.cuts_at(points)
        masses, base = epigraph.masses, replace(base, error_bound=np.inf, epigraph=epigraph)
    free = np.full(len(masses), -np.inf)
    result = extended(base, free, matrix[:, :width], matrix[:, width:], sides)
    return plus(result, len(base.lower), masses)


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
    if not size:
        return base
    if not count:
        return extended(base, np.zeros(0), pick, np.zeros((size, 0)), domain.lower, domain.upper)
    pick.resize((size + 1, pick.shape[1]))
    mixture, sides = np.vstack([-domain.points.T, np.ones(count)]), np.append(np.zeros(size), 1.0)
    return extended(base, np.zeros(count), pick, mixture, sides, sides)
