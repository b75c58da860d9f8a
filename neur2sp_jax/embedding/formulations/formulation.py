"""A network and its domain as linear rows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.embedding.formulations import cvar, trust_region
from neur2sp_jax.embedding.formulations.aggregated import EXACT_UP_TO, aggregated_rows, aggregates
from neur2sp_jax.embedding.formulations.epigraph import Epigraph, written_out
from neur2sp_jax.embedding.formulations.per_scenario import big_m_rows, epigraph_rows
from neur2sp_jax.embedding.formulations.rows import (
    DEFAULT_PIECES,
    Formulation,
    Formulator,
    RowRequest,
    extended,
    plus,
    with_rows,
)
from neur2sp_jax.embedding.surrogate.domain import Domain, TrustRegion
from neur2sp_jax.embedding.surrogate.network import Network
from neur2sp_jax.embedding.surrogate.prediction import Predictor
from neur2sp_jax.problem import NEUTRAL

_USUAL_WEIGHT = 2.0**12
"""Input weights within this factor of one are far from the sizes at which solvers drop entries."""

MAXOUT_ROWS = 150
"""Rows for maxout units, for each of `pieces`. The default then fits Gurobi's free licence."""


def network_rows(request: RowRequest, domain: Domain | None = None) -> Formulation:
    """The rows of the chosen formulation, and those of the domain. It solves nothing."""
    chosen = formulator_for(request)
    network = _in_input_units(request.predictor.network)
    bounds = request.bounds if domain is None else domain.narrowed(*request.bounds)
    request = replace(request, predictor=replace(request.predictor, network=network), bounds=bounds)
    result = replace(chosen.rows(request), name=chosen.name)
    result = result if domain is None else _within(result, domain, network.decision_size)
    return trust_region.penalised(result, domain) if isinstance(domain, TrustRegion) else result


def formulator_for(request: RowRequest) -> Formulator:
    """The one that the request names. The default is exact, unless that would be much larger."""
    name, predictor, network = request.formulation, request.predictor, request.predictor.network
    if name is None:
        several = len(predictor.weights) > 1 or bool(network.maxout)
        defaults = {
            "cvar_cuts": needs_cuts(predictor, request.pieces),
            "maxout_cuts": held_by_cuts(predictor, request.pieces),
            "aggregated": several and aggregates(network) and predictor.risk.neutral,
            "epigraph": network.kind == "icnn",
        }
        name = next(filter(defaults.get, defaults), "big_m")
    named = next((one for one in FORMULATORS if one.name == name), None)
    if named is None or not named.accepts(request):
        fault = f"which needs {named.needs}" if named else "which is unknown"
        usable = ", ".join(repr(one.name) for one in FORMULATORS if one.accepts(request))
        raise InputError(f"`formulation` is {name!r}, {fault}. Choose from {usable}.")
    return named


def held_by_cuts(predictor: Predictor, pieces: int, formulation: str | None = None) -> bool:
    """Whether it has maxout units that get cuts. By default, those too large to write out do."""
    if predictor.maxout is None or formulation not in (None, "cvar_cuts"):
        return predictor.maxout is not None and formulation == "maxout_cuts"
    count = int((predictor.weights > 0).sum())
    asked = pieces > DEFAULT_PIECES and count <= min(pieces, predictor.affordable)
    return not asked and count * len(predictor.maxout.layer.constant) > pieces * MAXOUT_ROWS


def needs_cuts(predictor: Predictor, pieces: int) -> bool:
    """Whether the model holds a tail measure from below, and not by a copy for each scenario."""
    many = len(predictor.weights) > max(pieces, EXACT_UP_TO) or bool(predictor.network.maxout)
    return many and aggregates(predictor.network) and not predictor.risk.neutral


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


def _near(request: RowRequest) -> Array:
    return cvar.spread_points(*request.bounds) if request.near is None else request.near


def _cvar_rows(request: RowRequest) -> Formulation:
    """The mean under the weights that the measure has at `near`, and its cuts there."""
    predictor, near = request.predictor, _near(request)
    weights = np.mean([predictor.risk_weights(x) for x in near[len(near) // 2 :]], axis=0)
    neutral = replace(request, predictor=replace(predictor, weights=weights, risk=NEUTRAL))
    return cvar.above_cuts(_convex_rows(neutral), predictor, near, weights, request.bounds)


def _convex_rows(request: RowRequest, neurons: Callable = aggregated_rows) -> Formulation:
    """An ICNN's `neurons` and its maxout units, written out or with cuts at the last of `near`."""
    predictor, pieces, likely = request.predictor, request.pieces, request.predictor.weights > 0
    predictor = replace(
        predictor, contexts=predictor.contexts[likely], weights=predictor.weights[likely]
    )
    base: Formulation = neurons(replace(request, predictor=predictor))
    if predictor.maxout is None:
        return base
    width, epigraph = base.matrix.shape[1], None
    if not held_by_cuts(predictor, pieces, request.formulation):
        matrix, rhs = written_out(predictor.maxout, width)
        masses = np.tile(predictor.weights, len(predictor.maxout.layer.starts))
    else:
        near = _near(request)
        fewer = predictor.thinned(near[-1], predictor.affordable)
        assert fewer.maxout is not None
        epigraph = Epigraph.grouped(fewer.maxout, fewer.weights, near[-1], width, pieces)
        points = near[-max(1, pieces * MAXOUT_ROWS // (2 * len(epigraph.masses))) :]
        matrix, rhs = epigraph.cuts_at(points)
        masses, base = epigraph.masses, replace(base, error_bound=np.inf, epigraph=epigraph)
    free = np.full(len(masses), -np.inf)
    result = extended(base, free, matrix[:, :width], matrix[:, width:], rhs)
    return plus(result, len(base.lower), masses)


def _written_out(request: RowRequest, *, mean: bool) -> bool:
    """Whether it is an ICNN whose maxout units fit. Those, or `mean`, rule a tail measure out."""
    predictor, network = request.predictor, request.predictor.network
    if network.kind != "icnn" or ((mean or network.maxout) and not predictor.risk.neutral):
        return False
    fits = (predictor.weights > 0).sum() <= predictor.affordable
    return bool(fits) or not held_by_cuts(predictor, request.pieces)


FORMULATORS = (
    Formulator(
        "epigraph",
        "an ICNN, and for maxout units the mean and at most a million rows",
        lambda asked: _written_out(asked, mean=False),
        lambda asked: _convex_rows(asked, epigraph_rows),
    ),
    Formulator(
        "big_m",
        "a network without maxout units",
        lambda asked: asked.predictor.maxout is None,
        big_m_rows,
    ),
    Formulator(
        "aggregated",
        "the mean of an ICNN with one hidden layer, and at most a million rows",
        lambda asked: aggregates(asked.predictor.network) and _written_out(asked, mean=True),
        _convex_rows,
    ),
    Formulator(
        "maxout_cuts",
        "the mean of an ICNN with maxout units",
        lambda asked: asked.predictor.maxout is not None and asked.predictor.risk.neutral,
        _convex_rows,
    ),
    Formulator(
        "cvar_cuts",
        "a CVaR of an ICNN with one hidden layer",
        lambda asked: aggregates(asked.predictor.network) and not asked.predictor.risk.neutral,
        _cvar_rows,
    ),
)


def _within(base: Formulation, domain: Domain, inputs: int) -> Formulation:
    """Add the box as rows, or the hull as a convex combination of its points."""
    pick = sp.eye_array(inputs, base.matrix.shape[1], format="csr")[domain.columns]
    count, size = domain.points.shape
    if not size:
        return base
    if not count:
        return with_rows(base, sp.vstack([-pick, pick]), np.append(-domain.lower, domain.upper))
    pick.resize((size + 1, pick.shape[1]))
    mixture, rhs = np.vstack([-domain.points.T, np.ones(count)]), np.append(np.zeros(size), 1.0)
    return extended(base, np.zeros(count), pick, mixture, rhs, rhs)
