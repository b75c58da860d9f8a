"""Cuts: affine functions of the decision that bound a recourse cost, or a violation, from below."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array


@dataclass(frozen=True, eq=False)
class Cuts:
    """Cut `k` is `levels[k] + gradients[k] @ x`. A level of -inf says nothing.

    `gradients` may be dense or sparse. A subclass may add fields with one entry for each cut.
    """

    levels: Array
    gradients: Any

    @classmethod
    def joined(cls, sets: Sequence[Self]) -> Self:
        """Several sets end to end."""
        tables = ([getattr(cuts, field.name) for cuts in sets] for field in fields(cls))
        return cls(
            *(sp.vstack(t, "csr") if sp.issparse(t[0]) else np.concatenate(t) for t in tables)
        )

    def __len__(self) -> int:
        return len(self.levels)

    @property
    def slopes(self) -> Any:  # Until its users have moved.
        return self.gradients

    def at(self, x: Array) -> Array:
        """Their values."""
        return self.levels + self.gradients @ x

    def take(self, chosen: Array) -> Self:
        """The chosen cuts."""
        return type(self)(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def mixed(self, weights: Any) -> "Cuts":
        """One cut for each row of `weights`: that weighted sum of these."""
        return Cuts(weights @ self.levels, weights @ self.gradients)

    def distinct(self) -> Self:
        """Each of some dense cuts once."""
        table = np.column_stack([self.levels, self.gradients]) + 0.0
        firsts = {row.tobytes(): index for index, row in enumerate(table)}
        return self.take(np.array(list(firsts.values()), int))
