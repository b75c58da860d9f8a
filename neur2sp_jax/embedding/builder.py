"""The matrix builder: weights, contexts and bounds in, sparse matrices out.

A model that is handed over gets no further cuts. So where maxout units are too large to write out,
the builder first finds the network's best decisions itself, and makes the rows exact there.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.embedding import trust
from neur2sp_jax.embedding.decision import optimum
from neur2sp_jax.embedding.domain import Domain, TrustRegion
from neur2sp_jax.embedding.formulation import PLANE_ROWS, held_by_cuts, network_rows
from neur2sp_jax.embedding.network import Network
from neur2sp_jax.embedding.optimising import Question
from neur2sp_jax.embedding.pooling import DEFAULT_PIECES
from neur2sp_jax.embedding.prediction import Predictor
from neur2sp_jax.embedding.rows import Formulation
from neur2sp_jax.errors import InputError, SolverError
from neur2sp_jax.problem import CVaR, ScenarioSet, Stage, as_risk
from neur2sp_jax.solvers import LinearModel, Session, SolverOptions

_OPTIONS = SolverOptions("highs")  # The caller may have no Gurobi licence to spare.
_HULL, _AS_GOOD = 6, 0.01  # So many decisions, within this share of the best, form the hull.
_CUT_POINTS = 12
_PROBES, _BEND_CONTEXTS = 400, 16
_STEP = 0.25  # Of a continuous variable's deviation in the pool.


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
        domain: Keeps `x` where the network has data, by rows or by a penalty in the output.
        pieces: The mean number of rows a neuron when a one-hidden-layer ICNN pools many contexts.
        risk: Replaces the mean. The output must then be pushed down, whatever the network.
        near: Decisions `(K, n)`, the likeliest last, at which maxout units and a pooled `risk`
            are made exact. The default is the best decisions in a trust region, or
            else a spread of points within the bounds.
        minimised: Promises that the output is pushed down, which saves a ReLU network binaries.
        stage: Promises that `x` meets its rows. LPs then tighten a small ReLU network's constants,
            and a trust region's best decisions are sought within them.
    """
    expected = (network.decision_size, network.context_size)
    if (len(lower), *contexts.shape) != (expected[0], len(weights), expected[1]):
        raise InputError(
            f"Expected {expected[0]} variables and contexts of shape ({len(weights)}, "
            f"{expected[1]}); got {len(lower)} and {contexts.shape}."
        )
    if pieces < 1:
        raise InputError(f"pieces is {pieces}; give a positive number.")
    predictor, bounds = Predictor(network, contexts, weights, as_risk(risk)), (lower, upper)
    if isinstance(domain, TrustRegion):
        if near is None and held_by_cuts(predictor, pieces):
            first = _first_stage(domain, bounds, stage)
            return _rehearsed(predictor, first, domain, pieces)
        best = trust.ranked(predictor, domain.first_cost, domain.members)[: trust.HULL_MEMBERS]
        domain, near = replace(domain, members=best), best[::-1] if near is None else near
    return network_rows(
        predictor, bounds, domain, pieces, near, names=names, minimised=minimised, stage=stage
    )


def _first_stage(domain: TrustRegion, bounds: tuple[Array, Array], stage: Stage | None) -> Stage:
    """The rows of `stage`, or else those of the fit, within `bounds`."""
    rows = stage or domain
    return Stage(
        domain.first_cost,
        rows.matrix,
        row_lower=rows.row_lower,
        row_upper=rows.row_upper,
        lower=bounds[0],
        upper=bounds[1],
        integer=rows.integer,
    )


def _rehearsed(predictor: Predictor, first: Stage, domain: TrustRegion, pieces: int) -> Formulation:
    """Cuts at the best decisions, and a penalty for leaving them that covers what the cuts miss."""
    assert predictor.planes is not None
    scenarios = ScenarioSet(predictor.planes.scenarios, predictor.weights / predictor.weights.sum())
    question = Question(first, first.cost, scenarios, predictor)
    try:
        found = optimum(question, domain.members, domain, _OPTIONS)
        points = np.vstack([*([] if found.x is None else [found.x]), found.rivals, found.pool])
    except SolverError:  # The members alone still give a safe model.
        points = domain.members[:0]
    bounds, rough = (first.lower, first.upper), predictor.thinned(domain.members[0])
    if not len(points):
        points = np.clip(trust.ranked(rough, first.cost, domain.members), *bounds)
    points = points[:_CUT_POINTS]
    totals = points @ first.cost + rough.value(points)
    hull = points[totals <= totals[0] + _AS_GOOD * abs(totals[0])][:_HULL]
    steps = np.where(first.integer, 1.0, _STEP * domain.members.std(axis=0))
    steps, probed = steps * rough.network.reads, hull[: max(1, _PROBES // first.size)]
    prices = domain.prices + np.max([_bends(rough, x, steps, first) for x in probed], axis=0)
    safe = replace(domain, members=hull, prices=prices)
    base = network_rows(predictor, bounds, safe, pieces, points[::-1])
    return _cut_at_optima(base, first, pieces * PLANE_ROWS)


def _bends(predictor: Predictor, x: Array, steps: Array, first: Stage) -> Array:
    """By how much the network leaves its tangent over a step of each variable, for each unit."""
    predictor, rates = predictor.thinned(x, _BEND_CONTEXTS), np.zeros(len(x))
    slope, intercept = predictor.tangent(x)
    for step in (np.minimum(steps, first.upper - x), np.maximum(-steps, first.lower - x)):
        for column in np.flatnonzero(step):
            point = x + step * (np.arange(len(x)) == column)
            bend = predictor.value(point) - slope @ point - intercept
            rates[column] = max(rates[column], bend / abs(step[column]))
    return rates


def _cut_at_optima(base: Formulation, first: Stage, rows: int) -> Formulation:
    """Cutting planes on the relaxation, until maxout units have about so many `rows`."""
    epigraph, count = base.epigraph, len(base.row_lower)
    if epigraph is None:
        return base
    cost = (np.arange(len(base.lower)) == base.output).astype(float)
    model = (
        LinearModel.of_stage(first, first.cost)
        .with_columns(cost, base.lower, base.upper)
        .with_rows(base.matrix, base.row_lower, base.row_upper)
        .relaxed()
    )
    session, most = Session(_OPTIONS), first.rows + count + rows / 2 - len(epigraph.masses)
    while len(model.row_lower) <= most:
        solution = session.solve(model).x
        if solution is None or not len((cuts := epigraph.broken(solution))[1]):
            break
        model = model.with_rows(*cuts[:2])
    own = model.keeping_rows(np.arange(first.rows, len(model.row_lower)))
    return replace(base, matrix=own.matrix, row_lower=own.row_lower, row_upper=own.row_upper)
