"""A quadratic first stage in the linear master: a sum of squares, each above its own tangents."""

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.tolerances import ROUNDING
from neur2sp_jax.exact.benders.cuts import CutStore, MasterCuts
from neur2sp_jax.problem import Stage
from neur2sp_jax.problem.hessians import squares

_SHORTFALL = 10 * ROUNDING  # Of the cost's terms: what all the squares together may lack.
_TYPICAL, _FINEST = 2.0**14, 1e-4
"""In the estimates' unit: a typical square, and a shortfall that a solver is sure to notice."""


class Squares:
    """The estimates of the squares are numbered from `start` on. A linear stage has none.

    Each costs a `unit`, which suits decisions `near` the given one.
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
