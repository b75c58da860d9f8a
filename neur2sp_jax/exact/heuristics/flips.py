"""Single steps and swaps from the best decision, evaluated on the true recourse."""

from collections.abc import Callable

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.exact.budget import Budget
from neur2sp_jax.exact.heuristics.neighbourhoods import Neighbourhoods
from neur2sp_jax.exact.method import SLICE, Heuristic, SearchView
from neur2sp_jax.problem.moves import Moves

_SWAPS, _MOST_STEPS = 300, 600
_TRIES = 10


class Flips(Heuristic):
    """Tries the neighbours that the cuts do not rule out, the most promising first."""

    name = "flips"

    def __init__(self, search: SearchView, rng: np.random.Generator) -> None:
        super().__init__(search, rng)
        self._exhausted: object = None
        self._neighbourhoods = Neighbourhoods(search, rng)

    @property
    def idle(self) -> bool:
        return self._search.best is self._exhausted

    def step(self, budget: Budget) -> None:
        best = self._search.best
        if not self.try_neighbours(_TRIES, budget.within(SLICE).exhausted):
            self._exhausted = best

    def try_neighbours(self, tries: int, stop: Callable[[], bool]) -> bool:
        """Evaluate so many neighbours, or until one is better. Says whether any had promise."""
        search, best = self._search, self._search.best
        if best is None:
            return False
        steps, swaps = self._neighbours(best.x)
        points = np.vstack([steps, swaps])
        estimates = search.master.estimates(points)
        hopeful = np.flatnonzero(estimates < search.cutoff)
        # A weak cut promises most where it knows least, so the order is only biased its way.
        ranks = np.argsort(np.argsort(estimates[hopeful], kind="stable")) + 1.0
        ranks *= self._rng.exponential(size=len(ranks)) * np.where(hopeful < len(steps), 0.3, 1)
        for point in points[hopeful[np.argsort(ranks)]]:
            if not tries or search.best is not best or stop():
                break
            if search.master.estimate(point) < search.cutoff:
                search.submit(point)
                tries -= 1
        return bool(len(hopeful))

    def _neighbours(self, x: Array) -> tuple[Array, Array]:
        first, rng = self._first, self._rng
        moves = Moves(first, (first.lower, first.upper), x)
        (down, up), steps, swaps = moves.movable, moves.basic(), [x[None][:0]]
        for column in rng.permutation(down)[:10]:
            near = self._neighbourhoods.distances(np.array([column]))[up]
            partners = up[np.argsort(near, kind="stable")[: _SWAPS // min(len(down), 10)]]
            swaps.append(moves.swaps(np.full(len(partners), column), partners).toarray())
        steps = steps[rng.permutation(steps.shape[0])[:_MOST_STEPS]]
        return self._untried(x + steps.toarray()), self._untried(x + np.vstack(swaps))

    def _untried(self, points: Array) -> Array:
        points = points[self._first.feasible(points)] + 0.0
        return points[np.array([not self._search.tried(point) for point in points], bool)]
