"""Convex constraints that are not linear, stated on the slacks of linear rows.

A cone says `a >= b * sum(f(u / b))` and `b >= 0` of its *coordinates* `(a, b, u...)`, which are
affine in the variables. `f(p)` is `|p| ** power`, or `exp(-p)`. So `|u| <= t` has the power 2 and
`a = b = t`, and a limit on a variance has `b = 1`.

Each coordinate has a row: `a >= 0`, `b >= 0`, and for each `u` a tangent. The cone implies these
rows, and their slacks give the coordinates back. So code that reads only rows sees a relaxation,
and code that changes a row's numbers changes the cone with it.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax._base.tolerances import FEASIBILITY, NOISE, ROUNDING, cancelled

EXPONENTIAL = np.inf
"""The `power` of a cone with `f(p) = exp(-p)`."""

SEMIDEFINITE = 0.0
"""The `power` of a semidefinite matrix, whose coordinates are Clarabel's. Only it solves those."""


@dataclass(frozen=True, order=True)
class Cone:
    """The user's constraint `name`, with a row for each coordinate.

    If the user's variable `result` is to equal the term, the cone only holds it above.
    """

    name: str
    power: float
    rows: tuple[str, ...]
    result: str = ""


@dataclass(frozen=True, eq=False)
class Cones:
    """The cones of one model. `rows` has the row of every coordinate, cone after cone."""

    members: tuple[Cone, ...]
    rows: Array

    @classmethod
    def among(cls, cones: Collection[Cone], row_names: Sequence[str]) -> "Cones | None":
        """Those of `cones` that have all their rows here, if any do."""
        places = {name: row for row, name in enumerate(row_names if cones else ())}
        members = tuple(cone for cone in sorted(cones) if all(map(places.__contains__, cone.rows)))
        rows = [places[name] for cone in members for name in cone.rows]
        return cls(members, np.array(rows)) if members else None

    def keeping(self, kept: Array, height: int) -> "Cones | None":
        """In a model with only some of its `height` rows. A cone that loses a row goes."""
        chosen, places = np.arange(height)[kept], np.full(height, -1)
        places[chosen] = np.arange(len(chosen))
        stays = np.minimum.reduceat(places[self.rows], self.starts) >= 0
        members = tuple(cone for cone, own in zip(self.members, stays, strict=True) if own)
        rows = places[self.rows][stays[self.owners]]
        return replace(self, members=members, rows=rows) if members else None

    def spread(self, chosen: Array) -> Array:
        """A mask of a model's rows, with all rows of each cone that has one in it."""
        spread = chosen.copy()
        spread[self.rows] = np.maximum.reduceat(chosen[self.rows], self.starts)[self.owners]
        return spread

    @cached_property
    def owners(self) -> Array:
        """The cone of each coordinate."""
        return np.repeat(np.arange(len(self.members)), [len(cone.rows) for cone in self.members])

    @cached_property
    def starts(self) -> Array:
        """Each cone's first coordinate."""
        return np.flatnonzero(np.diff(self.owners, prepend=-1))

    @cached_property
    def terms(self) -> tuple[Array, Array, Array]:
        """For each `u`: its place among the coordinates, the place of its `a`, and its power."""
        heads = self.starts[self.owners]
        powers = np.array([cone.power for cone in self.members])[self.owners]
        own = np.flatnonzero((np.arange(len(heads)) > heads + 1) & (powers != SEMIDEFINITE))
        return own, heads[own], powers[own]

    @cached_property
    def mixing(self) -> Sparse:
        """`N`, where the slacks are `(I + N) @ coordinates`. `I - N` is the inverse."""
        own, heads, powers = self.terms
        shares = np.where(powers == EXPONENTIAL, [[1.0], [-1.0]], [1 / powers, 1 - 1 / powers])
        entries = [(shares[0], own, heads), (shares[1], own, heads + 1)]
        for cone, start in zip(self.members, self.starts, strict=True):
            if cone.power == SEMIDEFINITE:  # A row says X[i, i] + 2 X[i, j] + X[j, j] >= 0.
                one, other = np.tril_indices(int(np.sqrt(2 * len(cone.rows))))
                diagonal, off = start + np.flatnonzero(one == other), np.flatnonzero(one != other)
                weights = np.full(len(off), np.sqrt(0.5))
                entries += [(weights, start + off, diagonal[end[off]]) for end in (one, other)]
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sp.csr_array((values, (rows, columns)), (len(self.rows),) * 2)

    def coordinates(self, matrix: Sparse, row_lower: Array) -> tuple[Sparse, Array]:
        """`C` and `d`, where the coordinates are `C @ v + d` in a model with these rows."""
        own, limits = matrix[self.rows], row_lower[self.rows]
        linear = own - self.mixing @ own
        linear = sp.csr_array(linear.multiply(abs(linear) > NOISE * abs(own)))
        return linear, cancelled(self.mixing @ limits - limits, abs(limits))

    def loosest(self, limits: Array) -> Array:
        """Lower limits for the `rows`, at which each ball holds those of several days' `limits`."""
        days, (own, heads, powers) = limits @ self.mixing.T - limits, self.terms
        offset, squares = days.max(axis=0), np.zeros(days.shape)
        offset[own] = days[:, own].mean(axis=0)
        squares[:, own] = (days[:, own] - offset[own]) ** 2 * (powers == 2)
        reach = np.sqrt(np.add.reduceat(squares, self.starts, axis=1).max(axis=0))[self.owners[own]]
        a, b = offset[heads], offset[heads + 1]
        ratio = np.sqrt(np.divide(a, b, out=np.ones(len(a)), where=(a > 0) & (b > 0)))
        offset[heads], offset[heads + 1] = a + reach * ratio, b + reach / ratio
        return -(offset + self.mixing @ offset)

    def needs(self, coordinates: Array) -> Array:
        """Each `b * f(u / b)`, for coordinates `(..., K)`."""
        own, heads, powers = self.terms
        u, b = coordinates[..., own], np.maximum(coordinates[..., heads + 1], 1e-100)
        with np.errstate(over="ignore"):
            return b * np.where(powers == EXPONENTIAL, np.exp(-u / b), abs(u / b) ** powers)

    def totals(self, needs: Array) -> Array:
        """The sum of each cone's `needs`."""
        spread = np.zeros((*needs.shape[:-1], len(self.rows)))
        spread[..., self.terms[0]] = needs
        return np.add.reduceat(spread, self.starts, axis=-1)

    def broken(
        self, linear: Sparse, offset: Array, points: Array, tolerance: float = FEASIBILITY
    ) -> Array:
        """Which cones each of `points` misses, even with every coordinate moved in its favour by
        this share of the size of its terms. `linear` and `offset` are the `coordinates`."""
        values, (own, heads, powers) = (linear @ points.T).T + offset, self.terms
        sizes = (abs(linear) @ (abs(points) + ROUNDING / FEASIBILITY).T).T + abs(offset)
        moved, u, margins = values + tolerance * sizes, values[:, own], tolerance * sizes[:, own]
        moved[:, own] = np.where(powers == EXPONENTIAL, u + margins, (abs(u) - margins).clip(0))
        either = heads[powers == EXPONENTIAL] + 1  # There a larger `b` may help or harm.
        moved[:, either] = values[:, either]
        return self.totals(self.needs(moved)) > moved[:, self.starts] + 1e-100
