"""Maxout units from the duals of recourse LPs: one unit for each independent part."""

import itertools

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, entry_rows
from neur2sp_jax._base.tolerances import INFINITE, MARGINAL
from neur2sp_jax.embedding.surrogate.maxout import Maxout
from neur2sp_jax.fitting.labels.duals import Duals, Lagrangian
from neur2sp_jax.problem import Recourse

MOST_PLANES = 3000
"""In all units. Each takes a number for every scenario whenever a decision is rated."""

_MOST_ENTRIES = 1_000_000
_BATCHES = 12  # In which a unit's planes are chosen.


def maxout_units(lagrangian: Lagrangian, duals: Duals, rng: np.random.Generator) -> Maxout | None:
    """Units that fit the solved pairs as closely as `MOST_PLANES` allow, unless there are none."""
    decisions, scenarios, count = duals.decisions, duals.scenarios, len(duals.decisions)
    limits, places, factors = _limits(lagrangian.recourse, scenarios.shape[1])
    products = np.zeros((count, places[:, 0].max(initial=-1) + 1))
    terms = factors * decisions[:, places[:, 1]] * scenarios[:, places[:, 2]]
    np.add.at(products.T, places[:, 0], terms.T)
    inputs = [np.ones((count, 1)), decisions, scenarios, products]
    prices = sp.hstack([duals.multipliers.maximum(0), duals.multipliers.minimum(0)], format="csc")
    part, order = np.tile(lagrangian.parts, 2), np.flatnonzero(np.diff(limits.indptr))
    order = order[np.argsort(part[order], kind="stable")]
    parts = np.split(order, np.flatnonzero(np.diff(part[order])) + 1)
    if len(parts) > MOST_PLANES / 2:
        return None
    tables = [t for own in parts if (t := sp.csr_array(prices[:, own] @ limits[own])).nnz]
    if not tables:
        return None
    length = max(1.0, float(np.mean([table.nnz for table in tables])) / count)
    left, units, values = int(min(MOST_PLANES, _MOST_ENTRIES / length)), [], np.hstack(inputs)
    for rank, table in enumerate(sorted(tables, key=lambda table: table.nnz)):
        units.append(table[_covering(table, values, max(1, left // (len(tables) - rank)), rng)])
        left -= units[-1].shape[0]
    planes, ends = sp.vstack(units, format="csr"), np.cumsum([0] + [a.shape[1] for a in inputs])
    constant, decision, scenario, product = (planes[:, a:b] for a, b in itertools.pairwise(ends))
    starts = np.cumsum([0] + [unit.shape[0] for unit in units[:-1]])
    return Maxout(constant.toarray().ravel(), decision, scenario, product, places, factors, starts)


def pinned_costs(recourse: Recourse) -> Maxout | None:
    """One exact plane: the random costs of the variables that only copy the decision, if any.

    That is a product of the decision and the scenario, which neurons learn poorly.
    """
    matrix, targets, costs = recourse.matrix, recourse.targets, recourse.targets["cost"]
    pins = (np.diff(matrix.indptr) == 1) & (recourse.row_lower == 0) & (recourse.row_upper == 0)
    for kind in ("row_lower", "row_upper", "technology", "recourse"):
        pins[targets[kind].rows] = False
    rows = np.flatnonzero(pins)
    _, own, priced = np.intersect1d(matrix[rows].indices, costs.columns, return_indices=True)
    copies = sp.diags_array(-1 / matrix[rows[own]].data) @ recourse.technology[rows[own]]
    terms = sp.coo_array(copies.T @ costs.weights[priced])
    if not terms.nnz:
        return None
    places = np.column_stack([np.zeros(terms.nnz, int), terms.row, terms.col])
    decision = sp.csr_array((costs.offset[priced] @ copies)[None])
    scenario, product = sp.csr_array((1, terms.shape[1])), sp.csr_array(np.ones((1, 1)))
    return Maxout(np.zeros(1), decision, scenario, product, places, terms.data, np.zeros(1, int))


def _limits(recourse: Recourse, values: int) -> tuple[Sparse, Array, Array]:
    """The rows' and variables' lower, then upper limits, over `[1, x, scenario, products]`.

    The `places` and `factors` form one product for each row with random first-stage coefficients.
    """
    (rows, columns), technology = recourse.matrix.shape, recourse.technology
    random = recourse.targets["technology"]
    linked, product = np.unique(random.rows, return_inverse=True)
    terms = entry_rows(random.weights)
    places = np.column_stack([product[terms], random.columns[terms], random.weights.indices])
    shift = sp.csr_array((random.offset, (random.rows, random.columns)), technology.shape)
    picks = sp.eye_array(rows, format="csc")[:, linked]
    blocks = []
    for kind in ("row_lower", "lower", "row_upper", "upper"):
        targets, where, level = (
            recourse.targets[kind],
            recourse.positions[kind],
            getattr(recourse, kind).copy(),
        )
        level[where] = targets.offset
        spread = sp.eye_array(len(level), format="csc")[:, where] @ targets.weights
        by_x, by_products = (
            (-(technology + shift), -picks)
            if "row" in kind
            else (
                sp.csr_array((columns, technology.shape[1])),
                sp.csr_array((columns, len(linked))),
            )
        )
        finite = abs(level) < INFINITE  # A price on no limit is the solver's tolerance.
        block = sp.hstack(
            [sp.csr_array(np.where(finite, level, 0)[:, None]), by_x, spread, by_products]
        )
        blocks.append(sp.diags_array(finite.astype(float)) @ block)
    limits = sp.vstack(blocks, format="csr")
    limits.eliminate_zeros()
    return limits, places, random.weights.data


def _covering(planes: Sparse, inputs: Array, most: int, rng: np.random.Generator) -> Array:
    """At most so many of the pairs' planes. Each is drawn by how far the others miss its pair."""
    used = np.unique(planes.indices)
    table, inputs = planes[:, used].toarray(), inputs[:, used]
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
