"""Upper bounds on the recourse variables that some optimal recourse always meets."""

import itertools

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, as_graph
from neur2sp_jax.problem.hessians import blocks
from neur2sp_jax.problem.recourse import Realised
from neur2sp_jax.problem.stack import Stack

_HUGE = 1e7
_MAX_NODES, _NODES_AT_ONCE = 1500, 200  # Who reaches whom is a dense table.


def implied_upper(data: Realised, inner: Stack, linked: Array, integer: Array) -> Array:
    """`(S, columns)` bounds, from the rows that are not `linked` to the decision."""
    upper = np.minimum(data.upper, _flow_bounds(data, inner, linked, integer))
    own = inner.where(~linked[inner.rows])
    for _ in range(2):  # Bounds from the first round tighten those of the second.
        for sign, rhs in ((1, data.row_upper), (-1, -data.row_lower)):
            entries = sign * own.data
            with np.errstate(invalid="ignore", divide="ignore"):
                ends = np.where(entries > 0, data.lower[:, own.columns], upper[:, own.columns])
                least = np.where(entries == 0, 0.0, entries * ends)
                # A huge term would leave no digits of the others, so it counts as infinite.
                endless = abs(ends) >= _HUGE
                least = np.where(endless, 0.0, least)
                endless &= entries != 0
                others = own.row_sums(least)[:, own.rows] - least
                usable = (entries > 0) & (own.row_sums(1.0 * endless)[:, own.rows] == endless)
                bounds = np.where(usable, (rhs[:, own.rows] - others) / entries, np.inf)
            useful = (bounds < np.inf).any(axis=0)
            np.minimum.at(upper.T, own.columns[useful], bounds[:, useful].T)
    return upper


def _flow_bounds(data: Realised, inner: Stack, linked: Array, integer: Array) -> Array:
    """A flow is at most the demand that it can reach, since no cycle needs to carry any.

    Nodes are rows that balance flows; what enters or leaves them elsewhere uses a common root.
    A cycle can be emptied unless one of its arcs resists: by a negative cost, a lower bound, or
    another row that needs it. Such an arc's own upper bound limits all cycles through it.
    """
    bounds = np.full(data.upper.shape, np.inf)
    low, high = data.row_lower.max(axis=0) > -np.inf, data.row_upper.min(axis=0) < np.inf
    equal = (data.row_lower == data.row_upper).all(axis=0)
    node = _node_rows(inner, ~linked & (equal | (low != high)), equal)
    sign = _row_signs(inner, node)
    arcs, others = inner.where(sign[inner.rows] != 0), inner.where(sign[inner.rows] == 0)
    count = inner.shape[0]
    if not len(arcs.rows):
        return bounds
    ends = np.full((2, inner.shape[1]), count)  # Each column's tail and head. The last is the root.
    ends[(arcs.data[0] * sign[arcs.rows] > 0).astype(int), arcs.columns] = arcs.rows
    inside = (ends < count).all(axis=0)
    graph = sp.csr_array((np.ones(inside.sum()), tuple(ends[:, inside])), (count, count))
    part = blocks(graph)
    column_part = np.append(part, -1)[ends.min(axis=0)]
    needed = (others.data > 0) & low[others.rows] | (others.data < 0) & high[others.rows]
    resists = (data.cost < 0) | (data.lower != 0)
    if data.hessians is not None:  # A product can fall as a flow rises. A square cannot.
        resists |= data.hessians.coupled
    resists[:, others.columns[needed.any(axis=0)]] = True
    extra = np.where(resists, np.where(data.lower < 0, np.inf, data.upper), 0.0)
    net = np.where(sign != 0, np.where(low, data.row_lower, data.row_upper), 0.0) * sign
    drains = ~equal & (low == (sign > 0))  # A surplus may stay in such a node.
    drains[ends[0, (ends[1] == count) & (ends[0] < count)]] = True
    flows = np.flatnonzero(column_part >= 0)
    owner, (tail, head) = column_part[flows], ends[:, flows]
    integers = np.bincount(owner, integer[flows], count)
    spoiled = (integers > 0) & (integers < np.bincount(owner, minlength=count))
    spoiled |= np.bincount(part, ~np.isfinite(net).all(axis=0), count) > 0
    net = np.where(spoiled[part], 0.0, net)
    demand, supply = (
        np.where(integers[part] > 0, np.ceil(flow), flow)
        for flow in (np.maximum(net, 0), np.maximum(-net, 0))
    )
    reach, large = _reach(graph, part), np.bincount(part, minlength=count) > _MAX_NODES
    served, fed = (np.pad(flow, ((0, 0), (0, 1))) for flow in (demand @ reach.T, supply @ reach))
    most = served[:, head] + fed[:, tail] * np.append(reach @ drains > 0, True)[head]
    most = np.where(large[owner], _sums(demand + supply, part, count)[:, owner], most)
    most += _sums(extra[:, flows], owner, count)[:, owner]
    bounds[:, flows] = np.where(spoiled[owner], np.inf, most)
    return bounds


def _sums(values: Array, groups: Array, count: int) -> Array:
    """Each scenario's values, added up in each group."""
    return np.array([np.bincount(groups, row, count) for row in values])


def _reach(graph: Sparse, part: Array) -> Sparse:
    """Who reaches whom, within the parts that are not too large. Small ones are done together."""
    from scipy.sparse.csgraph import shortest_path

    sizes, order = np.bincount(part), np.argsort(part, kind="stable")
    order = order[((sizes > 1) & (sizes <= _MAX_NODES))[part[order]]]
    alone, ordered = np.flatnonzero(sizes[part] == 1), graph[order][:, order]
    firsts = np.unique(part[order], return_index=True)[1]
    starts = firsts[np.unique(firsts // _NODES_AT_ONCE, return_index=True)[1]]
    pairs = [np.array([alone, alone])]
    for start, end in itertools.pairwise([*starts, len(order)]):
        steps = shortest_path(as_graph(ordered[start:end, start:end]), unweighted=True)
        pairs.append(order[start + np.array(np.isfinite(steps).nonzero())])
    tails, heads = np.hstack(pairs)
    return sp.csr_array((np.ones(len(tails)), (tails, heads)), graph.shape)


def _node_rows(inner: Stack, eligible: Array, equal: Array) -> Array:
    """Rows of ones and minus ones, with no column in more than two. Equalities come first."""
    odd = ((abs(inner.data) != 1) | (inner.data != inner.data[0])).any(axis=0)
    node = eligible & (inner.count(odd) == 0)
    for yielding in (~equal, equal):
        crowded = np.bincount(inner.columns, node[inner.rows], inner.shape[1]) > 2
        node &= ~(yielding & (inner.count(crowded[inner.columns]) > 0))
    return node


def _row_signs(inner: Stack, node: Array) -> Array:
    """Signs for the rows that give each arc a plus and a minus, or zero where none do."""
    count, entries = len(node), np.flatnonzero(node[inner.rows])
    entries = entries[np.argsort(inner.columns[entries], kind="stable")]
    twice = np.flatnonzero(np.diff(inner.columns[entries]) == 0)
    one, other = entries[twice], entries[twice + 1]
    flip = count * (inner.data[0, one] == inner.data[0, other])
    sources = np.append(inner.rows[one], inner.rows[one] + count)
    targets = np.append(inner.rows[other] + flip, inner.rows[other] + count - flip)
    graph = sp.csr_array((np.ones(len(sources)), (sources, targets)), (2 * count, 2 * count))
    plain, negated = blocks(graph).reshape(2, count)
    return np.sign(negated - plain) * node
