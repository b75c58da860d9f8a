"""The variables and rows of one stage."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, as_floats, as_sparse, as_vector, entry_rows
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import distinct
from neur2sp_jax._base.tolerances import ARITHMETIC, INFINITE
from neur2sp_jax.problem.cones import Cone, Cones
from neur2sp_jax.problem.hessians import among, as_hessian, padded

AUXILIARY = "~aux:"
"""Starts the name of an auxiliary variable or row, so that a reader can tell it from the user's.

A row's name goes on with that of the user's constraint, if any, a colon, and its own part."""


@dataclass(frozen=True)
class Auxiliary:
    """What reformulations have added to a model, by name.

    Attributes:
        variables: Those that are not the user's. Results leave them out.
        rows: Those that define a term, a bound or a copy. They have no price and take no slack.
        epigraphs: First-stage results of convex terms, such as `y = |x|`, that are only held on
            one side of their term, because their cost presses them onto it.
        predicted: The variable that stands for a learned cost-to-go, and so for no true cost.
        copied: First-stage variables whose random cost is carried by a second-stage copy.
        limited: Variables whose big-M in a term rests on second-stage constraints.
        cones: The convex constraints that some of the `rows` stand for.
    """

    variables: frozenset[str] = frozenset()
    rows: frozenset[str] = frozenset()
    epigraphs: frozenset[str] = frozenset()
    predicted: frozenset[str] = frozenset()
    copied: frozenset[str] = frozenset()
    limited: frozenset[str] = frozenset()
    cones: frozenset[Cone] = frozenset()

    @classmethod
    def marked(cls, *names: Sequence[str]) -> "Auxiliary":
        """For the names of variables and of rows, where only `AUXILIARY` tells whose they are."""
        variables, rows = (frozenset(n for n in own if n.startswith(AUXILIARY)) for own in names)
        return cls(variables, rows)


NONE_ADDED = Auxiliary()


@dataclass(frozen=True, eq=False, init=False)
class Stage:
    """Variables `v` with `cost @ v`, `row_lower <= matrix @ v <= row_upper` and bounds.

    `matrix` is dense or sparse. A scalar stands for every entry of a vector. Variables are
    continuous and non-negative unless `integer` and `lower` say otherwise.

    A `hessian` adds the cost `v @ hessian @ v / 2`, which must be convex if it is minimised and
    concave if it is maximised. It is a matrix, dense or sparse, or the vector on its diagonal.
    `auxiliary` is for the readers, which record there what they add to the user's model.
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
    auxiliary: Auxiliary = field(repr=False)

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
        auxiliary: Auxiliary = NONE_ADDED,
    ) -> None:
        costs = as_floats(cost, "cost")
        if costs.ndim != 1 or costs.size == 0:
            raise InputError(f"cost has shape {costs.shape}; expected one value per variable.")
        size = costs.size
        rows = as_sparse(sp.csr_array((0, size)) if matrix is None else matrix, size, "matrix")
        flags = as_vector(integer, size, "integer")
        if not np.isin(flags, (0, 1)).all():
            raise InputError("integer must be True or False for each variable, not their indices.")
        vars(self).update(
            cost=costs,
            matrix=rows,
            row_lower=_bounds(row_lower, rows.shape[0], "row_lower"),
            row_upper=_bounds(row_upper, rows.shape[0], "row_upper"),
            lower=_bounds(lower, size, "lower"),
            upper=_bounds(upper, size, "upper"),
            integer=flags.astype(bool),
            names=_names(names, size, "names"),
            row_names=_names(row_names, rows.shape[0], "row_names"),
            hessian=as_hessian(hessian, size),
            auxiliary=auxiliary,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A stage that was pickled before `auxiliary` was recorded has only its names to go by."""
        auxiliary = state.get("auxiliary") or Auxiliary.marked(state["names"], state["row_names"])
        vars(self).update(state, auxiliary=auxiliary)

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
        hessian = self.hessian
        return -hessian if hessian is not None and hessian.trace() < 0 else hessian

    @property
    def binary(self) -> Array:
        """Which variables take only the values 0 and 1."""
        return self.integer & (self.lower > -1) & (self.upper < 2)

    @cached_property
    def own(self) -> Array:
        """Which variables are the user's own, and not auxiliary."""
        return ~_among(self.names, self.auxiliary.variables, self.size)

    @property
    def predicted(self) -> Array:
        """Which variables stand for a learned cost-to-go."""
        return _among(self.names, self.auxiliary.predicted, self.size)

    @property
    def own_rows(self) -> Array:
        """Which rows are the user's own constraints, and not auxiliary."""
        return ~_among(self.row_names, self.auxiliary.rows, self.rows)

    @property
    def own_names(self) -> tuple[str, ...]:
        """The names of the user's own variables."""
        return tuple(itertools.compress(self.names, self.own))

    @cached_property
    def cones(self) -> Cones | None:
        """Its convex constraints that are not linear, if it has any."""
        return Cones.among(self.auxiliary.cones, self.row_names)

    def feasible(self, points: Array, tolerance: float = 1e-6) -> Array:
        """Which rows of `points`, shape `(N, size)`, meet every requirement of the stage."""
        broken = np.hstack([*self._violations(points, tolerance), self._broken_cones(points)])
        return np.logical_not(broken.any(axis=1))

    def violation(self, point: Array, tolerance: float = 1e-6) -> str | None:
        """The first requirement that `point` breaks, in words, or `None`."""
        outside, fractional, rows = (part[0] for part in self._violations(point[None], tolerance))
        if outside.any():
            i = outside.argmax()
            return f"{self.names[i]} = {point[i]:g} is outside [{self.lower[i]}, {self.upper[i]}]"
        if fractional.any():
            i = fractional.argmax()
            return f"{self.names[i]} = {point[i]:g} must be an integer"
        if self.cones and (broken := self._broken_cones(point[None])[0]).any():
            return f"the constraint {self.cones.members[broken.argmax()].name} does not hold"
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

    def attained(self, points: Array) -> Array:
        """Decisions `(..., size)` with each of the `auxiliary.epigraphs`, and each cone's `result`,
        equal to its term.

        That keeps a decision and its recourse feasible, and raises no cost.
        """
        for column, own in self._results:
            linear, offset = self._coordinates[0][own], self._coordinates[1][own]
            points, weights = np.array(points, float), linear[:, [column]].toarray()[:2, 0]
            values = (linear @ points.reshape(-1, self.size).T).T + offset
            wanted = (values[:, 2:] ** 2).sum(axis=1) ** (0.5 if weights[1] else 1.0)
            points[..., column] -= ((values[:, 0] - wanted) / weights[0]).reshape(points.shape[:-1])
        rows, columns, entries = self.epigraph_entries
        if not len(rows):
            return points
        moved = np.array(points, float).reshape(-1, self.size).T
        steps = np.full(moved.shape, np.inf)
        excess = self.matrix[rows] @ moved - self.row_lower[rows, None]
        np.minimum.at(steps, columns, excess / abs(entries[:, None]))
        moved[columns] -= np.sign(entries[:, None]) * steps[columns]
        return moved.T.reshape(np.shape(points))

    @cached_property
    def epigraph_entries(self) -> tuple[Array, Array, Array]:
        """The rows, columns and coefficients that bound the `auxiliary.epigraphs`."""
        rows, columns = entry_rows(self.matrix), self.matrix.indices
        held = _among(self.names, self.auxiliary.epigraphs, self.size)[columns]
        held &= (~self.own_rows & np.isinf(self.row_upper))[rows]
        return rows[held], columns[held], self.matrix.data[held]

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

    @cached_property
    def _results(self) -> list[tuple[int, Array]]:
        """The column of each cone's `result`, and which coordinates are that cone's."""
        if not (cones := self.cones):
            return []
        named = [(k, cone.result) for k, cone in enumerate(cones.members) if cone.result]
        return [(self.names.index(name), np.flatnonzero(cones.owners == k)) for k, name in named]

    @cached_property
    def _coordinates(self) -> tuple[Sparse, Array]:
        assert self.cones is not None
        return self.cones.coordinates(self.matrix, self.row_lower)

    def _broken_cones(self, points: Array) -> Array:
        """Cuts only approach a cone, so none is held to less than the usual tolerance."""
        return self.cones.broken(*self._coordinates, points) if self.cones else points[:, :0] > 0

    def _violations(self, points: Array, tolerance: float) -> tuple[Array, Array, Array]:
        """Masks of what each point breaks. A tolerance is worked out only where it is needed."""
        units, row_units = self._units
        outside = (points < self.lower) | (points > self.upper)
        if outside.any():
            excess = np.maximum(self.lower - points, points - self.upper)
            outside = excess > tolerance * np.maximum(abs(points), units)
        exact, rounded = points, np.round(points)
        if (fractional := self.integer & (points != rounded)).any():
            fractional &= abs(points - rounded) > 10 * tolerance
            exact = np.where(self.integer & ~fractional, rounded, points)
        activity = (self.matrix @ exact.T).T
        broken = (activity < self.row_lower) | (activity > self.row_upper)
        if len(rows := np.flatnonzero(broken.any(axis=0))):
            # An integer is exact, so a big-M on it must not widen its row's tolerance.
            weights = np.where(self.integer, ARITHMETIC / max(tolerance, ARITHMETIC), 1.0)
            terms, activity = abs(points) * weights @ abs(self.matrix[rows]).T, activity[:, rows]
            excess = np.maximum(self.row_lower[rows] - activity, activity - self.row_upper[rows])
            broken[:, rows] = excess > tolerance * np.maximum(terms, row_units[rows])
        return outside, fractional, broken


def stage_part(stage: Stage, rows: Array, columns: Array) -> Stage:
    """Some of a stage's rows and variables."""
    return replace(
        stage,
        matrix=stage.matrix[rows][:, columns],
        hessian=among(stage.hessian, columns),
        names=tuple(stage.names[column] for column in columns),
        row_names=tuple(stage.row_names[row] for row in rows),
        **{key: getattr(stage, key)[rows] for key in ("row_lower", "row_upper")},
        **{key: getattr(stage, key)[columns] for key in ("cost", "lower", "upper", "integer")},
    )


def rows_as_bounds(first: Stage) -> Stage:
    """PyPSA and cvxpy, for two, write bounds as rows. Sampling needs them as bounds."""
    lengths = np.diff(first.matrix.indptr)
    single, limited = lengths == 1, np.isfinite(first.row_lower) | np.isfinite(first.row_upper)
    single[first.cones.rows if first.cones else []] = False
    terms = first.matrix[single]
    ends = np.stack([first.row_lower[single], first.row_upper[single]]) / terms.data
    low, high = np.where(terms.data > 0, ends, ends[::-1]) + 0.0
    lower, upper = first.lower.copy(), first.upper.copy()
    np.maximum.at(lower, terms.indices, low)
    np.minimum.at(upper, terms.indices, high)
    if (lower > upper).any():  # Keep the rows, whose names tell the user what conflicts.
        return first
    kept = stage_part(first, np.flatnonzero(~single & limited), np.arange(first.size))
    return replace(kept, lower=lower, upper=upper)


def with_variables(
    stage: Stage, names: Sequence[str], cost: Any, lower: Any, upper: Any, matrix: Any = None
) -> Stage:
    """With more continuous variables, whose coefficients in the stage's rows are `matrix`."""
    count = len(names)
    columns = sp.csr_array((stage.rows, count)) if matrix is None else matrix
    return replace(
        stage,
        matrix=sp.hstack([stage.matrix, columns]),
        hessian=padded(stage.hessian, stage.size + count),
        names=continued(stage.names, names),
        cost=np.append(stage.cost, np.full(count, cost)),
        lower=np.append(stage.lower, np.full(count, lower)),
        upper=np.append(stage.upper, np.full(count, upper)),
        integer=np.append(stage.integer, np.zeros(count, bool)),
    )


def with_auxiliary_rows(
    stage: Stage, names: Sequence[str], matrix: Any, lower: Any, upper: Any
) -> Stage:
    """With the further rows `lower <= matrix @ v <= upper`, which are not the user's."""
    row_names = continued(stage.row_names, names)
    added = stage.auxiliary.rows.union(row_names[stage.rows :])
    return replace(
        stage,
        matrix=sp.vstack([stage.matrix, matrix]),
        row_lower=np.append(stage.row_lower, np.full(len(names), lower)),
        row_upper=np.append(stage.row_upper, np.full(len(names), upper)),
        row_names=row_names,
        auxiliary=replace(stage.auxiliary, rows=added),
    )


def continued(names: Sequence[str], more: Sequence[str]) -> tuple[str, ...]:
    """The `names` as they are, and then `more`, made different from them and from each other."""
    return (*names, *distinct([*names, *more])[len(names) :])


def _among(names: Sequence[str], chosen: frozenset[str], count: int) -> Array:
    return np.array([name in chosen for name in names], bool) if chosen else np.zeros(count, bool)


def _bounds(value: Any, size: int, what: str) -> Array:
    given = as_vector(value, size, what, allow_infinite=True)
    bounds = np.where(abs(given) >= INFINITE, np.copysign(np.inf, given), given)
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
