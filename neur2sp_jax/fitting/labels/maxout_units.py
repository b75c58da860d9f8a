"""Maxout units from the duals of recourse LPs: one unit for each independent part."""

import itertools

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax._base.tolerances import MARGINAL
from neur2sp_jax.embedding.surrogate.maxout import Maxout
from neur2sp_jax.fitting.labels.duals import Duals, Lagrangian
from neur2sp_jax.problem import Recourse
from neur2sp_jax.problem.cuts import DualObjective

MOST_CUTS = 3000
"""In all units. Each takes a number for every scenario whenever a decision is rated."""

_MOST_ENTRIES = 1_000_000
_MERGED_UNITS = 48
_BATCHES = 12  # In which a unit's cuts are chosen.


def maxout_units(lagrangian: Lagrangian, duals: Duals, rng: np.random.Generator) -> Maxout | None:
    """Units that fit the solved pairs as closely as `MOST_CUTS` allow, unless there are none."""
    dual, count = DualObjective.of(lagrangian.recourse), len(duals.decisions)
    limits, prices = dual.terms, dual.signed(duals.multipliers)
    part, order = np.tile(lagrangian.parts, 2), np.flatnonzero(np.diff(limits.indptr))
    if len(np.unique(part[order])) > MOST_CUTS / 2:
        part = _merged(part, prices)
    order = order[np.argsort(part[order], kind="stable")]
    parts = np.split(order, np.flatnonzero(np.diff(part[order])) + 1)
    tables = [t for own in parts if (t := sp.csr_array(prices[:, own] @ limits[own])).nnz]
    if not tables:
        return None
    length = max(1.0, float(np.mean([table.nnz for table in tables])) / count)
    left, units = int(min(MOST_CUTS, _MOST_ENTRIES / length)), []
    values = dual.inputs(duals.decisions, duals.scenarios)
    for rank, table in enumerate(sorted(tables, key=lambda table: table.nnz)):
        units.append(table[_covering(table, values, max(1, left // (len(tables) - rank)), rng)])
        left -= units[-1].shape[0]
    cuts, ends = sp.vstack(units, format="csr"), (0, *np.cumsum([1, *dual.sizes]), None)
    constant, x, scenario, product = (cuts[:, start:end] for start, end in itertools.pairwise(ends))
    starts = np.cumsum([0] + [unit.shape[0] for unit in units[:-1]])
    levels = constant.toarray().ravel()
    return Maxout(levels, x, scenario, product, dual.places, dual.factors, starts)


def _merged(part: Array, prices: Sparse) -> Array:
    """Fewer parts. Those whose prices never change are linear, and lose nothing by sharing one."""
    varies = (prices.max(axis=0) != prices.min(axis=0)).toarray().ravel()
    curved = np.unique(part[varies])
    group = np.searchsorted(curved, part) * _MERGED_UNITS // max(1, len(curved))
    return np.where(np.isin(part, curved), group, -1)


def pinned_costs(recourse: Recourse) -> Maxout | None:
    """One exact cut: the random costs of the variables that only copy the decision, if any.

    That is a product of the decision and the scenario, which neurons learn poorly.
    """
    matrix, targets, costs = recourse.matrix, recourse.targets, recourse.targets["cost"]
    pins = (np.diff(matrix.indptr) == 1) & (recourse.row_lower == 0) & (recourse.row_upper == 0)
    for kind in ("row_lower", "row_upper", "technology", "recourse"):
        pins[targets[kind].rows] = False
    rows = np.flatnonzero(pins)
    _, own, random = np.intersect1d(matrix[rows].indices, costs.columns, return_indices=True)
    copies = sp.diags_array(-1 / matrix[rows[own]].data) @ recourse.technology[rows[own]]
    terms = sp.coo_array(copies.T @ costs.weights[random])
    if not terms.nnz:
        return None
    places = np.column_stack([np.zeros(terms.nnz, int), terms.row, terms.col])
    decision = sp.csr_array((costs.offset[random] @ copies)[None])
    scenario, product = sp.csr_array((1, terms.shape[1])), sp.csr_array(np.ones((1, 1)))
    return Maxout(np.zeros(1), decision, scenario, product, places, terms.data, np.zeros(1, int))


def _covering(cuts: Sparse, inputs: Array, most: int, rng: np.random.Generator) -> Array:
    """At most so many of the pairs' cuts. Each is drawn by how far the others miss its pair."""
    used = np.unique(cuts.indices)
    table, inputs = cuts[:, used].toarray(), inputs[:, used]
    terms = table * inputs
    exact, noise = terms.sum(axis=1), MARGINAL * abs(terms).sum(axis=1)
    keys = np.round(table / abs(table).max(axis=0), 9) @ rng.random(len(used))
    chosen, misses = np.zeros(0, int), np.ones(len(exact))
    reached = np.full(len(exact), -np.inf)
    while len(chosen) < most and (odds := np.where(misses > 0, misses, 0)).any():
        count = min(-(-most // _BATCHES), most - len(chosen), int((odds > 0).sum()))
        drawn = rng.choice(len(odds), count, replace=False, p=odds / odds.sum())
        drawn = drawn[np.unique(keys[drawn], return_index=True)[1]]
        reached = np.maximum(reached, (inputs @ table[drawn].T).max(axis=1))
        reached[drawn] = np.inf
        chosen, misses = np.append(chosen, drawn), exact - reached - noise
    return chosen
