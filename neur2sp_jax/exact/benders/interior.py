"""An interior-point method for a master with few variables and very many estimates.

Each estimate appears only in its own cuts, so it can be eliminated from Newton's equations (Birge
and Qi, 1988). What remains is one dense system in the decision, whatever the number of scenarios.
The simplex method would need a pivot for every estimate that changes its cut. The steps are
Mehrotra's (1992). Nothing here need be exact: the answer only proposes a point, and weights.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from neur2sp_jax.arrays import Array
from neur2sp_jax.clock import Deadline
from neur2sp_jax.recourse.relaxation import Planes

_MOST_STEPS = 80
_TO_BOUNDARY = 0.995
_RESIDUAL = 1e-9
_REGULARISATION = 1e-13


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise `cost @ x + curvature * x @ x / 2`, plus the highest of each group's `cuts`.

    `groups` ascend from 0 without a gap. The `limits` are at most zero, and the `equations` zero.
    The variables, and the slopes of both kinds of rows, should be of about unit size.
    """

    cost: Array
    curvature: float
    cuts: Planes
    groups: Array
    limits: Planes
    equations: Planes


@dataclass(frozen=True, eq=False)
class Answer:
    """A point, and each cut's weight. Those of a group add up to one."""

    x: Array
    weights: Array


def minimise(program: Program, tolerance: float, deadline: Deadline) -> Answer | None:
    """A point whose objective is within `tolerance` of the least, or `None` if the steps fail."""
    with np.errstate(all="ignore"):
        path = _Path(program)
        for _ in range(_MOST_STEPS):
            deadline.check()
            if not np.isfinite(path.gap):
                break
            if path.gap <= tolerance and path.residual <= _RESIDUAL:
                return path.answer()
            try:
                path.step()
            except np.linalg.LinAlgError:
                break
    return None


class _Path:
    """The iterates. The cuts and then the limits each have a `slack` and a `price`."""

    def __init__(self, program: Program) -> None:
        cuts, groups, limits = program.cuts, program.groups, program.limits
        self._program, self._count = program, len(cuts)
        starts = np.flatnonzero(np.diff(groups, prepend=-1))
        self._sums = sp.csr_array(
            (np.ones(len(cuts)), np.arange(len(cuts)), np.append(starts, len(cuts))),
            (len(starts), len(cuts)),
        )
        self._centred = np.empty(cuts.slopes.shape)
        # Start in balance: a limit's product of slack and price is that of a cut.
        spread = np.linalg.norm(cuts.slopes, axis=1).mean() if len(cuts) else 0.0
        force = abs(program.cost).max() + spread * np.sqrt(len(starts)) + program.curvature
        spread = spread or 1.0
        slack = np.maximum.reduceat(cuts.levels, starts)[groups] + spread - cuts.levels
        room = np.maximum(-limits.levels, 1.0)
        self._x, self._residual = np.zeros(len(program.cost)), 1.0
        self._slack = np.append(slack, room)
        self._price = np.append(1 / slack / (self._sums @ (1 / slack))[groups], force / room)
        self._multipliers = np.zeros(len(program.equations))

    @property
    def gap(self) -> float:
        return float(self._slack @ self._price)

    @property
    def residual(self) -> float:
        """The share of the first point's infeasibility that is left."""
        return self._residual

    def answer(self) -> Answer:
        weights = self._price[: self._count]
        return Answer(self._x, weights / (self._sums @ weights)[self._program.groups])

    def step(self) -> None:
        from scipy.linalg import lu_factor, lu_solve

        program, count, x, slack, price = (
            self._program, self._count, self._x, self._slack, self._price,
        )  # fmt: skip
        cuts, groups, limits, equal = (
            program.cuts,
            program.groups,
            program.limits,
            program.equations,
        )
        ratio = price / slack
        own, totals = ratio[:count], self._sums @ ratio[:count]
        shares = sp.csr_array(
            (own / totals[groups], self._sums.indices, self._sums.indptr), self._sums.shape
        )
        # Measured from their group's mean, the slopes lose no digits when one cut prevails.
        means, centred, root = shares @ cuts.slopes, self._centred, np.sqrt(own)
        np.take(means, groups, axis=0, out=centred, mode="clip")
        np.subtract(cuts.slopes, centred, out=centred)
        centred *= root[:, None]
        matrix = centred.T @ centred + (limits.slopes.T * ratio[count:]) @ limits.slopes
        matrix[np.diag_indices(len(x))] += program.curvature
        unit = 1 / np.sqrt(matrix.diagonal())
        rows = equal.slopes * unit
        row_unit = 1 / np.linalg.norm(rows, axis=1)
        rows, units = rows * row_unit[:, None], np.append(unit, row_unit)
        system = np.block(
            [[matrix * unit * unit[:, None], rows.T], [rows, np.zeros((len(rows),) * 2)]]
        )
        system[np.diag_indices(len(units))] += (
            np.where(np.arange(len(units)) < len(x), 1, -1) * _REGULARISATION
        )
        factors = lu_factor(system, check_finite=False)
        gradient = program.cost + program.curvature * x + price[:count] @ cuts.slopes
        gradient += price[count:] @ limits.slopes + self._multipliers @ equal.slopes
        missed = limits.at(x) + slack[count:]

        def direction(target: Array) -> tuple[Array, Array, Array]:
            """Newton's, for each product of slack and price to change by `target`."""
            pull = target / slack
            pull[count:] += ratio[count:] * missed
            force = gradient + (pull[:count] / root) @ centred + pull[count:] @ limits.slopes
            move = -units * lu_solve(
                factors, units * np.append(force, equal.at(x)), check_finite=False
            )
            lift = (self._sums @ pull[:count] / totals)[groups]
            gives = np.append(
                lift - centred @ move[: len(x)] / root, -missed - limits.slopes @ move[: len(x)]
            )
            return move, gives, (target - price * gives) / slack

        _, gives, rises = direction(-slack * price)
        hoped = (slack + _reach(slack, gives) * gives) @ (price + _reach(price, rises) * rises)
        centre = (hoped / self.gap) ** 2 * self.gap / len(slack)
        move, gives, rises = direction(centre - slack * price - gives * rises)
        primal, dual = (_TO_BOUNDARY * _reach(*pair) for pair in ((slack, gives), (price, rises)))
        primal = dual = min(primal, dual)
        self._x, self._slack = x + primal * move[: len(x)], slack + primal * gives
        self._price = price + dual * rises
        self._multipliers = self._multipliers + dual * move[len(x) :]
        self._residual *= 1 - min(primal, dual)


def _reach(values: Array, changes: Array) -> float:
    """The longest step, up to one, that keeps positive values from falling below zero."""
    return 1 / max(1.0, float((-changes / values).max(initial=0)))
