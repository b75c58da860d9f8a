"""The strengthened LP relaxation of some scenarios' recourse, and the planes that prices give.

Any prices on the rows give a plane below a scenario's cost, by Lagrangian duality: the priced
sides, plus each variable at the bound that its reduced cost prefers. So one formula serves fresh
duals, duals from other scenarios, and the multipliers that prove infeasibility.
"""

from dataclasses import dataclass, replace

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.problem import Recourse, Stage
from neur2sp_jax.recourse.links import Links, find_links
from neur2sp_jax.recourse.rounding import rounded_rows
from neur2sp_jax.recourse.stack import Stack, collapsed, row_of
from neur2sp_jax.solvers import LinearModel
from neur2sp_jax.tolerances import MARGINAL, ROUNDING


@dataclass(frozen=True, eq=False)
class Planes:
    """Affine functions of the decision, `levels + slopes @ x`. A level of -inf says nothing."""

    levels: Array
    slopes: Array

    def __len__(self) -> int:
        return len(self.levels)

    def at(self, x: Array) -> Array:
        """Their values."""
        return self.levels + self.slopes @ x

    def take(self, chosen: Array) -> "Planes":
        """The chosen planes."""
        return Planes(self.levels[chosen], self.slopes[chosen])

    def distinct(self) -> "Planes":
        """Each plane once."""
        table = np.column_stack([self.levels, self.slopes]) + 0.0
        firsts = {row.tobytes(): index for index, row in enumerate(table)}
        return self.take(np.array(list(firsts.values()), int))

    @classmethod
    def joined(cls, parts: list["Planes"]) -> "Planes":
        """Several sets end to end."""
        return cls(np.concatenate([p.levels for p in parts]), np.vstack([p.slopes for p in parts]))


@dataclass(frozen=True, eq=False)
class Point:
    """The scenarios' sides and bounds on `[y, -y]` at one decision, and which links set them."""

    row_lower: Array
    row_upper: Array
    bounds: Array
    setter: Array


@dataclass(frozen=True, eq=False)
class Relaxation:
    """Arrays have a row for each scenario, or one for all.

    `rows` numbers the LP's rows: those that are not links, and then the rounded ones.
    """

    rows: Array
    inner: Stack
    linking: Stack
    links: Links
    cost: Array
    row_lower: Array
    row_upper: Array
    bounds: Array

    @classmethod
    def of(cls, recourse: Recourse, first: Stage, scenarios: Array) -> "Relaxation":
        """The relaxation for `(S, d)` scenarios."""
        data = recourse.realise(scenarios)
        inner = Stack.of(recourse.matrix, data.entries)
        linking = Stack.of(recourse.technology, recourse.technology_entries(scenarios))
        links, rows = find_links(data, inner, linking, recourse.integer, first)
        low, high = data.row_lower[:, rows], data.row_upper[:, rows]
        matrices = inner.take(rows), linking.take(rows)
        if not recourse.continuous:
            more, own, linked, sides = rounded_rows(data, inner, linking, recourse.integer, first)
            if len(more):
                rows, matrices = (
                    np.append(rows, more),
                    (matrices[0].above(own), matrices[1].above(linked)),
                )
                low, high = np.hstack([low, sides]), np.hstack([high, np.full(sides.shape, np.inf)])
        arrays = map(collapsed, (data.cost, low, high, np.hstack([data.upper, -data.lower])))
        return cls(rows, *matrices, links, *arrays)

    def at(self, x: Array, soft: Array) -> Point:
        """The data at `x`. Soft links count, as if their slack were dear, where `soft` is set."""
        used = self.linking.times(x)
        bounds, setter = self.links.tighten(self.bounds, x, soft)
        size = self.inner.shape[1]
        upper, lower = bounds[:, :size], -bounds[:, size:]
        if (lower > upper).any():  # By rounding alone, if the decision sits on a feasibility cut.
            terms = abs(np.append(self.links.level, np.zeros((len(self.links.level), 1)), axis=1))
            terms = np.take_along_axis(terms, setter, axis=1)
            margin = MARGINAL * (terms[:, :size] + terms[:, size:] + abs(lower))
            np.copyto(upper, lower, where=(lower > upper) & (lower - upper <= margin))
        return Point(self.row_lower - used, self.row_upper - used, bounds, setter)

    def model(self, point: Point, index: int) -> LinearModel:
        """One scenario's LP."""
        size, bounds = self.inner.shape[1], row_of(point.bounds, index)
        sides = row_of(point.row_lower, index), row_of(point.row_upper, index)
        cost, matrix = row_of(self.cost, index), self.inner.matrix(index)
        return LinearModel(
            cost, matrix, *sides, -bounds[size:], bounds[:size], np.zeros(size, bool)
        )

    def planes(self, point: Point, prices: Array, *, optimal: bool = False) -> Planes:
        """The planes that `(S, rows)` prices give, using the links that are tightest at `point`.

        If a solver found them `optimal`, reduced costs of the wrong sign are its tolerance.
        """
        size = self.inner.shape[1]
        sides = np.where(prices > 0, self.row_lower, self.row_upper)
        prices, sides = (np.where(np.isfinite(sides), part, 0.0) for part in (prices, sides))
        priced = self.inner.weighted(prices)
        reduced = self.cost - priced
        reduced[abs(reduced) <= ROUNDING * (abs(self.cost) + abs(priced))] = 0.0
        if optimal:
            reduced[
                np.where(reduced < 0, point.bounds[:, :size], point.bounds[:, size:]) == np.inf
            ] = 0
        pressure = np.hstack([np.maximum(-reduced, 0), np.maximum(reduced, 0)])
        sets = point.setter[:, self.links.places] == np.arange(len(self.links.places))
        multipliers = pressure[:, self.links.places] * sets
        pressure *= point.setter < 0
        if self.links.soft.any():
            left = pressure[:, size:] - pressure[:, :size] - self.links.slack.weighted(multipliers)
            pressure = np.hstack([np.maximum(-left, 0), np.maximum(left, 0)])
        levels = (prices * sides).sum(axis=1)
        levels -= _total(pressure, self.bounds) + _total(multipliers, self.links.level)
        return Planes(
            levels, -self.linking.weighted(prices) - self.links.slope.weighted(multipliers)
        )

    def violations(self, point: Point, prices: Array) -> Planes:
        """Planes that are at most zero wherever the scenario has a recourse."""
        return replace(self, cost=np.zeros_like(self.cost[:1])).planes(point, prices)

    def crossing(self, point: Point, index: int, column: int) -> Planes:
        """The plane by which a variable's lower bound exceeds its upper one."""
        level, slope = 0.0, np.zeros(self.linking.shape[1])
        for place in (column, column + self.inner.shape[1]):
            link = row_of(point.setter, index)[place]
            level -= (
                row_of(self.bounds, index)[place]
                if link < 0
                else row_of(self.links.level, index)[link]
            )
            if link >= 0:
                slope -= self.links.slope.matrix(index)[[link]].toarray()[0]
        return Planes(np.array([level]), slope[None])


def _total(weights: Array, values: Array) -> Array:
    """Row sums of the products, where a weight of zero cancels an infinite value."""
    return (weights * np.where(weights > 0, values, 0.0)).sum(axis=1)
