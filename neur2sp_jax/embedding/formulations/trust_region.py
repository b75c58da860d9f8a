"""Makes a trust region from a pool of good decisions, and adds its penalty to a model."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax._base.tolerances import INFINITE
from neur2sp_jax.embedding.formulations.rows import Formulation, extended, plus
from neur2sp_jax.embedding.surrogate.domain import Domain, TrustRegion
from neur2sp_jax.embedding.surrogate.file import Surrogate
from neur2sp_jax.embedding.surrogate.prediction import Predictor

if TYPE_CHECKING:
    from neur2sp_jax.problem import Stage

HULL_MEMBERS = 16
"""A model's hull is that of the members rated best. The others would only loosen its relaxation."""

USUAL_CAUTION = 0.3
"""The caution before any has been measured."""

_SCREENING_CONTEXTS, _SCREENED = 12, 24
_LEAST_SPREAD = 0.1  # Of an integer's step, or of a continuous variable's usual size.
_SPANS = 200  # Pairs of members that measure the pool's span.


def trust_region(
    box: Domain | None,
    pool: Array,
    first: "Stage",
    first_cost: Array,
    read: Array,
    size: float,
    caution: float,
) -> TrustRegion:
    """Crossing the usual distance between two members costs the share `caution` of `size`.

    Only the variables that the network can `read` count, each by how much the members differ in it.
    """
    usual = np.divide(abs(pool).sum(axis=0), np.maximum((pool != 0).sum(axis=0), 1))
    integer = first.integer
    spread = np.maximum(2 * pool.std(axis=0), _LEAST_SPREAD * np.where(integer, 1, usual))
    others = spread[~integer & (spread > 0)]  # A variable that is always zero has no unit.
    spread[spread == 0] = _LEAST_SPREAD * np.median(others) if len(others) else 1.0
    weights = np.where(read, 1 / spread, 0.0)
    one, other = pool[np.random.default_rng(0).integers(len(pool), size=(2, _SPANS))]
    span = max(float((abs(one - other) @ weights).mean()), 1.0)
    box = box or Domain.box(pool, np.zeros(0, int))
    prices = caution * size / span * weights
    limits = np.clip([first.row_lower, first.row_upper], -INFINITE, INFINITE)
    stage = first_cost, first.matrix, limits[0], limits[1], first.integer, first.convex_hessian
    return TrustRegion(box.columns, box.lower, box.upper, box.points[:0], pool, prices, *stage)


def usual_domain(
    surrogate: Surrogate, predictor: Predictor, first: "Stage", first_cost: Array | None
) -> Domain | None:
    """The stored domain. An ICNN with a pool but no measured caution gets the usual one."""
    domain, pool, network = surrogate.domain, surrogate.pool, surrogate.network
    if pool is None or not len(pool) or first_cost is None or network.kind != "icnn":
        return domain
    if domain is not None and domain.kind != "box":
        return domain
    centre = pool.mean(axis=0)
    size = abs(centre) @ abs(first_cost) + abs(predictor.thinned(centre).value(centre))
    return trust_region(domain, pool, first, first_cost, network.reads, float(size), USUAL_CAUTION)


def ranked(
    predictor: Predictor, first_cost: Array, decisions: Array, hessian: Sparse | None = None
) -> Array:
    """`decisions`, the best rated first. Maxout units are costly, so a few contexts screen them."""
    from neur2sp_jax.problem.hessians import cost_at

    if len(decisions) < 2:
        return decisions
    centre, order = decisions.mean(axis=0), np.arange(len(decisions))
    finer = predictor.thinned(centre)
    stages = [(finer, len(order))]
    if finer.maxout and len(order) > _SCREENED:
        stages = [(finer.thinned(centre, _SCREENING_CONTEXTS), len(order)), (finer, _SCREENED)]
    for rater, count in stages:
        chosen = decisions[order[:count]]
        totals = cost_at(first_cost, hessian, chosen) + rater.value(chosen, rough=True)
        order[:count] = order[:count][np.argsort(totals, kind="stable")]
    return decisions[order]


def penalised(base: Formulation, trust: TrustRegion) -> Formulation:
    """Add `[mixture, above, below, output]`, with `x = mixture @ members + above - below`."""
    columns, width = np.flatnonzero(trust.prices), base.matrix.shape[1]
    count, size = len(trust.members), len(columns)
    old = sp.eye_array(len(trust.prices), width, format="csr")[columns]
    old.resize((size + 1, width))
    new, limits = mixtures(trust, columns), np.append(np.zeros(size), 1.0)
    result = extended(base, np.zeros(count + 2 * size), old, new, limits, limits)
    result = plus(result, len(base.lower) + count, np.tile(trust.prices[columns], 2))
    return replace(result, prediction=base.output)


def mixtures(trust: TrustRegion, columns: Array) -> sp.csr_array:
    """Rows over the members' weights and the distances up and down; the last sums the weights."""
    points = np.vstack([-trust.members[:, columns].T, np.ones(len(trust.members))])
    identity = sp.eye_array(len(points), len(columns), format="csr")
    return sp.hstack([sp.csr_array(points), -identity, identity], format="csr")
