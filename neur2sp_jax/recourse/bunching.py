"""Bunching (Wets, 1983): one optimal basis solves every scenario in which it stays feasible.

With fixed costs and a fixed matrix, a basis is dual feasible in all scenarios. A small LP has few
optimal bases, so a few solves and some matrix products evaluate a million scenarios.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax._base.tolerances import NOISE, ROUNDING, cancelled
from neur2sp_jax.problem import Recourse
from neur2sp_jax.recourse.outcomes import Outcomes
from neur2sp_jax.solvers import Result, Status

_MOST_ROWS, _MOST_ENTRIES = 60, 12_000  # A larger LP rarely has the same basis twice.
_FEWEST_SCENARIOS = 256
_WORTH = 8  # A new basis costs as much as solving this many scenarios in a block-diagonal group.
_CREDIT = 12  # So many new bases may fail to pay before the rest goes to the solver.
_MOST_CONDITION = 1e6


def can_bunch(recourse: Recourse, scenarios: int) -> bool:
    """Whether so many of these recourse problems, as LPs, are worth trying to bunch."""
    rows, columns = recourse.matrix.shape
    fixed = not (len(recourse.targets["cost"]) or len(recourse.targets["recourse"]))
    small = rows <= _MOST_ROWS and rows * columns <= _MOST_ENTRIES
    return fixed and small and recourse.has_basis and scenarios >= _FEWEST_SCENARIOS


@dataclass(frozen=True, eq=False)
class _Basis:
    """Over the variables and then the rows' activities: `values[basic] = values[others] @ map`.

    `places` says where in `[lower, upper]` each of the others lies.
    """

    basic: Array
    others: Array
    places: Array
    map: Array
    duals: Array


@dataclass(frozen=True, eq=False)
class Solved:
    """Each scenario's latest status, solution and row duals. The arrays are filled in place."""

    status: Array
    y: Array
    duals: Array
    solvers: set[str]

    @classmethod
    def blank(cls, count: int, shape: tuple[int, int]) -> "Solved":
        """Nothing solved yet, for matrices of this shape."""
        status = np.full(count, Status.LIMIT, np.int8)
        return cls(status, np.zeros((count, shape[1])), np.zeros((count, shape[0])), set())

    def enter(self, scenarios: Array, result: Result) -> None:
        """Note the result of a model of these scenarios."""
        self.status[scenarios] = result.status
        self.solvers.add(result.solver)
        if result.x is not None and result.row_duals is not None:
            self.y[scenarios] = result.x.reshape(len(scenarios), -1)
            self.duals[scenarios] = result.row_duals.reshape(len(scenarios), self.duals.shape[1])

    def outcomes(self, recourse: Recourse, values: Array, solutions: bool) -> Outcomes:
        """With these proved `values`."""
        y, solvers = self.y if solutions else None, frozenset(self.solvers - {""})
        slack = recourse.slack_used(self.y)
        return Outcomes(values, values, self.status, slack, solutions=y, solvers=solvers)


class Bunches:
    """Keeps the bases that served last time, the most useful first."""

    def __init__(self, cost: Array, matrix: Sparse) -> None:
        self._cost, self._size = np.pad(cost, (0, matrix.shape[0])), len(cost)
        self._matrix = np.hstack([matrix.toarray(), -np.eye(matrix.shape[0])])
        self._bases: list[_Basis] = []
        self._calls = self._next_try = 0

    def solve(
        self, limits: tuple[Array, ...], solve_one: Callable[[int], Result], solved: Solved
    ) -> None:
        """Enter as many scenarios as pays, given the limits of their rows and then variables."""
        low, high, lower, upper = limits
        count, table = len(lower), np.hstack([lower, low, upper, high])
        left = np.flatnonzero((lower <= upper).all(axis=1) & (low <= high).all(axis=1))
        served: list[tuple[int, _Basis]] = []
        self._calls += 1
        known, credit = self._bases[::-1], _CREDIT if self._calls >= self._next_try else 0
        while len(left) and (known or credit > 0):
            if known:
                basis: _Basis | None = known.pop()
            else:
                index = int(left[len(left) * len(served) * 618 // 1000 % len(left)])
                result = solve_one(index)
                solved.solvers.add(result.solver)
                basis, credit = self._basis(result, table[index]), credit - 1
            if basis is None:
                credit -= _CREDIT // 3
                continue
            fits, found = _fitting(basis, table if len(left) == count else table[left])
            hits, left = left[fits], left[~fits]
            solved.status[hits] = Status.OPTIMAL
            solved.y[hits], solved.duals[hits] = found[:, : self._size], basis.duals
            credit = min(credit + len(hits) // _WORTH, _CREDIT) if credit else 0
            served.append((len(hits), basis))
        served.sort(key=lambda pair: -pair[0])
        self._bases = [basis for hits, basis in served if hits > 1]
        if 2 * len(left) > count and self._calls >= self._next_try:
            self._next_try = 4 * self._calls

    def _basis(self, result: Result, limits: Array) -> _Basis | None:
        """Any basis among the columns of zero reduced cost, which keeps the duals optimal."""
        from scipy.linalg import qr

        if result.status != Status.OPTIMAL or result.x is None or result.row_duals is None:
            return None
        matrix, duals, (rows, width) = self._matrix, result.row_duals, self._matrix.shape
        terms = abs(self._cost) + abs(duals) @ abs(matrix)
        reduced = cancelled(self._cost - duals @ matrix, terms, ROUNDING)
        values = np.append(result.x, matrix[:, : self._size] @ result.x)
        below, above = abs(limits.reshape(2, width) - values)
        inside = np.minimum(below, above) > ROUNDING * (1 + abs(values))
        free = np.flatnonzero(reduced == 0)
        order = qr(matrix[:, free] * np.where(inside, 1e6, 1.0)[free], mode="r", pivoting=True)[1]
        basic = free[order[:rows]]
        if not 0 < len(basic) == rows or np.linalg.cond(matrix[:, basic]) > _MOST_CONDITION:
            return None
        others = np.setdiff1d(np.arange(width), basic)
        at_upper = np.where(reduced == 0, above < below, reduced < 0)[others]
        mapping = -np.linalg.solve(matrix[:, basic], matrix[:, others]).T
        return _Basis(basic, others, others + width * at_upper, mapping, duals)


def _fitting(basis: _Basis, limits: Array) -> tuple[Array, Array]:
    """A mask of the scenarios in which the basis is feasible, and its values in those."""
    width, held = limits.shape[1] // 2, limits[:, basis.places]
    lower, upper = limits[:, basis.basic], limits[:, width + basis.basic]
    with np.errstate(invalid="ignore"):
        basic = held @ basis.map
        inside = np.clip(basic, lower, upper)
        fits = (abs(basic - inside) <= NOISE * (abs(held) @ abs(basis.map))).all(axis=1)
        fits &= np.isfinite(held.sum(axis=1))
    values = np.empty((np.count_nonzero(fits), width))
    values[:, basis.basic], values[:, basis.others] = inside[fits], held[fits]
    return fits, values
