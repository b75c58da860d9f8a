"""The variables and rows of one stage."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, as_floats, as_sparse, as_vector, entry_rows
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.tolerances import ARITHMETIC
from neur2sp_jax.problem.hessians import as_hessian

INFINITY = 1e20
"""Bounds at least this large are infinite, as they are to the solvers."""

AUXILIARY = "~aux:"
"""Starts the name of a variable or row that a reformulation added, and that results leave out.

A row's name goes on with that of the user's constraint, if any, a colon, and its own part."""


@dataclass(frozen=True, eq=False, init=False)
class Stage:
    """Variables `v` with `cost @ v`, `row_lower <= matrix @ v <= row_upper` and bounds.

    `matrix` is dense or sparse. A scalar stands for every entry of a vector. Variables are
    continuous and non-negative unless `integer` and `lower` say otherwise.

    A `hessian` adds the cost `v @ hessian @ v / 2`, which must be convex if it is minimised and
    concave if it is maximised. It is a matrix, dense or sparse, or the vector on its diagonal.
    """

    cost: Array
    matrix: Sparse
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    integer: Array
    names: tuple[str, ...]
    row_names: tuple[str, ...]
    hessian: Sparse | None

    def __init__(
        self,
        cost: Any,
        matrix: Any = None,
        *,
        row_lower: Any = -np.inf,
        row_upper: Any = np.inf,
        lower: Any = 0.0,
        upper: Any = np.inf,
        integer: Any = False,
        names: Sequence[str] = (),
        row_names: Sequence[str] = (),
        hessian: Any = None,
    ) -> None:
        costs = as_floats(cost, "cost")
        if costs.ndim != 1 or costs.size == 0:
            raise InputError(f"cost has shape {costs.shape}; expected one value per variable.")
        size = costs.size
        rows = as_sparse(sp.csr_array((0, size)) if matrix is None else matrix, size, "matrix")
        flags = as_vector(integer, size, "integer")
        if not np.isin(flags, (0, 1)).all():
            raise InputError("integer must be True or False for each variable, not their indices.")
        fields = {
            "cost": costs,
            "matrix": rows,
            "row_lower": _bounds(row_lower, rows.shape[0], "row_lower"),
            "row_upper": _bounds(row_upper, rows.shape[0], "row_upper"),
            "lower": _bounds(lower, size, "lower"),
            "upper": _bounds(upper, size, "upper"),
            "integer": flags.astype(bool),
            "names": _names(names, size, "names"),
            "row_names": _names(row_names, rows.shape[0], "row_names"),
            "hessian": as_hessian(hessian, size),
        }
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self.cost)

    @property
    def rows(self) -> int:
        """The number of rows."""
        return len(self.row_lower)

    @property
    def convex_hessian(self) -> Sparse | None:
        """The Hessian in minimising form, for a stage that a problem has accepted."""
        return (
            -self.hessian if self.hessian is not None and self.hessian.trace() < 0 else self.hessian
        )

    @property
    def binary(self) -> Array:
        """Which variables take only the values 0 and 1."""
        return self.integer & (self.lower > -1) & (self.upper < 2)

    @property
    def own(self) -> Array:
        """Which variables are the user's own, and not helpers."""
        return self._own

    @cached_property
    def _own(self) -> Array:
        helpers = [name.startswith(AUXILIARY) for name in self.names]
        return ~np.array(helpers or [False] * self.size)

    @property
    def own_names(self) -> tuple[str, ...]:
        """The names of the user's own variables."""
        return tuple(itertools.compress(self.names, self.own))

    def feasible(self, points: Array, tolerance: float = 1e-6) -> Array:
        """Which rows of `points`, shape `(N, size)`, meet the bounds, rows and integrality."""
        return np.hstack(self._violations(points, tolerance)).sum(axis=1) == 0

    def violation(self, point: Array, tolerance: float = 1e-6) -> str | None:
        """The first requirement that `point` breaks, in words, or `None`."""
        outside, fractional, rows = (part[0] for part in self._violations(point[None], tolerance))
        if outside.any():
            i = outside.argmax()
            return f"{self.names[i]} = {point[i]:g} is outside [{self.lower[i]}, {self.upper[i]}]"
        if fractional.any():
            i = fractional.argmax()
            return f"{self.names[i]} = {point[i]:g} must be an integer"
        if rows.any():
            i = rows.argmax()
            return (
                f"row {self.row_names[i]} has the value {(self.matrix @ point)[i]:g}, "
                f"outside [{self.row_lower[i]}, {self.row_upper[i]}]"
            )
        return None

    def snapped(self, points: Array) -> Array:
        """Solver output with its integers rounded and its bounds met exactly."""
        inside = np.clip(points, self.lower, self.upper)
        return np.where(self.integer, np.round(inside), inside) + 0.0

    @cached_property
    def _units(self) -> tuple[Array, Array]:
        """For each variable and each row, the size against which a value near zero is judged.

        A variable's is 1, or less if all its bounds and rows say that it is smaller. It is never
        more, because a huge bound is often only a stand-in for none. A row's is 1, brought within
        the sizes of its terms, so that multiplying a row by any number changes no verdict by more
        than those terms differ.
        """

        def extent(low: Array, high: Array) -> Array:
            return np.nan_to_num(abs(np.stack([low, high])), posinf=0.0).max(0)

        rows, columns, entries = entry_rows(self.matrix), self.matrix.indices, abs(self.matrix.data)
        sizes = extent(self.lower, self.upper)
        np.maximum.at(sizes, columns, extent(self.row_lower, self.row_upper)[rows] / entries)
        units = np.where(self.integer | (sizes == 0), 1.0, np.minimum(sizes, 1.0))
        least, most = np.full(self.rows, np.inf), np.zeros(self.rows)
        np.minimum.at(least, rows, entries * units[columns])
        np.maximum.at(most, rows, entries * units[columns])
        return units, np.minimum(np.maximum(least, 1.0), most)

    def _violations(self, points: Array, tolerance: float) -> tuple[Array, Array, Array]:
        def outside(value: Array, low: Array, high: Array, scale: Array) -> Array:
            return np.maximum(low - value, value - high) > tolerance * scale

        units, row_units = self._units
        fractional = self.integer & (abs(points - np.round(points)) > 10 * tolerance)
        # An integer is exact, so a big-M on it must not widen its row's tolerance.
        exact = np.where(self.integer & ~fractional, np.round(points), points)
        sizes = abs(points) * np.where(self.integer, ARITHMETIC / max(tolerance, ARITHMETIC), 1.0)
        activity, terms = (self.matrix @ exact.T).T, (abs(self.matrix) @ sizes.T).T
        return (
            outside(points, self.lower, self.upper, np.maximum(abs(points), units)),
            fractional,
            outside(activity, self.row_lower, self.row_upper, np.maximum(terms, row_units)),
        )


def _bounds(value: Any, size: int, what: str) -> Array:
    given = as_vector(value, size, what, allow_infinite=True)
    bounds = np.where(abs(given) >= INFINITY, np.copysign(np.inf, given), given)
    wrong = np.inf if what.endswith("lower") else -np.inf
    if (bounds == wrong).any():
        raise InputError(f"{what} is {wrong} at index {(bounds == wrong).argmax()}. Flip its sign.")
    return as_floats(bounds, what, allow_infinite=True)


def _names(names: Sequence[str], size: int, what: str) -> tuple[str, ...]:
    result = tuple(map(str, names))
    if result and len(result) != size:
        raise InputError(f"{what} has {len(result)} entries; expected {size}.")
    if len(set(result)) < len(result):
        repeated = Counter(result).most_common(1)[0][0]
        raise InputError(f"{what} has {repeated!r} more than once. Make each name different.")
    return result
