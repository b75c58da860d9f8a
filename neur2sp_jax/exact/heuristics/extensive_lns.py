"""LNS on the extensive form, with most of the decision held."""

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.exact.benders.engine import Engine
from neur2sp_jax.exact.extensive.form import entries_per_scenario
from neur2sp_jax.exact.heuristics.lns import LNS, MOST_ENTRIES, SubMIP


class ExtensiveLNS(LNS):
    """The extensive form of all scenarios, around the best decision."""

    name = "LNS on the extensive form"
    _search: Engine

    def __init__(self, search: Engine, rng: np.random.Generator) -> None:
        super().__init__(search, rng, 20, int(search.problem.first.integer.sum()))
        self.finished = len(search.scenarios) * entries_per_scenario(search.problem) > MOST_ENTRIES

    @property
    def idle(self) -> bool:
        return self._search.best is None

    def propose(self) -> SubMIP | None:
        best = self._search.best
        if best is None:
            return None
        free = self._neighbourhoods.draw(best.x, self.size.count)
        restriction = self._around(self._search.extensive_form, best.x, free)
        return None if restriction is None else SubMIP(restriction, cutoff=self._search.cutoff)

    def _submit(self, solution: Array) -> None:
        self._search.submit_plan(solution)
