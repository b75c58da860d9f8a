"""LNS on the integer master. Its first neighbourhood is that of RENS (Berthold, 2014)."""

from dataclasses import replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.exact.heuristics.lns import LNS, MASTER_ROWS, SubMIP
from neur2sp_jax.exact.method import SearchView
from neur2sp_jax.solvers import Result, Status

_REPEATS = 8


class MasterLNS(LNS):
    """The integer master around the best decision. It stays in a neighbourhood while it learns."""

    name = "LNS on the master"

    def __init__(self, search: SearchView, rng: np.random.Generator) -> None:
        super().__init__(search, rng, 30, int(search.evaluator.problem.first.integer.sum()))
        self._again: Array | None = None
        self._repeats, self._fresh = 0, False
        self._last: Array | None = None

    def propose(self) -> SubMIP | None:
        search, centre, relaxed = self._search, self._centre(), self._search.master.relaxed_optimum
        free, self._again = self._again, None
        if free is None:
            free, self._repeats = self._neighbourhoods.draw(centre, self.size.count), 0
        if relaxed is not None and (search.best is None or self._last is None):
            centre = np.round(relaxed)
            free = (
                ~self._first.integer
                | (abs(relaxed - centre) > 1e-6)
                | (free & (search.best is None))
            )
        points = [x for x in (centre, relaxed, self._last) if x is not None]
        self._last = centre if self._last is None else self._last
        restriction = self._around(search.master.model(points, MASTER_ROWS), centre, free)
        cutoff = search.cutoff if search.master.ready else np.inf
        if restriction is None:
            self.size.adapt(stopped=False)
        return None if restriction is None else SubMIP(restriction, cutoff=cutoff, free=free)

    def _submit(self, solution: Array) -> None:
        self._last = self._first.snapped(solution[: self._first.size])
        self._fresh = not self._search.tried(self._last)
        super()._submit(solution)

    def _adapt(self, proposal: SubMIP, result: Result, improved: bool) -> None:
        if result.x is not None and result.status == Status.OPTIMAL and self._fresh:
            self._repeats += 1
            if self._repeats < _REPEATS:
                self._again = proposal.free
                return
            result = result if improved else replace(result, status=Status.LIMIT)
        super()._adapt(proposal, result, improved)
