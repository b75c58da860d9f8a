"""Cuts: affine functions of the decision that bound a recourse cost, or a violation, from below."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, entry_rows
from neur2sp_jax._base.tolerances import INFINITE, ROUNDING, cancelled
from neur2sp_jax.problem.recourse import Recourse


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


@dataclass(frozen=True, eq=False)
class DualObjective:
    """What multipliers on a recourse's rows and bounds prove, as a function of `x` and a scenario.

    Each multiplier weighs the limit that its sign points at. For duals that sum is a cut below the
    cost, and for a Farkas ray it is at most zero wherever there is a recourse. It holds in every
    scenario that leaves the reduced costs as they are.

    Attributes:
        terms: The lower limits of the rows and of the variables, and then the upper ones, as rows
            over `[1, x, scenario, products]`. That of a limit which is `absent` is empty.
        places, factors: A row with random first-stage coefficients has one product. Each
            `(p, j, k)` of `places` adds its factor times `x[j] * scenario[k]` to product `p`.
        sizes: How many first-stage variables and random values there are.
    """

    terms: Sparse
    absent: Array
    places: Array
    factors: Array
    sizes: tuple[int, int]

    @classmethod
    def of(cls, recourse: Recourse) -> "DualObjective":
        """That of a second stage."""
        technology, random = recourse.technology, recourse.targets["technology"]
        size, values = technology.shape[1], random.weights.shape[1]
        linked, product = np.unique(random.rows, return_inverse=True)
        linking = technology.data.copy()
        linking[recourse.positions["technology"]] = random.offset
        first_product, entries, absent, start = 1 + size + values, [], [], 0
        for kind in ("row_lower", "lower", "row_upper", "upper"):
            targets, where = recourse.targets[kind], recourse.positions[kind]
            weights, level = targets.weights, getattr(recourse, kind).copy()
            level[where] = targets.offset
            own = [
                (np.arange(len(level)), 0, level),
                (where[entry_rows(weights)], 1 + size + weights.indices, weights.data),
            ]
            if "row" in kind:
                own.append((entry_rows(technology), 1 + technology.indices, -linking))
                own.append((linked, first_product + np.arange(len(linked)), -1.0))
            entries += [np.broadcast_arrays(start + rows, *rest) for rows, *rest in own]
            absent.append(abs(level) >= INFINITE)
            start += len(level)
        rows, columns, data = map(np.concatenate, zip(*entries, strict=True))
        kept = ~np.concatenate(absent)[rows] & (data != 0)
        shape = start, first_product + len(linked)
        terms = sp.csr_array((data[kept], (rows[kept], columns[kept])), shape)
        owners = entry_rows(random.weights)
        places = np.column_stack([product[owners], random.columns[owners], random.weights.indices])
        return cls(terms, np.concatenate(absent), places, random.weights.data, (size, values))

    def signed(self, multipliers: Any) -> Any:
        """Multipliers of the rows, and perhaps then of the variables, as weights on the `terms`."""
        if sp.issparse(multipliers):
            return sp.hstack([multipliers.maximum(0), multipliers.minimum(0)], format="csc")
        width, (count, given) = len(self.absent) // 2, multipliers.shape
        weights = np.zeros((count, 2, width))
        weights[:, :, :given] = np.stack([multipliers.clip(min=0), multipliers.clip(max=0)], axis=1)
        return weights.reshape(count, 2 * width)

    def inputs(self, decisions: Array, scenarios: Array) -> Array:
        """`[1, x, scenario, products]` for each pair."""
        product, column, value = self.places.T
        products = np.zeros((len(decisions), product.max(initial=-1) + 1))
        np.add.at(
            products.T, product, (self.factors * decisions[:, column] * scenarios[:, value]).T
        )
        return np.hstack([np.ones((len(decisions), 1)), decisions, scenarios, products])

    def cuts(self, multipliers: Array) -> Cuts:
        """A cut over `[x, scenario, products]` for each row of multipliers, free of noise."""
        weights = self.signed(multipliers)
        table, sizes = weights @ self.terms, abs(weights) @ abs(self.terms)
        levels = np.where(weights[:, self.absent].any(axis=1), -np.inf, table[:, 0])
        return Cuts(cancelled(levels, sizes[:, 0]), cancelled(table, sizes, ROUNDING)[:, 1:])

    def gradients(self, multipliers: Array, decisions: Array, scenarios: Array) -> list[Array]:
        """Each cut's gradient in the decision and in the scenario, at its own pair."""
        *found, weights = np.hsplit((self.signed(multipliers) @ self.terms)[:, 1:], self._ends)
        product, column, value = self.places.T
        shares = weights[:, product] * self.factors
        np.add.at(found[0].T, column, (shares * scenarios[:, value]).T)
        np.add.at(found[1].T, value, (shares * decisions[:, column]).T)
        return found

    def scenario_gradients(self, duals: Array) -> Array:
        """How the cuts of row duals rise with the scenario, where only limits are random."""
        start, end = 1 + self._ends
        rows, width = duals.shape[1], len(self.absent) // 2
        lower, upper = (self.terms[first : first + rows, start:end] for first in (0, width))
        return duals.clip(min=0) @ lower + duals.clip(max=0) @ upper

    @property
    def _ends(self) -> Array:
        return np.cumsum(self.sizes)
