"""Cuts, and the pool that keeps them while the master has no use for them."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from neur2sp_jax.arrays import Array, Sparse
from neur2sp_jax.problem import Stage
from neur2sp_jax.recourse.relaxation import Planes
from neur2sp_jax.recourse.rounding import LEAST_FRACTION, rounded
from neur2sp_jax.tolerances import NOISE

BARRIER = -1
"""The target of a feasibility cut."""


@dataclass(frozen=True, eq=False)
class Cuts:
    """`estimate[targets] >= levels + slopes @ x`, or `0 >=` that where the target is `BARRIER`."""

    levels: Array
    slopes: Sparse
    targets: Array

    @classmethod
    def of(cls, planes: Planes, targets: Array, first: Stage) -> "Cuts":
        """Sparse cuts. A slope that is only rounding noise goes into the level."""
        reach = np.maximum(abs(first.lower), abs(first.upper))
        slopes = planes.slopes
        effect = abs(slopes) * np.where(np.isfinite(reach), reach, 0.0)
        noise = np.isfinite(reach) & (effect < NOISE * effect.max(axis=1, keepdims=True))
        levels = planes.levels - (effect * noise).sum(axis=1)
        return cls(levels, sp.csr_array(np.where(noise, 0.0, slopes)), targets)

    def __len__(self) -> int:
        return len(self.levels)

    def at(self, x: Array) -> Array:
        """What each cut demands at `x`."""
        return self.levels + self.slopes @ x

    def take(self, chosen: Array) -> "Cuts":
        """The chosen cuts."""
        return Cuts(self.levels[chosen], self.slopes[chosen], self.targets[chosen])

    def plus(self, other: "Cuts") -> "Cuts":
        """These cuts, then the others."""
        slopes = sp.vstack([self.slopes, other.slopes], format="csr")
        return Cuts(
            np.append(self.levels, other.levels), slopes, np.append(self.targets, other.targets)
        )

    def rows(self, columns: int) -> Sparse:
        """The matrix of `matrix @ [x, estimates] >= levels`."""
        slopes, aimed = self.slopes, np.flatnonzero(self.targets != BARRIER)
        ends = slopes.indptr[aimed + 1]
        data = np.insert(-slopes.data, ends, 1.0)
        indices = np.insert(slopes.indices, ends, slopes.shape[1] + self.targets[aimed])
        starts = slopes.indptr + np.append(0, np.cumsum(self.targets != BARRIER))
        return sp.csr_array((data, indices, starts), (len(self), columns))


class CutPool:
    """Every cut worth keeping, with when it was last tight."""

    def __init__(self, first: Stage, estimates: int) -> None:
        self.cuts = Cuts(np.zeros(0), sp.csr_array((0, first.size)), np.zeros(0, int))
        self.last_tight = np.zeros(0, int)
        self._estimates = estimates

    def add(self, cuts: Cuts, now: int) -> None:
        """Keep more cuts."""
        self.cuts = self.cuts.plus(cuts)
        self.last_tight = np.append(self.last_tight, np.full(len(cuts), now))

    def keep(self, kept: Array) -> None:
        """Forget all but a mask of the cuts."""
        self.cuts, self.last_tight = self.cuts.take(np.flatnonzero(kept)), self.last_tight[kept]

    def estimates(self, x: Array) -> Array:
        """The most that any cut demands of each estimate at `x`, `(..., n)`, and last of zero."""
        cuts, most = self.cuts, np.full((self._estimates + 1, *x.shape[:-1]), -np.inf)
        if len(cuts):
            order = np.argsort(cuts.targets, kind="stable")
            targets, starts = np.unique(cuts.targets[order], return_index=True)
            demands = ((cuts.slopes @ x.T).T + cuts.levels).T
            most[targets] = np.maximum.reduceat(demands[order], starts)
        return most.T

    def excess(self, x: Array, estimates: Array) -> Array:
        """By how much each cut is broken, as a share of the size of its terms."""
        cuts = self.cuts
        demands, held = cuts.at(x), np.append(estimates, 0.0)[cuts.targets]
        size = abs(cuts.levels) + abs(demands - cuts.levels) + abs(held)
        return (demands - held) / np.maximum(size, np.finfo(float).tiny)


def tightened(barriers: Planes, first: Stage, x: Array) -> Planes:
    """Feasibility cuts made stronger by the wholeness of their variables, and of size one.

    A cut `a @ z >= b` in non-negative `z` needs no whole variable's coefficient above `b`, and
    implies its mixed-integer rounding for any divisor. The rounding
    that `x` breaks most is added.
    """
    found = [barriers.take(np.zeros(0, int))]
    barriers = barriers.distinct()
    for level, slope in zip(barriers.levels, barriers.slopes, strict=True):
        from_top = (slope > 0) & np.isfinite(first.upper) | ~np.isfinite(first.lower)
        end = np.where(slope == 0, 0.0, np.where(from_top, first.upper, first.lower))
        turn = np.where(from_top, -1.0, 1.0)
        rows = [(-slope, level)]
        if np.isfinite(end).all() and (need := level + slope @ end) > 0:
            whole = first.integer & (end == np.round(end))
            forms = _roundings(-slope * turn, need, whole, (x - end) * turn)
            rows = [(a * turn, b + a * turn @ end) for a, b in forms]
        for a, b in rows:
            size = abs(a).max() or abs(b)
            found.append(Planes(np.array([b / size]), -a[None] / size))
    return Planes.joined(found).distinct()


def _roundings(a: Array, b: float, whole: Array, z: Array) -> list[tuple[Array, float]]:
    if (a >= 0).all():
        a = np.where(whole, np.minimum(a, b), a)
    divisors = np.unique(a[whole & (a > 0)])[-8:, None]
    part = b / divisors % 1
    usable = part[:, 0] > LEAST_FRACTION
    if not usable.any():
        return [(a, b)]
    rows = rounded(a / divisors[usable], whole, part[usable])
    sides = np.ceil(b / divisors[usable, 0])
    depth = (sides - rows @ z) / np.linalg.norm(rows, axis=1)
    best = depth.argmax()
    return [(a, b), (rows[best], sides[best])] if depth[best] > 0 else [(a, b)]
