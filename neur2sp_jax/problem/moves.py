"""Small moves of a decision's integer variables that keep it within the first stage."""

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, entry_rows, stacked
from neur2sp_jax._base.tolerances import ROUNDING
from neur2sp_jax.problem.stage import Stage

_MOST_MOVES, _MOST_REPAIRS = 1200, 1200
_REPAIR_DEPTH = 2


class Moves:
    """The moves from `x` within `bounds`. A move is a row of changes to the variables."""

    def __init__(self, first: Stage, bounds: tuple[Array, Array], x: Array) -> None:
        self._first, self._columns = first, sp.csr_array(first.matrix.T)
        self._room = bounds[0] - x, bounds[1] - x
        activity, margin = first.matrix @ x, ROUNDING * (1 + abs(first.matrix) @ abs(x))
        self._slack = (
            np.minimum(first.row_lower - activity, 0) - margin,
            np.maximum(first.row_upper - activity, 0) + margin,
        )

    @property
    def movable(self) -> tuple[Array, Array]:
        """The integer variables that can go down by one, and those that can go up."""
        integer, (below, above) = self._first.integer, self._room
        return np.flatnonzero(integer & (below <= -1)), np.flatnonzero(integer & (above >= 1))

    def basic(self) -> Sparse:
        """Unit steps. One that breaks a row is joined with further steps that mend it."""
        down, up = self.movable
        steps = stacked(self._steps(down, -1), self._steps(up, 1))
        broken = self._first_broken(steps)
        if (broken < 0).all():
            return steps[_spaced(len(broken), _MOST_MOVES)]
        effects = self._first.matrix @ steps.T
        menders = stacked(effects > 0, effects < 0)
        found, moves = [steps[broken < 0]], steps
        for _ in range(_REPAIR_DEPTH):
            partners = menders[broken[broken >= 0]]
            owners = np.flatnonzero(broken >= 0)[entry_rows(partners)]
            kept = _spaced(len(owners), _MOST_REPAIRS)
            moves = self._joined(moves[owners[kept]], steps[partners.indices[kept]])
            broken = self._first_broken(moves)
            found.append(moves[broken < 0])
            if sum(part.shape[0] for part in found) >= _MOST_MOVES or (broken < 0).all():
                break
        return _distinct(stacked(*found))[:_MOST_MOVES]

    def swaps(self, down: Array, up: Array) -> Sparse:
        """Those pairs that are moves, of a step down in `down[i]` and a step up in `up[i]`."""
        return self.paired(self._steps(down, -1), self._steps(up, 1))

    def paired(self, one: Sparse, other: Sparse) -> Sparse:
        """The sums, row by row, that are moves too."""
        moves = self._joined(one, other)
        return moves[self._first_broken(moves) < 0]

    def _steps(self, columns: Array, sign: float) -> Sparse:
        entries = np.full(len(columns), float(sign)), columns, np.arange(len(columns) + 1)
        return sp.csr_array(entries, (len(columns), self._first.size))

    def _joined(self, one: Sparse, other: Sparse) -> Sparse:
        """The sums in which nothing cancels and no bound is passed."""
        moves = one + other
        low, high = (side[moves.indices] for side in self._room)
        outside = (moves.data < low) | (moves.data > high)
        fits = np.bincount(entry_rows(moves), outside, moves.shape[0]) == 0
        return moves[fits & (_lengths(moves) == _lengths(one) + _lengths(other))]

    def _first_broken(self, moves: Sparse) -> Array:
        """A row that each move breaks, or -1. Rows that end too high are numbered second."""
        broken = np.full(moves.shape[0], -1)
        if not self._first.rows:
            return broken
        change = moves @ self._columns
        low, high = (slack[change.indices] for slack in self._slack)
        for side, wrong in enumerate((change.data < low, change.data > high)):
            broken[entry_rows(change)[wrong]] = side * self._first.rows + change.indices[wrong]
        return broken


def _lengths(moves: Sparse) -> Array:
    return np.bincount(entry_rows(moves), abs(moves.data), moves.shape[0])


def _spaced(count: int, most: int) -> Array:
    return np.arange(min(count, most)) * count // max(1, min(count, most))


def _distinct(moves: Sparse) -> Sparse:
    keys = moves @ np.random.default_rng(0).integers(2**40, size=moves.shape[1]).astype(float)
    return moves[np.sort(np.unique(keys, return_index=True)[1])]
