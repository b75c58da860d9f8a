"""A weighted local search on the feasibility cuts, for problems such as network design.

It stays cheaper than the best decision, and flips binaries to mend the feasibility cuts that this
breaks. A cut that stays broken gains weight, which drives the walk out of local optima (Gao, Yao,
Weise and Li, 2015). Only a decision that meets all known cuts is shown to the scenarios.
"""

from collections.abc import Callable

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.exact.budget import Budget
from neur2sp_jax.exact.method import SLICE, Heuristic, SearchView
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.problem.cuts import Cuts

_ROWS, _MOST_ENTRIES = (100, 20_000), 12_000_000  # The fewest and the most that are kept.
_BROKEN = 1e-4  # Rows are scaled so that no flip changes one by more than 1.
_FLAT_FINE = 0.5  # What a broken row counts, beside the amount by which it is broken.
_TABU_STEPS = 2
_FADING_STEPS = 50  # Weights halve this often.
_SHARE = 5.0  # If no decision that was tried had a recourse.
_STEP_WORK = 5e-4


class Covering(Heuristic):
    """Runs one walk, a slice at a time."""

    name = "covering walk"
    _walk: "Walk | None" = None

    @staticmethod
    def applies(problem: TwoStageProblem) -> bool:
        first, linked = problem.first, problem.recourse.technology.indices
        return bool((first.binary & (first.lower < first.upper))[linked].any())

    @property
    def idle(self) -> bool:
        return self._search.best is None or not self._search.master.infeasible_share

    @property
    def due(self) -> float:
        """It is slow to pay, as it must learn its cuts first."""
        return _SHARE * self._search.master.infeasible_share**2

    def step(self, budget: Budget) -> None:
        self._walk, turn = self._walk or Walk(self._search, self._rng), budget.within(SLICE)

        def stop() -> bool:
            turn.meter.charge(_STEP_WORK)
            return turn.exhausted()

        self._walk.run(stop)


class _Rows:
    """Weighted rows `excess <= 0` that follow the walk. The longest unbroken ones make room."""

    def __init__(self, size: int) -> None:
        room = int(np.clip(_MOST_ENTRIES // size, *_ROWS))
        self.by_row = np.zeros((room, size), np.float32)
        self.by_column = np.zeros((size, room), np.float32)
        self.excess, self.weights = np.zeros(room), np.zeros(room, np.float32)
        self.last_broken, self.count = np.zeros(room), 0

    def add(self, excess: Array, gradients: Array, when: float) -> None:
        scale = abs(gradients).max(axis=1)
        kept = np.flatnonzero(scale > 0)[: len(self.excess) // 2]
        places = np.arange(self.count, self.count + len(kept))
        self.count = min(len(self.excess), self.count + len(kept))
        if len(kept) and places[-1] >= self.count:
            places = np.argpartition(self.last_broken, len(kept))[: len(kept)]
        self.by_row[places] = scaled = gradients[kept] / scale[kept, None]
        self.by_column[:, places] = scaled.T
        self.excess[places] = excess[kept] / scale[kept]
        self.weights[places], self.last_broken[places] = 1, when


class Walk:
    """Walks on the free binaries. Other variables stay as in the best decision at its start."""

    def __init__(self, search: SearchView, rng: np.random.Generator) -> None:
        assert search.best is not None
        self._problem, self._search, self._rng = search.evaluator.problem, search, rng
        first = self._problem.first
        self._x = search.best.x.copy()
        self._columns = np.flatnonzero(first.binary & (first.lower < first.upper))
        self._cost = self._problem.first_cost[self._columns]
        self._worth = abs(self._cost) + 0.01 * (abs(self._cost).mean() or 1.0)
        self._turn = (1 - 2 * self._x[self._columns]).astype(np.float32)  # What a flip adds.
        self._flipped = np.full(len(self._columns), -np.inf)
        self._rows, self._steps = _Rows(len(self._columns)), 0
        for sign, side in ((1, first.row_upper), (-1, first.row_lower)):
            rows = np.flatnonzero(np.isfinite(side))[: len(self._rows.excess) // 4]
            self._learn(Cuts(-sign * side[rows], sign * first.matrix[rows].toarray()), np.inf)
        known = search.master.feasibility_cuts(self._x, len(self._rows.excess) // 4)
        self._learn(Cuts(known.levels, known.gradients.toarray()), 1)

    def run(self, stop: Callable[[], bool]) -> None:
        """Take steps until `stop()`."""
        rows = self._rows
        while not stop():
            self._steps += 1
            self._save()
            broken = np.flatnonzero(rows.excess[: rows.count] > _BROKEN)
            if len(broken):
                rows.weights[broken] += 1
                rows.last_broken[broken] = np.maximum(rows.last_broken[broken], self._steps)
                self._mend(broken)
            else:
                self._try()
            if not self._steps % _FADING_STEPS:
                rows.weights[:] = (1 + rows.weights) / 2

    def _save(self) -> None:
        """Flip what breaks least, until it would be the best if its recourse cost no more."""
        search, rows, best = self._search, self._rows, self._search.best
        assert best is not None
        paid = self._problem.first_stage_cost
        while paid(self._x) >= best.first_cost - (best.cost - search.cutoff):
            savers = np.flatnonzero(self._cost * self._turn < 0)
            if not len(savers):
                return
            near = np.flatnonzero(rows.excess[: rows.count] > _BROKEN - 1)
            changes = rows.by_column[savers, : rows.count].take(near, 1) * self._turn[savers, None]
            harm = self._harm(near, changes) / self._worth[savers]
            self._flip(savers, np.where(self._flipped[savers] == self._steps - 1, np.inf, harm))

    def _mend(self, broken: Array) -> None:
        """Of the flips that help one broken row, make the one that helps all of them most."""
        rows = self._rows
        helps = rows.by_row[broken[self._rng.integers(len(broken))]] * self._turn < 0
        menders = np.flatnonzero(helps & (self._flipped < self._steps - _TABU_STEPS))
        if len(menders):
            changes = rows.by_row[broken].take(menders, 1) * self._turn[menders]
            self._flip(menders, self._harm(broken, changes.T) / self._worth[menders])

    def _harm(self, chosen: Array, changes: Array) -> Array:
        """The rise in the chosen rows' weighted fines, for each of `(flips, rows)` changes."""
        excess = self._rows.excess[chosen].astype(np.float32)
        return (_fine(excess + changes) - _fine(excess)) @ self._rows.weights[chosen]

    def _flip(self, options: Array, harm: Array) -> None:
        """The least harmful, and of equals the one that has waited longest."""
        rows, chosen = self._rows, options[np.lexsort((self._flipped[options], harm))[0]]
        rows.excess[: rows.count] += self._turn[chosen] * rows.by_column[chosen, : rows.count]
        self._x[self._columns[chosen]] += self._turn[chosen]
        self._turn[chosen], self._flipped[chosen] = -self._turn[chosen], self._steps

    def _try(self) -> None:
        """Learn the cuts that the decision breaks, or else its cost, and then move on."""
        search, x, first = self._search, self._x + 0.0, self._problem.first
        if not search.tried(x) and first.feasible(x[None])[0]:
            feasibility_cuts = search.feasibility_cuts(x)
            self._learn(feasibility_cuts, self._steps)
            if not len(feasibility_cuts):
                search.submit(x)
        if not (self._rows.excess > _BROKEN).any():
            savers = self._cost * self._turn < 0
            self._flip(np.arange(len(savers)), self._rng.random(len(savers)) - savers)

    def _learn(self, cuts: Cuts, when: float) -> None:
        self._rows.add(cuts.at(self._x), cuts.gradients[:, self._columns], when)


def _fine(excess: Array) -> Array:
    return (excess + np.float32(_FLAT_FINE)) * (excess > _BROKEN)
