"""The strengthened LP relaxation of some scenarios' recourse, and the cuts that duals give.

Any duals on the rows give a cut below a scenario's cost, by Lagrangian duality: the weighted
right-hand sides, plus each variable at the bound that its reduced cost prefers. So one formula
serves fresh duals, duals from other scenarios, and the multipliers that prove infeasibility. A
quadratic cost is first replaced by a tangent, which lies below it wherever it is taken.
"""

from dataclasses import dataclass, replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.tolerances import NOISE, ROUNDING, cancelled, integer_bounds
from neur2sp_jax.problem import Recourse, Stage
from neur2sp_jax.problem.cuts import Cuts
from neur2sp_jax.problem.hessians import Hessians, costs_at
from neur2sp_jax.problem.stack import PerScenario, Stack, collapsed
from neur2sp_jax.recourse.block_diagonal import continuous_model
from neur2sp_jax.recourse.cuts.mir import rounded_rows
from neur2sp_jax.recourse.cuts.variable_bounds import VariableBounds, find_variable_bounds
from neur2sp_jax.recourse.rhs import lower_rhs, uncertainty, upper_rhs
from neur2sp_jax.solvers import LinearModel

_FAR = 1e6  # A bound so many times a variable's value only stands in for none.

Terms = list[tuple[Array, Array, Stack | None]]
"""For the rows, the bounds and the VUBs, `(w, b, A)` adds `-w @ (b + A @ x)` to each cut."""


@dataclass(frozen=True, eq=False)
class RightHandSides(PerScenario):
    """The scenarios' limits on rows and on `[y, -y]` at one decision, and which VUBs set them."""

    row_lower: Array
    row_upper: Array
    bounds: Array
    setter: Array

    def limits(self, count: int) -> tuple[Array, ...]:
        """Those of the rows and then of the variables, with a row for each of `count` scenarios."""
        upper, negated = np.hsplit(self.bounds, 2)
        parts = self.row_lower, self.row_upper, -negated, upper
        return tuple(np.broadcast_to(part, (count, part.shape[1])) for part in parts)


@dataclass(frozen=True, eq=False)
class Relaxation(PerScenario):
    """Arrays have a row for each scenario, or one for all.

    `rows` numbers the LP's rows: those that are not VUBs, and then the rounded ones.
    """

    rows: Array
    inner: Stack
    linking: Stack
    vubs: VariableBounds
    cost: Array
    row_lower: Array
    row_upper: Array
    bounds: Array
    first_integer: Array
    hessians: Hessians | None = None

    @classmethod
    def of(
        cls,
        recourse: Recourse,
        first: Stage,
        scenarios: Array,
        without: frozenset[str] = frozenset(),
    ) -> "Relaxation":
        """The relaxation for `(S, d)` scenarios."""
        data = recourse.realise(scenarios)
        if not recourse.continuous:
            lower, upper = integer_bounds(data.lower, data.upper, recourse.integer)
            data = replace(data, lower=lower, upper=upper)
        inner = Stack.of(recourse.matrix, data.entries)
        linking = Stack.of(recourse.technology, recourse.technology_entries(scenarios))
        implied = "implied bounds" not in without
        vubs, rows = find_variable_bounds(data, inner, linking, recourse.integer, first, implied)
        low, high = data.row_lower[:, rows], data.row_upper[:, rows]
        matrices = inner.take(rows), linking.take(rows)
        if not recourse.continuous and "rounded rows" not in without:
            more, own, linked, rhs = rounded_rows(data, inner, linking, recourse.integer, first)
            if len(more):
                rows = np.append(rows, more)
                matrices = matrices[0].above(own), matrices[1].above(linked)
                low, high = np.hstack([low, rhs]), np.hstack([high, np.full(rhs.shape, np.inf)])
        cost, low, high, bounds = map(
            collapsed, (data.cost, low, high, np.hstack([data.upper, -data.lower]))
        )
        return cls(rows, *matrices, vubs, cost, low, high, bounds, first.integer, data.hessians)

    def at(self, x: Array, soft: bool, easing: float = 0.0) -> RightHandSides:
        """The data at `x`. With `soft`, soft VUBs count, as if their slack were too costly."""
        vubs, errors = self.vubs, uncertainty(x, self.first_integer, easing)
        values, doubt = vubs.level + vubs.gradient.times(x), vubs.gradient.sizes.times(errors)
        bounds, setter = vubs.tighten(self.bounds, upper_rhs(values, doubt, easing), soft)
        size = self.inner.shape[1]
        upper, lower = bounds[:, :size], -bounds[:, size:]
        if (crossed := lower > upper).any():  # A solver forgives as much in the user's own rows.
            np.copyto(upper, lower, where=crossed & (lower - upper <= ROUNDING * abs(lower)))
        used, doubt = self.linking.times(x), self.linking.sizes.times(errors)
        low = lower_rhs(self.row_lower - used, doubt, easing)
        return RightHandSides(low, upper_rhs(self.row_upper - used, doubt, easing), bounds, setter)

    def model(self, point: RightHandSides, index: int) -> LinearModel:
        """One scenario's LP or QP."""
        cost, matrix = self.cost[index % len(self.cost)], self.inner.matrix(index)
        hessian = self.hessians and self.hessians.matrix(index)
        return continuous_model(cost, matrix, hessian, point.among(np.array([index])).limits(1), 0)

    def values(self, solutions: Array) -> Array:
        """The cost of each scenario's row of `solutions`."""
        return costs_at(self.cost, self.hessians, solutions)

    def cuts(self, point: RightHandSides, duals: Array, solutions: Array | None = None) -> Cuts:
        """The cuts that `(S, rows)` duals give, using the VUBs that are tightest at `point`."""
        if self.hessians is None:
            return _cuts(self.terms(point, duals, solutions))
        at = self._touching(self.hessians, point, duals, solutions)
        gradients = self.hessians.weighted(at)
        linear = replace(self, cost=self.cost + gradients, hessians=None)
        found = linear.cuts(point, duals, solutions)
        return Cuts(found.levels - (gradients * at).sum(axis=1) / 2, found.gradients)

    def _touching(
        self, hessians: Hessians, point: RightHandSides, duals: Array, solutions: Array | None
    ) -> Array:
        """Where tangents lose least: at the solutions, or where the duals put a lone square."""
        size, pull = self.inner.shape[1], self.inner.weighted(usable(duals, self)) - self.cost
        lone = (hessians.diagonals > 0) & ~hessians.coupled
        least = pull / np.where(lone, hessians.diagonals, 1.0)
        least = np.clip(least, -point.bounds[:, size:], point.bounds[:, :size])
        return np.where(lone, least, 0.0 if solutions is None else solutions)

    def terms(self, point: RightHandSides, duals: Array, solutions: Array | None = None) -> Terms:
        """Duals on the rows and those that they imply on the bounds and VUBs, with their limits.

        If they are optimal with `solutions`, a reduced cost that points at a bound far beyond
        those is only the solver's tolerance.
        """
        assert self.hessians is None
        reduced = reduced_costs(self.cost, self.inner, duals := usable(duals, self))
        if solutions is not None:
            size = self.inner.shape[1]
            aim = np.where(reduced < 0, point.bounds[:, :size], point.bounds[:, size:])
            reduced[aim >= _FAR * (1 + abs(solutions))] = 0
        return self._terms(duals, *self._bound_duals(point, reduced))

    def violations(
        self, point: RightHandSides, duals: Array, scenarios: Array
    ) -> tuple[Cuts, Cuts]:
        """Cuts that are at most zero wherever `scenarios` have a recourse, and their sizes.

        Each row of `duals` belongs to one of them.
        """
        own, point = self.among(scenarios), point.among(scenarios)
        reduced = reduced_costs(0.0, own.inner, duals := usable(duals, own))
        return _with_sizes(own._terms(duals, *own._bound_duals(point, reduced)))

    def crossing(self, point: RightHandSides, column: int) -> tuple[Cuts, Cuts]:
        """The same for the amount by which a variable's lower bound exceeds its upper one."""
        count = max(len(point.bounds), len(point.row_lower), len(point.row_upper))
        pressure = np.zeros((count, point.bounds.shape[1]))
        pressure[:, [column, column + self.inner.shape[1]]] = 1.0
        duals = np.zeros((count, self.inner.shape[0]))
        return _with_sizes(self._terms(duals, *self._shared_out(point, pressure)))

    def _shared_out(self, point: RightHandSides, pressure: Array) -> tuple[Array, Array]:
        """Duals on the bounds of `[y, -y]`, as those on its own bounds and those on VUBs."""
        sets = point.setter[:, self.vubs.places] == np.arange(len(self.vubs.places))
        return pressure * (point.setter < 0), pressure[:, self.vubs.places] * sets

    def _bound_duals(self, point: RightHandSides, reduced: Array) -> tuple[Array, Array]:
        pressure, multipliers = self._shared_out(point, _signed(reduced))
        if self.vubs.soft.any():
            size = self.inner.shape[1]
            left = pressure[:, size:] - pressure[:, :size] - self.vubs.slack.weighted(multipliers)
            pressure = _signed(left)
        return pressure, multipliers

    def _terms(self, duals: Array, pressure: Array, multipliers: Array) -> Terms:
        return [
            (duals, -np.where(duals > 0, self.row_lower, self.row_upper), self.linking),
            (pressure, self.bounds, None),
            (multipliers, self.vubs.level, self.vubs.gradient),
        ]


def usable(duals: Array, rows: Recourse | Relaxation) -> Array:
    """The duals, with zeros for those that point at an infinite limit of the `rows`."""
    return np.where(np.isfinite(np.where(duals > 0, rows.row_lower, rows.row_upper)), duals, 0.0)


def weighted_limits(weights: Array, limits: Array) -> Array:
    """Their products, where a weight of zero cancels an infinite limit."""
    return weights * np.where(weights != 0, limits, 0.0)


def reduced_costs(cost: Array | float, matrix: Stack, duals: Array) -> Array:
    """`cost - duals @ matrix`, with exact zeros where its terms cancel.

    Times an infinite or huge bound, what rounding leaves of them would ruin the cut.
    """
    terms = abs(cost) + matrix.sizes.weighted(abs(duals))
    return cancelled(cost - matrix.weighted(duals), terms, ROUNDING)


def _signed(reduced: Array) -> Array:
    """Reduced costs as duals on the bounds of `[y, -y]`."""
    return np.hstack([np.maximum(-reduced, 0), np.maximum(reduced, 0)])


def _cuts(terms: Terms) -> Cuts:
    levels = sum(weighted_limits(weights, limits).sum(axis=1) for weights, limits, _ in terms)
    gradients = sum(stack.weighted(weights) for weights, _, stack in terms if stack)
    return Cuts(-np.asarray(levels), -gradients)


def _with_sizes(terms: Terms) -> tuple[Cuts, Cuts]:
    """The cuts without what cancels to noise, and the sizes of the terms in them."""
    cuts = _cuts(terms)
    sizes = _cuts([(-abs(w), abs(limits), stack and stack.sizes) for w, limits, stack in terms])
    gradients = cancelled(cuts.gradients, sizes.gradients, NOISE)
    return Cuts(cancelled(cuts.levels, sizes.levels), gradients), sizes
