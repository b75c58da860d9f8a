"""The LP whose duals give maxout units their cuts, and how it is split into parts.

It is the recourse's relaxation, with random costs and second-stage coefficients at their means,
because duals carry over between scenarios only while those are fixed. The duals of loosely joined
parts combine in far more ways than one unit has cuts for. So a few joining rows may get a fixed
price, as in Lagrangian relaxation, which leaves each part a unit of its own.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, as_graph
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax.problem import Recourse
from neur2sp_jax.problem.random_entries import Targets
from neur2sp_jax.recourse.rhs import realise, subproblem
from neur2sp_jax.solvers import Session, SolverOptions

_BLENDED = 0.25  # The share of decisions that lie between two labelled ones.
_INWARDS = 0.002
"""How far decisions move towards their mean. At a bound many duals are optimal, and this picks
those whose cuts are highest elsewhere (Magnanti and Wong)."""

_PROJECTED, _NEIGHBOURS = 12, 32


@dataclass(frozen=True, eq=False)
class Lagrangian:
    """The LP `recourse`, whose `dualised` rows are not enforced but charged at their `prices`."""

    recourse: Recourse
    dualised: Array
    prices: Array

    @classmethod
    def full(cls, recourse: Recourse, mean: Array) -> "Lagrangian":
        """The relaxation with its costs and its own matrix as in the scenario `mean`."""
        data, matrix, none = recourse.realise(mean[None]), recourse.matrix, np.zeros(0, int)
        fixed = Targets(none, none, sp.csr_array((0, len(mean))), np.zeros(0))
        entries = (np.array(data.entries[0]), matrix.indices, matrix.indptr)
        averaged = replace(
            recourse.relaxed(),
            cost=np.array(data.cost[0]),
            matrix=sp.csr_array(entries, matrix.shape),
            targets={**recourse.targets, "cost": fixed, "recourse": fixed},
        )
        return cls(averaged, none, np.zeros(0))

    @cached_property
    def parts(self) -> Array:
        """The connected part of each row, then of each variable. Dualised rows are in part -1."""
        from scipy.sparse.csgraph import connected_components

        kept = np.ones(self.recourse.matrix.shape[0])
        kept[self.dualised] = 0
        joins = sp.diags_array(kept) @ abs(self.recourse.matrix)
        graph = sp.block_array([[None, joins], [joins.T, None]], format="csr")
        graph.eliminate_zeros()
        parts = connected_components(as_graph(graph), directed=False)[1]
        parts[self.dualised] = -1
        return parts

    def split(self, duals: "Duals", share: float, short_first: bool) -> "Lagrangian":
        """With no part above this `share` of the variables, given the `duals` of the full LP.

        Rows join their variables in order of how much their price varies, or the `short_first`.
        One that would make too large a part gets its median price. The mean would charge for a
        row that seldom binds in every scenario, and so distort the parts' own decisions.
        """
        from scipy.cluster.hierarchy import DisjointSet

        matrix = self.recourse.matrix
        prices = duals.multipliers[:, : matrix.shape[0]].toarray()
        mean, lengths = prices.mean(axis=0), np.maximum(np.diff(matrix.indptr), 1)
        stakes = abs(prices - mean).mean(axis=0) * (abs(matrix) @ duals.spread) / lengths
        parts, dualised = DisjointSet(range(matrix.shape[1])), []
        for row in np.lexsort((-stakes, lengths) if short_first else (lengths, -stakes)):
            columns = matrix.indices[slice(*matrix.indptr[row : row + 2])].tolist()
            joined = sorted({parts[column] for column in columns})
            if len(joined) > 1 and sum(map(parts.subset_size, joined)) > share * matrix.shape[1]:
                dualised.append(row)
                continue
            for other in joined[1:]:
                parts.merge(joined[0], other)
        return Lagrangian(self.recourse, np.array(dualised, int), np.median(prices[:, dualised], 0))


@dataclass(frozen=True, eq=False)
class Duals:
    """The pairs that had an optimum, with their `multipliers` of the rows and then the bounds.

    `spread` is the mean deviation of each recourse variable.
    """

    decisions: Array
    scenarios: Array
    multipliers: Sparse
    spread: Array

    @classmethod
    def joined(cls, parts: list["Duals"]) -> "Duals":
        """Several end to end."""
        decisions = np.vstack([part.decisions for part in parts])
        scenarios = np.vstack([part.scenarios for part in parts])
        multipliers = sp.vstack([part.multipliers for part in parts], format="csr")
        return cls(decisions, scenarios, multipliers, np.mean([p.spread for p in parts], axis=0))


def solve_duals(
    lagrangian: Lagrangian, options: SolverOptions, deadline: Deadline, pairs: tuple[Array, Array]
) -> Duals:
    """A pair without an optimum, or without time, is left out: it is only one cut less."""
    (decisions, scenarios), session = pairs, Session(options)
    recourse, dualised = lagrangian.recourse, lagrangian.dualised
    recourse = replace(recourse, cost=recourse.cost - lagrangian.prices @ recourse.matrix[dualised])
    data = realise(recourse, scenarios, decisions)
    data.row_lower[:, dualised], data.row_upper[:, dualised] = -np.inf, np.inf
    solved, duals, values = [], [], []
    for index in range(len(scenarios)):
        if deadline.passed:
            break
        result = session.solve(subproblem(recourse, data, index), deadline=deadline, duals=True)
        if result.row_duals is not None and result.column_duals is not None:
            solved.append(index)
            duals.append(np.append(result.row_duals, result.column_duals))
            values.append(result.x)
    table = np.reshape(duals, (len(solved), sum(recourse.matrix.shape)))
    table[:, dualised] = lagrangian.prices
    y = np.array(values or [np.zeros(len(recourse.cost))])
    spread = abs(y - y.mean(axis=0)).mean(axis=0)
    return Duals(decisions[solved], scenarios[solved], sp.csr_array(table), spread)


def recombined(
    decisions: Array, scenarios: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """`count` new pairs: a labelled decision, with the scenario of a label with a similar one.

    Cuts are exact at their own pairs, so those must not be the ones that training sees.
    """
    mean, spread = decisions.mean(axis=0), decisions.std(axis=0)
    axes = rng.normal(size=(len(mean), _PROJECTED)) / np.where(spread > 0, spread, np.inf)[:, None]
    points, own = (decisions - mean) @ axes, rng.integers(len(decisions), size=count)
    steps = rng.integers(1, max(2, len(points)), (count, _NEIGHBOURS))
    others = (own[:, None] + steps) % len(points)
    distances = ((points[others] - points[own, None]) ** 2).sum(axis=2)
    near = others[np.arange(count), distances.argmin(axis=1)]
    share = rng.random((count, 1)) * (rng.random((count, 1)) < _BLENDED)
    x = decisions[own] + share * (decisions[near] - decisions[own])
    return x + _INWARDS * (mean - x), scenarios[near]
