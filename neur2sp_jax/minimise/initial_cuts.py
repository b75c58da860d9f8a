"""Rows for maxout units that are too large to write out.

A model that is handed over gets no further cuts. So the builder first finds the network's best
decisions itself, and makes the rows exact there.
"""

import logging
from dataclasses import replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import SolverError
from neur2sp_jax.embedding.formulations import trust_region
from neur2sp_jax.embedding.formulations.formulation import MAXOUT_ROWS, network_rows
from neur2sp_jax.embedding.formulations.rows import Formulation, RowRequest
from neur2sp_jax.embedding.surrogate.domain import TrustRegion
from neur2sp_jax.embedding.surrogate.prediction import Predictor
from neur2sp_jax.minimise.decision import optimum
from neur2sp_jax.minimise.model import SurrogateProblem, with_network
from neur2sp_jax.problem import ScenarioSet, Stage
from neur2sp_jax.solvers import Session
from neur2sp_jax.solvers.licence import internal_options

_HULL, _AS_GOOD = 6, 0.01  # So many decisions, within this share of the best, form the hull.
_CUT_POINTS = 12
_PROBES, _BEND_CONTEXTS = 400, 16
_STEP = 0.25  # Of a continuous variable's deviation in the pool.

_log = logging.getLogger(__name__)


def with_initial_cuts(request: RowRequest, domain: TrustRegion, stage: Stage | None) -> Formulation:
    """Cuts at the best decisions, and a penalty for leaving them that covers what the cuts miss.

    They are sought within the rows of `stage`, or else within those of the fit.
    """
    predictor, bounds = request.predictor, request.bounds
    first = domain.stage(bounds, stage)
    assert predictor.maxout is not None
    scenarios = ScenarioSet(predictor.maxout.scenarios, predictor.weights / predictor.weights.sum())
    problem = SurrogateProblem(first, first.cost, scenarios, predictor)
    try:
        found = optimum(problem, domain.members, domain, internal_options())
        points = np.vstack([*([] if found.x is None else [found.x]), found.rivals, found.pool])
    except SolverError as error:  # The members alone still give a safe model.
        _log.warning("The network's best decisions were not found, so stored ones serve. %s", error)
        points = domain.members[:0]
    rough = predictor.thinned(domain.members[0])
    if not len(points):
        stored = trust_region.ranked(rough, first.cost, domain.members, first.hessian)
        points = np.clip(stored, *bounds)
    points = points[:_CUT_POINTS]
    totals = problem.first_stage_cost(points) + rough.value(points)
    hull = points[totals <= totals[0] + _AS_GOOD * abs(totals[0])][:_HULL]
    steps = np.where(first.integer, 1.0, _STEP * domain.members.std(axis=0))
    steps, probed = steps * rough.network.reads, hull[: max(1, _PROBES // first.size)]
    prices = domain.prices + np.max([_bends(rough, x, steps, first) for x in probed], axis=0)
    safe = replace(domain, members=hull, prices=prices)
    base = network_rows(replace(request, near=points[::-1]), safe)
    return _cut_at_optima(base, first, request.pieces * MAXOUT_ROWS)


def _bends(predictor: Predictor, x: Array, steps: Array, first: Stage) -> Array:
    """By how much the network leaves its tangent over a step of each variable, for each unit."""
    predictor, rates = predictor.thinned(x, _BEND_CONTEXTS), np.zeros(len(x))
    gradient, intercept = predictor.cut_at(x)
    for step in (np.minimum(steps, first.upper - x), np.maximum(-steps, first.lower - x)):
        for column in np.flatnonzero(step):
            point = x + step * (np.arange(len(x)) == column)
            bend = predictor.value(point) - gradient @ point - intercept
            rates[column] = max(rates[column], bend / abs(step[column]))
    return rates


def _cut_at_optima(base: Formulation, first: Stage, rows: int) -> Formulation:
    """Cutting planes on the relaxation, until maxout units have about so many `rows`."""
    epigraph, count = base.epigraph, len(base.row_lower)
    if epigraph is None:
        return base
    model = with_network(first, first.cost, base).relaxed()
    session, most = (
        Session(internal_options()),
        first.rows + count + rows / 2 - len(epigraph.masses),
    )
    while len(model.row_lower) <= most:
        try:
            solution = session.solve(model).x
        except SolverError as error:  # Each cut is valid, and `tighten` can add the others.
            _log.warning("The maxout units get fewer rows than usual. %s", error)
            break
        if solution is None or not len((cuts := epigraph.broken(solution))[1]):
            break
        model = model.with_rows(*cuts[:2])
    own = model.keeping_rows(np.arange(first.rows, len(model.row_lower)))
    return replace(base, matrix=own.matrix, row_lower=own.row_lower, row_upper=own.row_upper)
