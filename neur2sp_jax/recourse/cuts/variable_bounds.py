"""Variable upper bounds (VUBs): bounds on single recourse variables that move with the decision.

A row with one recourse variable is such a bound. A longer row, `sum a_j y_j - s <= b + u x` with
non-negative terms and an integer `x`, implies `a_j y_j - s <= b + min(u, a_j upper_j - b) x` for
each `j`. Those hold at every integer decision, and make the relaxation far stronger in between.
As bounds they add no row to an LP, and cost nothing until they are tight.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.problem import Stage
from neur2sp_jax.problem.recourse import Realised
from neur2sp_jax.problem.stack import PerScenario, Stack, collapsed, pairs
from neur2sp_jax.recourse.cuts.implied_bounds import implied_upper

_MOST_TERMS = 8
"""Each implied VUB repeats its row's decisions and slacks, and with many it is weak anyway."""


@dataclass(frozen=True, eq=False)
class VariableBounds(PerScenario):
    """VUB `k` is `signed[places[k]] <= level[k] + gradient[k] @ x + slack[k] @ y`.

    `signed` is `[y, -y]`, and `places` ascend. A VUB with a slack is *soft*.
    """

    places: Array
    level: Array
    gradient: Stack
    slack: Stack

    @classmethod
    def joined(cls, parts: list["VariableBounds"]) -> "VariableBounds":
        """Several sets of VUBs as one, in order."""
        count = max(len(part.level) for part in parts)
        gradient, slack = parts[0].gradient, parts[0].slack
        for part in parts[1:]:
            gradient, slack = gradient.above(part.gradient), slack.above(part.slack)
        levels = [np.broadcast_to(part.level, (count, len(part.places))) for part in parts]
        places = np.concatenate([part.places for part in parts])
        order = np.argsort(places, kind="stable")
        return cls(places, np.hstack(levels), gradient, slack).take(order)

    def take(self, chosen: Array) -> "VariableBounds":
        """The chosen VUBs."""
        level = collapsed(self.level[:, chosen])
        stacks = self.gradient.take(chosen), self.slack.take(chosen)
        return VariableBounds(self.places[chosen], level, *stacks)

    @cached_property
    def soft(self) -> Array:
        """Which VUBs have a slack."""
        return np.diff(self.slack.starts) > 0

    def tighten(self, bounds: Array, values: Array, soft: bool) -> tuple[Array, Array]:
        """Bounds on `[y, -y]` with the VUBs at these `values`, and which VUB sets each, or -1.

        `soft` says whether soft VUBs count.
        """
        if self.soft.any() and not soft:
            values = np.where(self.soft, np.inf, values)
        count = max(len(values), len(bounds))
        result = np.broadcast_to(bounds, (count, bounds.shape[1])).copy()
        setter = np.full(result.shape, -1)
        for layer in self._layers:
            places, offered = self.places[layer], values[:, layer]
            tighter = (offered <= result[:, places]) & (offered < np.inf)
            result[:, places] = np.where(tighter, offered, result[:, places])
            setter[:, places] = np.where(tighter, layer, setter[:, places])
        return result, setter

    @cached_property
    def _layers(self) -> list[Array]:
        """The VUBs in sets that have no place twice."""
        rank = np.arange(len(self.places)) - np.searchsorted(self.places, self.places)
        return [np.flatnonzero(rank == layer) for layer in range(rank.max(initial=-1) + 1)]


def find_variable_bounds(
    data: Realised, inner: Stack, linking: Stack, integer: Array, first: Stage, implied: bool
) -> tuple[VariableBounds, Array]:
    """All VUBs of these scenarios, and the rows that the VUBs do not replace."""
    lengths = np.diff(inner.starts)
    changing = (inner.data == 0).any(axis=0) | (np.ptp(np.sign(inner.data), axis=0) > 0)
    single = (lengths == 1) & (inner.count(changing) == 0)
    linked = np.diff(linking.starts) > 0
    parts, upper = [], None
    for sign, rhs in ((1, data.row_upper), (-1, -data.row_lower)):
        signed, pull = (replace(s, data=k * s.data) for k, s in ((sign, inner), (-sign, linking)))
        present = np.isfinite(rhs).any(axis=0)
        parts.append(_of_single_rows(np.flatnonzero(single & present), signed, pull, rhs))
        rows = np.flatnonzero(present & _can_imply(signed, pull, data.lower, first))
        if implied and len(rows):
            upper = implied_upper(data, inner, linked, integer) if upper is None else upper
            parts.append(_implied(rows, signed, pull, rhs, upper, first.integer))
    return VariableBounds.joined(parts), np.flatnonzero(~single)


def _of_single_rows(rows: Array, inner: Stack, pull: Stack, rhs: Array) -> VariableBounds:
    entries = inner.starts[rows]
    factor = inner.data[:, entries]
    places = inner.columns[entries] + inner.shape[1] * (factor[0] < 0)
    no_slack = inner.where(np.zeros(len(inner.rows), bool)).take(rows)
    level, gradient = rhs[:, rows] / abs(factor), pull.take(rows, 1 / abs(factor))
    return VariableBounds(places, level, gradient, no_slack)


def _can_imply(inner: Stack, pull: Stack, lower: Array, first: Stage) -> Array:
    negative = inner.data.min(axis=0) < 0
    spoils = (lower.min(axis=0) < 0)[inner.columns] | negative & (inner.data > 0).any(axis=0)
    resists = (pull.data.min(axis=0) < 0) | (first.lower[pull.columns] < 0)
    return (
        (inner.count(spoils) + pull.count(resists) == 0)
        & (pull.count(first.integer[pull.columns]) > 0)
        & (inner.count(negative) + np.diff(pull.starts) <= _MOST_TERMS)
    )


def _implied(
    rows: Array, inner: Stack, pull: Stack, rhs: Array, upper: Array, integer: Array
) -> VariableBounds:
    place, entries = pairs(rows, inner.starts)
    columns = inner.columns[entries]
    kept = (inner.data[:, entries] > 0).any(axis=0) & (upper.min(axis=0) < np.inf)[columns]
    rows, columns, factor = rows[place[kept]], columns[kept], inner.data[:, entries[kept]]
    inverse = np.divide(1, factor, out=np.zeros(factor.shape), where=factor > 0)
    usable = (factor > 0) & np.isfinite(rhs[:, rows])
    level = np.where(usable, rhs[:, rows], 0.0) * inverse
    gradient = pull.take(rows, inverse)
    enough = np.maximum(upper[:, columns] - level, 0)[:, gradient.rows]
    smaller = integer[gradient.columns] & (enough < gradient.data)
    gradient = replace(gradient, data=np.where(smaller, enough, gradient.data))
    slack = inner.where(inner.data.min(axis=0) < 0).take(rows, -inverse)
    vubs = VariableBounds(columns, np.where(usable, level, np.inf), gradient, slack)
    return vubs.take(np.unique(gradient.rows[smaller.any(axis=0)]))
