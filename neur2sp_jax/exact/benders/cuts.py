"""The master's cuts, and the store that keeps them while it has no use for them."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax._base.tolerances import NOISE, ROUNDING
from neur2sp_jax.problem import Stage
from neur2sp_jax.problem.cuts import Cuts
from neur2sp_jax.problem.hessians import squares

FEASIBILITY_CUT = -1
"""The target of a feasibility cut."""

_HUGE = 1e7  # A larger bound may only stand in for none, and says nothing of a variable's size.
_INTEGER_SHARE = 1e-6

_SHORTFALL = 10 * ROUNDING  # Of the cost's terms: what all the squares together may lack.
_TYPICAL, _FINEST = 2.0**14, 1e-4
"""In the estimates' unit: a typical square, and a shortfall that a solver is sure to notice."""


def cut_sizes(x: Array, first: Stage) -> Array:
    """What each variable counts for in the size of a cut, against which its violation is judged.

    An integer at an integer value is exact, and so a big-M on it must not hide a violation.
    """
    return abs(x) * np.where(first.integer & (x == np.round(x)), _INTEGER_SHARE, 1.0)


@dataclass(frozen=True, eq=False)
class MasterCuts(Cuts):
    """`estimate[targets] >= levels + gradients @ x`, or `0 >=` that for a `FEASIBILITY_CUT`."""

    targets: Array

    @classmethod
    def of(cls, cuts: Cuts, targets: Array, first: Stage) -> "MasterCuts":
        """Sparse cuts. A gradient entry that is only rounding noise goes into the level."""
        reach = np.maximum(abs(first.lower), abs(first.upper))
        gradients = cuts.gradients
        effect = abs(gradients) * np.where(np.isfinite(reach), reach, 0.0)
        largest = (abs(gradients) * np.where(reach < _HUGE, reach, 0.0)).max(axis=1, keepdims=True)
        noise = np.isfinite(reach) & (effect < NOISE * largest)
        levels = cuts.levels - (effect * noise).sum(axis=1)
        return cls(levels, sp.csr_array(np.where(noise, 0.0, gradients)), targets)

    def rows(self, columns: int) -> Sparse:
        """The matrix of `matrix @ [x, estimates] >= levels`."""
        gradients, aimed = self.gradients, np.flatnonzero(self.targets != FEASIBILITY_CUT)
        ends = gradients.indptr[aimed + 1]
        data = np.insert(-gradients.data, ends, 1.0)
        indices = np.insert(gradients.indices, ends, gradients.shape[1] + self.targets[aimed])
        starts = gradients.indptr + np.append(0, np.cumsum(self.targets != FEASIBILITY_CUT))
        return sp.csr_array((data, indices, starts), (len(self), columns))


class CutStore:
    """Every cut worth keeping, with when it was last tight."""

    def __init__(self, first: Stage, estimates: int) -> None:
        self.cuts = MasterCuts(np.zeros(0), sp.csr_array((0, first.size)), np.zeros(0, int))
        self.last_tight = np.zeros(0, int)
        self._estimates, self._first, self._sizes = estimates, first, self.cuts.gradients

    def add(self, cuts: MasterCuts, now: int) -> None:
        """Keep more cuts."""
        self.cuts = MasterCuts.joined([self.cuts, cuts])
        self.last_tight = np.append(self.last_tight, np.full(len(cuts), now))
        self._sizes = abs(self.cuts.gradients)

    def keep(self, kept: Array) -> None:
        """Forget all but a mask of the cuts."""
        self.cuts, self.last_tight = self.cuts.take(np.flatnonzero(kept)), self.last_tight[kept]
        self._sizes = abs(self.cuts.gradients)

    def estimates(self, x: Array) -> Array:
        """The most that any cut demands of each estimate at `x`, `(..., n)`, and last of zero."""
        cuts, most = self.cuts, np.full((self._estimates + 1, *x.shape[:-1]), -np.inf)
        if len(cuts):
            order = np.argsort(cuts.targets, kind="stable")
            targets, starts = np.unique(cuts.targets[order], return_index=True)
            demands = ((cuts.gradients @ x.T).T + cuts.levels).T
            most[targets] = np.maximum.reduceat(demands[order], starts)
        return most.T

    def excess(self, x: Array, estimates: Array) -> Array:
        """By how much each cut is broken, as a share of the size of its terms."""
        cuts = self.cuts
        demands, held = cuts.at(x), np.append(estimates, 0.0)[cuts.targets]
        size = abs(demands) + self._sizes @ cut_sizes(x, self._first) + abs(held)
        return (demands - held) / np.maximum(size, np.finfo(float).tiny)


class Squares:
    """A quadratic first stage in the linear master: a sum of squares, each above its own tangents.

    Their estimates are numbered from `start` on. A linear stage has none. Each costs a `unit`,
    which suits decisions `near` the given one.
    """

    def __init__(self, first: Stage, start: int, near: Array) -> None:
        hessian = first.convex_hessian
        self._factor = sp.csr_array((0, first.size)) if hessian is None else squares(hessian)
        self._targets = start + np.arange(self._factor.shape[0])
        size = abs(first.cost) @ abs(near) + ((self._factor @ near) ** 2).sum() / 2
        self.unit = float(size / max(len(self), 1) / _TYPICAL) or 1.0
        self._factor = self._factor / np.sqrt(self.unit)

    def __len__(self) -> int:
        return len(self._targets)

    def touch(self, x: Array, store: CutStore, now: int, terms: Array | None = None) -> None:
        """Store the tangents at `x` that matter beside the squares and the cost's other `terms`."""
        if not len(self):
            return
        at = self._factor @ x
        values, known = at**2 / 2, np.maximum(store.estimates(x)[self._targets], 0)
        size = values.sum() + (0.0 if terms is None else abs(terms).sum() / self.unit)
        if len(new := np.flatnonzero(values - known > max(_SHORTFALL * size / len(self), _FINEST))):
            gradients = sp.csr_array(sp.diags_array(at[new]) @ self._factor[new])
            store.add(MasterCuts(-values[new], gradients, self._targets[new]), now)
