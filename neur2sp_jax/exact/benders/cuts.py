"""Cuts, and the pool that keeps them while the master has no use for them."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax._base.tolerances import NOISE
from neur2sp_jax.problem import Stage
from neur2sp_jax.recourse.cuts.relaxation import Planes

FEASIBILITY_CUT = -1
"""The target of a feasibility cut."""

_HUGE = 1e7  # A larger bound may only stand in for none, and says nothing of a variable's size.
_WHOLE_SHARE = 1e-6


def cut_sizes(x: Array, first: Stage) -> Array:
    """What each variable counts for in the size of a cut, against which its violation is judged.

    An integer at a whole value is exact, and so a big-M on it must not hide a violation.
    """
    return abs(x) * np.where(first.integer & (x == np.round(x)), _WHOLE_SHARE, 1.0)


@dataclass(frozen=True, eq=False)
class Cuts:
    """`estimate[targets] >= levels + slopes @ x`, or `0 >=` that for a `FEASIBILITY_CUT`."""

    levels: Array
    slopes: Sparse
    targets: Array

    @classmethod
    def of(cls, planes: Planes, targets: Array, first: Stage) -> "Cuts":
        """Sparse cuts. A slope that is only rounding noise goes into the level."""
        reach = np.maximum(abs(first.lower), abs(first.upper))
        slopes = planes.slopes
        effect = abs(slopes) * np.where(np.isfinite(reach), reach, 0.0)
        largest = (abs(slopes) * np.where(reach < _HUGE, reach, 0.0)).max(axis=1, keepdims=True)
        noise = np.isfinite(reach) & (effect < NOISE * largest)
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
        slopes, aimed = self.slopes, np.flatnonzero(self.targets != FEASIBILITY_CUT)
        ends = slopes.indptr[aimed + 1]
        data = np.insert(-slopes.data, ends, 1.0)
        indices = np.insert(slopes.indices, ends, slopes.shape[1] + self.targets[aimed])
        starts = slopes.indptr + np.append(0, np.cumsum(self.targets != FEASIBILITY_CUT))
        return sp.csr_array((data, indices, starts), (len(self), columns))


class CutPool:
    """Every cut worth keeping, with when it was last tight."""

    def __init__(self, first: Stage, estimates: int) -> None:
        self.cuts = Cuts(np.zeros(0), sp.csr_array((0, first.size)), np.zeros(0, int))
        self.last_tight = np.zeros(0, int)
        self._estimates, self._first, self._sizes = estimates, first, self.cuts.slopes

    def add(self, cuts: Cuts, now: int) -> None:
        """Keep more cuts."""
        self.cuts = self.cuts.plus(cuts)
        self.last_tight = np.append(self.last_tight, np.full(len(cuts), now))
        self._sizes = abs(self.cuts.slopes)

    def keep(self, kept: Array) -> None:
        """Forget all but a mask of the cuts."""
        self.cuts, self.last_tight = self.cuts.take(np.flatnonzero(kept)), self.last_tight[kept]
        self._sizes = abs(self.cuts.slopes)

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
        size = abs(demands) + self._sizes @ cut_sizes(x, self._first) + abs(held)
        return (demands - held) / np.maximum(size, np.finfo(float).tiny)
