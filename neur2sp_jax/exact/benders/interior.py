"""An interior-point method for a master with few variables and very many estimates.

Each estimate appears only in its own cuts, so it can be eliminated from Newton's equations (Birge
and Qi, 1988). What remains is one dense system in the decision, whatever the number of scenarios.
The simplex method would need a pivot for every estimate that changes its cut. The steps are
Mehrotra's (1992). Nothing here need be exact: the answer only proposes a point, and weights.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax._base.tolerances import ARITHMETIC, MARGINAL
from neur2sp_jax.problem.cuts import Cuts

_MOST_STEPS = 80
_TO_BOUNDARY = 0.995
_RESIDUAL = 1e-9
_REGULARISATION = 1e-13


@dataclass(frozen=True, eq=False)
class ProximalProgram:
    """Minimise `cost @ x + curvature * x @ x / 2`, plus the highest of each group's `cuts`.

    `groups` ascend from 0 without a gap. The `limits` are at most zero, and the `equations` zero.
    The variables, and the gradients of both kinds of rows, should be of about unit size.
    A dense `hessian` adds `x @ hessian @ x / 2`.
    """

    cost: Array
    curvature: float
    cuts: Cuts
    groups: Array
    limits: Cuts
    equations: Cuts
    hessian: Array | None = None


def minimise(
    program: ProximalProgram, tolerance: float, deadline: Deadline
) -> tuple[Array, Array] | None:
    """A point within `tolerance` of the least objective, or else the last feasible one, if any.

    Each cut's weight comes with it. Those of a group add up to one.
    """
    found = None
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        path = _Path(program)
        for _ in range(_MOST_STEPS):
            deadline.check()
            if not np.isfinite(path.gap):
                break
            if path.residual <= _RESIDUAL:
                found = path.answer()
                if path.gap <= tolerance:
                    break
            path.step()
    return found


class _Path:
    """The iterates. The cuts and then the limits each have a `slack` and a `dual`.

    `residual` is the share of the first point's infeasibility that is left.
    """

    def __init__(self, program: ProximalProgram) -> None:
        cuts, groups = program.cuts, program.groups
        self._program, self._count = program, len(cuts)
        starts = np.flatnonzero(np.diff(groups, prepend=-1))
        pattern = np.arange(len(cuts)), np.append(starts, len(cuts))
        self._sums = sp.csr_array((np.ones(len(cuts)), *pattern), (len(starts), len(cuts)))
        self._gradients, self._basis = _factored(cuts.gradients)
        self._centred = np.empty(self._gradients.shape)
        self._hessian = program.curvature * np.eye(len(program.cost))
        self._hessian += 0.0 if program.hessian is None else program.hessian
        # Start near the central path, where all products of slack and dual are alike.
        spread = np.linalg.norm(cuts.gradients, axis=1).mean() if len(cuts) else 0.0
        force = abs(program.cost).max() + spread * np.sqrt(len(starts)) + program.curvature
        slack = np.maximum.reduceat(cuts.levels, starts)[groups] + (spread or 1.0) - cuts.levels
        room = np.maximum(-program.limits.levels, 1.0)
        self._x, self.residual = np.zeros(len(program.cost)), 1.0
        self._slack = np.append(slack, room)
        self._dual = np.append(1 / slack / (self._sums @ (1 / slack))[groups], force / room)
        self._multipliers = np.zeros(len(program.equations))

    @property
    def gap(self) -> float:
        return float(self._slack @ self._dual)

    def answer(self) -> tuple[Array, Array]:
        # A slack cut's trace would become a tiny coefficient, and spoil the scaling of an LP.
        weights = self._dual[: self._count] * (self._dual[: self._count] > MARGINAL)
        return self._x, weights / (self._sums @ weights)[self._program.groups]

    def step(self) -> None:
        slack, dual, size = self._slack, self._dual, len(self._x)
        direction = self._newton()
        _, gives, rises = direction(-slack * dual)
        hoped = (slack + _reach(slack, gives) * gives) @ (dual + _reach(dual, rises) * rises)
        centre = (hoped / self.gap) ** 3 * self.gap / len(slack)
        move, gives, rises = direction(centre - slack * dual - gives * rises)
        length = _TO_BOUNDARY * min(_reach(slack, gives), _reach(dual, rises))
        self._x, self._slack = self._x + length * move[:size], slack + length * gives
        self._dual = dual + length * rises
        self._multipliers = self._multipliers + length * move[size:]
        self.residual *= 1 - length

    def _newton(self) -> Callable[[Array], tuple[Array, Array, Array]]:
        """For wanted changes in the products: those in `[x, multipliers]`, slacks and duals."""
        program, count, x, basis = self._program, self._count, self._x, self._basis
        groups, limits, equations = program.groups, program.limits, program.equations
        slack, dual, centred = self._slack, self._dual, self._centred
        own, outer = np.split(dual / slack, [count])
        totals, root = self._sums @ own, np.sqrt(own)
        shares = self._sums.copy()
        shares.data = own / totals[groups]
        # Measured from their group's mean, the gradients lose no digits when one cut prevails.
        np.take(shares @ self._gradients, groups, axis=0, out=centred, mode="clip")
        np.subtract(self._gradients, centred, out=centred)
        centred *= root[:, None]
        matrix = basis.T @ (centred.T @ centred) @ basis
        matrix += (limits.gradients.T * outer) @ limits.gradients
        solve = _saddle(matrix + self._hessian, equations.gradients)
        gradient = program.cost + self._hessian @ x + dual[:count] @ self._gradients @ basis
        gradient += dual[count:] @ limits.gradients + self._multipliers @ equations.gradients
        missed = limits.at(x) + slack[count:]

        def direction(wanted: Array) -> tuple[Array, Array, Array]:
            pull, push = np.split(wanted / slack, [count])
            force = gradient + pull / root @ centred @ basis
            force += (push + outer * missed) @ limits.gradients
            move = -solve(np.append(force, equations.at(x)))
            lift, step = (self._sums @ pull / totals)[groups], move[: len(x)]
            eased = lift - centred @ (basis @ step) / root
            gives = np.append(eased, -missed - limits.gradients @ step)
            return move, gives, (wanted - dual * gives) / slack

        return direction


def _factored(gradients: Array) -> tuple[Array, Array]:
    """The gradients as a product whose first factor is narrow if few rows use the decision."""
    gram = gradients.T @ gradients
    units = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    sizes, vectors = np.linalg.eigh(gram / units / units[:, None])
    vectors = vectors[:, sizes > ARITHMETIC * sizes[-1]]
    return gradients @ (vectors / units[:, None]), vectors.T * units


def _saddle(matrix: Array, rows: Array) -> Callable[[Array], Array]:
    """A solver for `[[matrix, rows.T], [rows, 0]]`. The rows may depend on each other."""
    from scipy.linalg.lapack import dgetrf, dgetrs

    units = 1 / np.sqrt(matrix.diagonal())
    units = np.append(units, 1 / np.linalg.norm(rows * units, axis=1))
    system = np.block([[matrix, rows.T], [rows, np.zeros((len(rows), len(rows)))]])
    signs = np.repeat([1.0, -1.0], [len(matrix), len(rows)])
    factors = dgetrf(system * units * units[:, None] + _REGULARISATION * np.diag(signs))[:2]
    return lambda side: units * dgetrs(*factors, units * side)[0]


def _reach(values: Array, changes: Array) -> float:
    """The longest step, up to one, that keeps positive values from falling below zero."""
    return 1 / max(1.0, float((-changes / values).max(initial=0)))
