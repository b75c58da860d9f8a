"""Logical and piecewise-linear terms, each with its linear formulation. Variables are columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.tolerances import ROUNDING
from neur2sp_jax.readers.staging.rewriting import Rewriter


@dataclass(frozen=True)
class Indicator:
    """If `switch` equals `on`, then `lower <= sum(coefficient * variable) <= upper`."""

    name: str
    switch: int
    on: bool
    terms: Sequence[tuple[int, float]]
    lower: float
    upper: float

    @property
    def columns(self) -> list[int]:
        return [self.switch, *(column for column, _ in self.terms)]

    def relax(self, out: Rewriter) -> None:
        out.make_binary([self.switch])

    def complete(self, out: Rewriter) -> None:
        rows = [(s, rhs) for s, rhs in ((-1, self.lower), (1, self.upper)) if np.isfinite(rhs)]
        ends = [s * sum(out.limit(self.name, j, s * a) for j, a in self.terms) for s, _ in rows]
        for (sign, rhs), end in zip(rows, ends, strict=True):
            at_zero, at_one = (end, rhs) if self.on else (rhs, end)
            name = self.name + (":upper" if sign > 0 else ":lower") * (len(rows) > 1)
            limits = (-np.inf, at_zero) if sign > 0 else (at_zero, np.inf)
            out.row(name, [*self.terms, (self.switch, at_zero - at_one)], *limits, own=True)


@dataclass(frozen=True)
class Junction:
    """`result` is 1 just if `every` one of the `inputs` is, or else just if any is."""

    name: str
    result: int
    inputs: Sequence[int]
    every: bool

    @property
    def columns(self) -> list[int]:
        return [self.result, *self.inputs]

    def relax(self, out: Rewriter) -> None:
        out.make_binary(self.columns)
        sign = 1 if self.every else -1
        for k, column in enumerate(self.inputs):
            out.row(f"{self.name}:each[{k}]", [(self.result, sign), (column, -sign)], upper=0)
        terms = [(self.result, sign), *((column, -sign) for column in self.inputs)]
        out.row(f"{self.name}:all", terms, 1 - len(self.inputs) if self.every else 0)

    def complete(self, out: Rewriter) -> None:
        """It needs no big-M."""


@dataclass(frozen=True)
class Maximum:
    """`sign * result` is the largest of `floor` and each `scale * variable` in `options`."""

    name: str
    result: int
    sign: int
    options: Sequence[tuple[int, float]]
    floor: float = -np.inf

    @property
    def columns(self) -> list[int]:
        return [self.result, *dict(self.options)]

    def relax(self, out: Rewriter) -> None:
        own = (self.result, self.sign)
        for k, (column, scale) in enumerate(self.options):
            out.row(f"{self.name}:above[{k}]", [own, (column, -scale)], 0)
        if np.isfinite(self.floor):
            out.row(f"{self.name}:floor", [own], self.floor)

    def complete(self, out: Rewriter) -> None:
        least = max([self.floor, *(-out.most(j, -scale) for j, scale in self.options)])
        if {(j, -scale) for j, scale in self.options} & set(self.options):  # An absolute value.
            least = max(least, 0.0)
        if out.pushed(self.result, self.sign, self.columns[1:], least):
            return
        top = max([self.floor, *(out.limit(self.name, *option) for option in self.options)])
        choices = [([(j, -a)], 0.0, top + out.limit(self.name, j, -a)) for j, a in self.options]
        if np.isfinite(self.floor):
            choices.append(([], self.floor, top - self.floor))
        chosen, own = out.binaries(self.name, len(choices)), (self.result, self.sign)
        for k, (switch, (terms, rhs, big)) in enumerate(zip(chosen, choices, strict=True)):
            out.row(f"{self.name}:below[{k}]", [own, *terms, (switch, big)], upper=rhs + big)
        out.row(f"{self.name}:top", [own], upper=top)
        out.row(f"{self.name}:one", [(switch, 1) for switch in chosen], 1, 1)


@dataclass(frozen=True, eq=False)
class Piecewise:
    """`result`, or without one a cost, is the function of `argument` through the points.

    Where two points share an `x` it takes either value. If it `extends`, its first and last pieces
    go on without end; otherwise the argument stays between the points.
    """

    name: str
    argument: int
    result: int | None
    x: Array
    y: Array
    extends: bool

    @property
    def columns(self) -> list[int]:
        return [self.argument] if self.result is None else [self.argument, self.result]

    def relax(self, out: Rewriter) -> None:
        if len(self.x) < 2 or (np.diff(self.x) < 0).any() or self.x[0] == self.x[-1]:
            raise InputError(f"{self.name} needs two or more points, from left to right.")
        low, high = self._reach()
        if np.isfinite([low, high]).any():
            out.row(f"{self.name}:domain", [(self.argument, 1)], low, high)

    def complete(self, out: Rewriter) -> None:
        if not any(self._as_convex(out, sign) for sign in (1, -1)):
            self._as_choice(out)

    def _reach(self) -> tuple[float, float]:
        left, right = (np.diff(self.x)[[0, -1]] > 0) & self.extends
        return -np.inf if left else self.x[0], np.inf if right else self.x[-1]

    def _result(self, out: Rewriter) -> int:
        if self.result is None:
            return out.variable(f"{self.name}:value", -np.inf, np.inf, cost=1.0)
        return self.result

    def _as_convex(self, out: Rewriter, sign: int) -> bool:
        """If `sign` times the function is convex and is minimised, stay above each of its lines."""
        widths, rises = np.diff(self.x), np.diff(sign * self.y)
        if rises[widths == 0].any():
            return False
        x, y = self.x[:-1][widths > 0], sign * self.y[:-1][widths > 0]
        slopes = rises[widths > 0] / widths[widths > 0]
        if (np.diff(slopes) < -ROUNDING * abs(slopes).max()).any():
            return False
        low, high = self._reach()
        low, high = max(low, -out.most(self.argument, -1)), min(high, out.most(self.argument))
        if (np.isinf(low) and slopes[0] > 0) or (np.isinf(high) and slopes[-1] < 0):
            least = -np.inf
        else:
            at = np.clip([low, *self.x, high], low, high)
            least = (y + slopes * (at[np.isfinite(at), None] - x)).max(axis=1).min()
            least += ROUNDING * abs(self.y).max()
        result = len(out.names) if self.result is None else self.result
        if len(slopes) > 1 and not out.pushed(result, sign, [self.argument], least):
            return False
        own = (self._result(out), sign)
        for k, (slope, rhs) in enumerate(zip(slopes, y - slopes * x, strict=True)):
            most = rhs if len(slopes) == 1 else np.inf
            out.row(f"{self.name}:line[{k}]", [own, (self.argument, -slope)], rhs, most)
        return True

    def _as_choice(self, out: Rewriter) -> None:
        """Choose one piece, and a share of the way along it."""
        x, y = self.x.astype(float), self.y.astype(float)
        for end, inner, sign, reach in zip((0, -1), (1, -2), (-1, 1), self._reach(), strict=True):
            if np.isinf(reach):
                far = sign * max(sign * x[end], out.limit(self.name, self.argument, sign))
                y[end] += (far - x[end]) * (y[end] - y[inner]) / (x[end] - x[inner])
                x[end] = far
        wide = np.diff(x) > 0
        pieces = [(k, k + 1) for k in np.flatnonzero(wide)]
        isolated = ~np.append(wide, False) & ~np.append(False, wide)
        pieces += [(k, k) for k in np.flatnonzero(isolated)]
        result, chosen = self._result(out), out.binaries(self.name, len(pieces))
        shares = [out.variable(f"{self.name}:share[{k}]", 0, 1) for k in range(len(pieces))]
        for k, (share, switch) in enumerate(zip(shares, chosen, strict=True)):
            out.row(f"{self.name}:piece[{k}]", [(share, 1), (switch, -1)], upper=0)
        out.row(f"{self.name}:one", [(switch, 1) for switch in chosen], 1, 1)
        for part, column, values in (("x", self.argument, x), ("y", result, y)):
            terms = [(column, 1.0)]
            for (start, stop), share, switch in zip(pieces, shares, chosen, strict=True):
                terms += [(switch, -values[start]), (share, values[start] - values[stop])]
            out.row(f"{self.name}:{part}", terms, 0, 0)


@dataclass(frozen=True)
class OrderedSet:
    """Of the `columns`, in their order, only `width` neighbours may differ from zero."""

    name: str
    columns: Sequence[int]
    width: int

    def relax(self, out: Rewriter) -> None:
        """All of it needs big-Ms."""

    def complete(self, out: Rewriter) -> None:
        if len(self.columns) <= self.width:
            return
        ends = [(-out.limit(self.name, j, -1), out.limit(self.name, j)) for j in self.columns]
        chosen = out.binaries(self.name, len(self.columns) - self.width + 1)
        out.row(f"{self.name}:one", [(switch, 1) for switch in chosen], 1, 1)
        for k, (column, (low, high)) in enumerate(zip(self.columns, ends, strict=True)):
            switches = chosen[max(k - self.width + 1, 0) : k + 1]
            _switched(out, f"{self.name}[{k}]", column, switches, low, high)


@dataclass(frozen=True)
class SemiContinuous:
    """A variable is zero, or between `lower` and `upper`."""

    name: str
    column: int
    lower: float
    upper: float

    @property
    def columns(self) -> list[int]:
        return [self.column]

    def relax(self, out: Rewriter) -> None:
        if out.random_bounds & {("lower", self.column), ("upper", self.column)}:
            raise InputError(
                f"{self.name} has a random bound. Make it a constraint, or use from_builder."
            )
        out.lower[self.column], out.upper[self.column] = min(self.lower, 0), max(self.upper, 0)

    def complete(self, out: Rewriter) -> None:
        if self.lower <= 0 <= self.upper:
            return
        low = max(self.lower, -out.limit(self.name, self.column, -1))
        high = min(self.upper, out.limit(self.name, self.column))
        name = out.names[self.column]
        _switched(out, name, self.column, out.binaries(name, 1), low, high)


def _switched(
    out: Rewriter, name: str, column: int, switches: list[int], low: float, high: float
) -> None:
    """The variable is zero unless a switch is on, and then from `low` to `high`."""
    out.row(f"{name}:least", [(column, 1), *((switch, -low) for switch in switches)], lower=0)
    out.row(f"{name}:most", [(column, 1), *((switch, -high) for switch in switches)], upper=0)
