"""Chooses which first-stage variables a large neighbourhood search may change."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, as_graph
from neur2sp_jax.exact.method import SearchView


class Neighbourhoods:
    """Orders the variables in several ways, of which each draw takes one."""

    def __init__(self, search: SearchView, rng: np.random.Generator) -> None:
        self._search, self._first, self._rng = search, search.evaluator.problem.first, rng

    def draw(self, centre: Array, count: int) -> Array:
        """A mask of about `count` integer variables to free. Continuous ones are always in it."""
        first, rng = self._first, self._rng
        keys = (self._related, self._related, self._rins, self._promising)[rng.integers(4)](centre)
        movable = np.flatnonzero(first.integer & (first.lower < first.upper))
        free = ~first.integer
        free[movable[np.argsort(keys[movable], kind="stable")[:count]]] = True
        return free

    def distances(self, seeds: Array) -> Array:
        """How far each variable is from the seeds, through both stages' rows. Long rows are far."""
        from scipy.sparse.csgraph import dijkstra

        graph = self._graph.copy()
        graph.data *= self._rng.uniform(0.7, 1.3, graph.nnz)
        found = dijkstra(graph, directed=False, indices=seeds, min_only=True)
        return found[: self._first.size]

    def _related(self, centre: Array) -> Array:
        """Variables that share rows with a few in use, the promising ones first."""
        used = np.flatnonzero(self._first.integer & (centre != self._first.lower))
        seeds = self._rng.choice(used if len(used) else len(centre), self._rng.integers(1, 4))
        near = _ranks(self.distances(seeds) + 1e-6 * self._rng.random(len(centre)))
        return near + self._rng.choice([0, 0.5, 1.5]) * _ranks(self._promising(centre))

    def _rins(self, centre: Array) -> Array:
        """Where the relaxation disagrees (RINS: Danna, Rothberg and Le Pape, 2005)."""
        relaxed, noise = self._search.master.relaxed_optimum, self._rng.random(len(centre))
        return noise if relaxed is None else noise - np.sqrt(np.minimum(abs(relaxed - centre), 1))

    def _promising(self, centre: Array) -> Array:
        """Variables in use, and those that the relaxation finds cheap to change."""
        cheap = _ranks(abs(self._search.master.reduced_costs) * (centre == self._first.lower))
        return (cheap + 0.15) * self._rng.exponential(size=len(centre)) ** 0.5

    @cached_property
    def _graph(self) -> Sparse:
        recourse = self._search.evaluator.problem.recourse
        blocks = [[self._first.matrix, None], [recourse.technology, recourse.matrix]]
        rows = sp.block_array(blocks, format="csr")
        lengths = np.diff(rows.indptr)
        rows.data = np.repeat(np.sqrt(lengths), lengths)
        empty = sp.csr_array((rows.shape[1], rows.shape[0]))
        return as_graph(sp.block_array([[None, empty], [rows, None]], format="csr"))


def _ranks(values: Array) -> Array:
    """Each value's share of smaller ones."""
    return np.searchsorted(np.sort(values), values) / len(values)
