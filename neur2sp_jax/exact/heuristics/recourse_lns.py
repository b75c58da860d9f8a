"""LNS on the extensive form, with most of the recourse's integers held too."""

import numpy as np

from neur2sp_jax.exact.heuristics.extensive_lns import ExtensiveLNS, fits
from neur2sp_jax.exact.heuristics.lns import Proposal
from neur2sp_jax.exact.heuristics.neighbourhoods import Size
from neur2sp_jax.exact.heuristics.restriction import restrict
from neur2sp_jax.exact.method import SearchView


class RecourseLNS(ExtensiveLNS):
    """For integer recourse: frees the variables of both stages that are near a few decisions."""

    name = "LNS on the recourse"

    def __init__(self, search: SearchView, rng: np.random.Generator) -> None:
        super().__init__(search, rng)
        self._columns = self._first.size + search.problem.second.size
        self.size = Size(max(5, 1800 / len(search.scenarios)), self._columns)

    @staticmethod
    def applies(search: SearchView) -> bool:
        problem = search.problem
        return bool(not problem.recourse.continuous and search.linked.any() and fits(search))

    def propose(self) -> Proposal | None:
        search, best = self._search, self._search.best
        if best is None or best.outcomes.solutions is None:
            return None
        size, seed = (
            self._first.size,
            self._rng.choice(np.flatnonzero(search.linked), self._rng.integers(1, 4)),
        )
        free = np.zeros(self._columns, bool)
        free[np.argsort(self._neighbourhoods.distances(seed))[: self.size.count]] = True
        free |= ~np.append(self._first.integer, search.problem.second.integer)
        plans = np.where(free[size:], np.nan, np.round(best.outcomes.solutions))
        held = np.full(len(self._search.extensive_form.cost), np.nan)
        held[: size + plans.size] = np.append(np.where(free[:size], np.nan, best.x), plans)
        restriction = restrict(self._search.extensive_form, held)
        return None if restriction is None else Proposal(restriction, cutoff=search.cutoff)
