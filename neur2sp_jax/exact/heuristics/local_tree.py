"""Gurobi's tree around the best decision, which makes the cuts it needs as it goes."""

import numpy as np

from neur2sp_jax.exact.benders.engine import Engine
from neur2sp_jax.exact.bounding.lazy_callback import lazy_master, search_lazily
from neur2sp_jax.exact.budget import Budget
from neur2sp_jax.exact.heuristics.neighbourhoods import Neighbourhoods, Size
from neur2sp_jax.exact.method import Heuristic


class LocalTree(Heuristic):
    """It ends for good where Gurobi cannot take the master."""

    name = "local tree"
    _search: Engine  # Gurobi's callback needs more than a `SearchView`.

    def __init__(self, search: Engine, rng: np.random.Generator) -> None:
        super().__init__(search, rng)
        self._neighbourhoods = Neighbourhoods(search, rng)
        self._size = Size(40, int(self._first.integer.sum()))

    @property
    def idle(self) -> bool:
        return self._search.best is None

    def step(self, budget: Budget) -> None:
        search, before = self._search, self._search.best
        if before is None or (model := lazy_master(search)) is None:
            self.finished = True
            return
        free = self._neighbourhoods.draw(before.x, self._size.count)
        done = search_lazily(search, model, budget, free=free)
        self._size.adapt(stopped=not done, improved=search.best is not before)
