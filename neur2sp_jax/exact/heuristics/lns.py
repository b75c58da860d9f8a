"""Large neighbourhood search (LNS) on the integer master: a small MIP for a better decision.

The first neighbourhood is that of RENS (Berthold, 2014).
"""

from dataclasses import dataclass, replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax.exact.budget import Budget
from neur2sp_jax.exact.heuristics.neighbourhoods import Neighbourhoods
from neur2sp_jax.exact.method import Heuristic, SearchView
from neur2sp_jax.solvers import Result, Session, SolverOptions, Status
from neur2sp_jax.solvers.numerics.presolve import RESTRICTION, Reduced

_MASTER_ROWS, _REPEATS = 600, 8
# The number of integers that are freed grows while solves end with no gain, more slowly once one
# has been stopped, and shrinks when one is stopped.
_FIRST_SIZE, _FIRST_GROWTH, _GROWTH, _SHRINKAGE = 30.0, 1.6, 1.2, 0.7


@dataclass(frozen=True, eq=False)
class SubMIP:
    """A MIP whose leading columns are a decision. It can be solved on any thread or worker."""

    restriction: Reduced
    cutoff: float
    free: Array

    def solve(self, options: SolverOptions, deadline: Deadline) -> Result:
        """Solve it, and give the solution in the unrestricted model's columns."""
        inner = self.restriction
        cutoff = self.cutoff - inner.offset if self.cutoff < np.inf else None
        options = replace(options, gap=1e-4)
        result = Session(options).solve(inner.model, deadline=deadline, cutoff=cutoff)
        return RESTRICTION.invert(inner, result)


class MasterLNS(Heuristic):
    """Holds most of the best decision. It stays in a neighbourhood while it learns cuts there."""

    name = "LNS on the master"

    def __init__(self, search: SearchView, rng: np.random.Generator) -> None:
        super().__init__(search, rng)
        self._neighbourhoods = Neighbourhoods(search, rng)
        self._most = max(1, int(self._first.integer.sum()))
        self._size, self._growth, self._repeats = min(_FIRST_SIZE, self._most), _FIRST_GROWTH, 0
        self._again: Array | None = None
        self._last: Array | None = None

    def step(self, budget: Budget) -> None:
        limits = budget.limits(self._search.evaluator.options, self._search.deadline)
        if (proposal := self.propose()) is not None:
            self.absorb(proposal, proposal.solve(*limits))

    def propose(self) -> SubMIP | None:
        """The next MIP, unless it is plainly infeasible."""
        search, first, relaxed = self._search, self._first, self._search.master.relaxed_optimum
        rounded = first.snapped(np.zeros(first.size) if relaxed is None else np.ceil(relaxed))
        centre = rounded if search.best is None else search.best.x
        free, self._again = self._again, None
        if free is None:
            free, self._repeats = self._neighbourhoods.draw(centre, round(self._size)), 0
        if relaxed is not None and (search.best is None or self._last is None):
            centre = np.round(relaxed)
            free = ~first.integer | (abs(relaxed - centre) > 1e-6) | (free & (search.best is None))
        points = [x for x in (centre, relaxed, self._last) if x is not None]
        self._last = centre if self._last is None else self._last
        model = search.master.model(points, _MASTER_ROWS)
        rest = 0, len(model.cost) - len(centre)
        restriction = RESTRICTION.apply(model.holding(np.pad(~free, rest), np.pad(centre, rest)))
        if restriction is None:
            self._resize(self._growth)
            return None
        return SubMIP(restriction, search.cutoff if search.master.ready else np.inf, free)

    def absorb(self, proposal: SubMIP, result: Result) -> None:
        """Submit the decision found, and adapt the size of the neighbourhoods."""
        search, learning, improved = self._search, False, False
        search.solvers.add(result.solver)
        if result.x is not None:
            self._last = self._first.snapped(result.x[: self._first.size])
            learning = result.status == Status.OPTIMAL and not search.tried(self._last)
            improved = search.submit(self._last)
        self._repeats += learning
        if learning and self._repeats < _REPEATS:
            self._again = proposal.free
        elif result.status == Status.LIMIT or (learning and not improved):
            self._growth = _GROWTH
            self._resize(_SHRINKAGE)
        elif not improved:
            self._resize(self._growth)

    def _resize(self, factor: float) -> None:
        self._size = float(np.clip(self._size * factor, 1, self._most))
