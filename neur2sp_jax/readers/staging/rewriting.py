"""Adds to a linear model the variables and rows that stand for its logical terms."""

import contextlib
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import find_columns
from neur2sp_jax.problem.hessians import curved
from neur2sp_jax.problem.stage import AUXILIARY, Stage, with_auxiliary_rows, with_variables
from neur2sp_jax.readers.staging.linear_program import Program, Randomness
from neur2sp_jax.solvers import LinearModel
from neur2sp_jax.solvers.numerics.big_m import implied_bounds


class Term(Protocol):
    """A constraint or a cost that is not a linear row."""

    @property
    def columns(self) -> Sequence[int]:
        """The variables that it reads or sets."""

    def relax(self, out: "Rewriter") -> None:
        """Write what needs no big-M. This comes first, since it may bound other terms."""

    def complete(self, out: "Rewriter") -> None:
        """Write the rest. It asks for all of its bounds before it writes anything."""


class _Unbounded(InputError):
    """A big-M needs a bound that is not known, or not yet."""


class _AddedRow(NamedTuple):
    name: str
    terms: list[tuple[int, float]]
    lower: float
    upper: float
    own: bool


def linearised(
    program: Program,
    terms: Sequence[Term],
    first: Collection[int] = (),
    random: Sequence[Randomness] = (),
) -> Program:
    """The program with `terms` as rows. Its own variables and rows keep their places.

    Args:
        first: The first-stage columns.
        random: The entries that scenarios will replace, on which nothing may therefore rest.
    """
    if not terms:
        return program
    out = Rewriter(program, terms, first, random)
    for term in terms:
        term.relax(out)
    while terms:  # One term's result may be what bounds another.
        waiting, errors = [], []
        out.implied.clear()
        for term in terms:
            try:
                out.complete(term)
            except _Unbounded as error:
                waiting.append(term)
                errors.append(error)
        if len(waiting) == len(terms):
            raise InputError(str(errors[0]))
        terms = waiting
    return replace(program, full=out.stage())


def named_columns(wanted: Sequence[str], names: Sequence[str]) -> set[int]:
    """The columns that `wanted` stands for. Whoever splits the stages reports a wrong name."""
    with contextlib.suppress(InputError):
        return set(find_columns(wanted, names))
    found: set[int] = set()
    for name in wanted:
        with contextlib.suppress(InputError):
            found.update(find_columns([name], names))
    return found


class Rewriter:
    """A growing model, and what is known of its variables.

    Attributes:
        random_bounds: The bounds that scenarios replace, as `(side, column)`.
        implied: The bounds that the rows imply. Clear it to let newer rows count.
    """

    def __init__(
        self,
        program: Program,
        terms: Sequence[Term],
        first: Collection[int],
        random: Sequence[Randomness],
    ) -> None:
        self._full = full = program.full
        self._sign, self._first = -1 if program.maximize else 1, set(first)
        self._by_column = full.matrix.tocsc()
        self._uses = Counter(column for term in terms for column in term.columns)
        self._random_rows = sorted({entry.row for entry in random if entry.row >= 0})
        self.random_bounds = {(e.kind, e.column) for e in random if e.kind in ("lower", "upper")}
        opened = [entry.row for entry in random if entry.kind in ("row_lower", "row_upper")]
        self._unsure = {entry.column for entry in random} | set(full.matrix[opened].indices)
        self._unsure |= {entry.partner for entry in random}
        self._unsure |= set(np.flatnonzero(curved(full.hessian, full.size)).tolist())
        self.names, self._costs = list(full.names), list[float]()
        self.lower, self.upper = full.lower.tolist(), full.upper.tolist()
        self._integer = full.integer.tolist()
        self._rows: list[_AddedRow] = []
        self._epigraphs: list[int] = []
        self._limited: list[int] = []
        self.implied: dict[tuple[bool, bool], tuple[Array, Array]] = {}
        self._early = self._borrowed = False

    def complete(self, term: Term) -> None:
        """Write the rest of a term. A first-stage one prefers the bounds of its own stage."""
        size = len(self.names)
        self._early, self._borrowed = self._first.issuperset(term.columns), False
        try:
            term.complete(self)
        except _Unbounded:
            if not self._early:
                raise
            self._early, self._borrowed = False, True
            term.complete(self)
        if self._early:
            self._first.update(range(size, len(self.names)))

    def variable(self, name: str, lower: float, upper: float, cost: float = 0.0) -> int:
        """Add a continuous auxiliary variable, and give its column."""
        self.names.append(AUXILIARY + name)
        self._costs.append(cost)
        self.lower.append(lower)
        self.upper.append(upper)
        self._integer.append(False)
        return len(self.names) - 1

    def binaries(self, name: str, count: int) -> list[int]:
        """Add binary auxiliary variables."""
        columns = [self.variable(f"{name}:on[{k}]", 0, 1) for k in range(count)]
        self.make_binary(columns)
        return columns

    def make_binary(self, columns: Iterable[int]) -> None:
        """Hold these variables to 0 and 1."""
        for column in columns:
            self.lower[column] = max(self.lower[column], 0.0)
            self.upper[column] = min(self.upper[column], 1.0)
            self._integer[column] = True

    def row(
        self,
        name: str,
        terms: Iterable[tuple[int, float]],
        lower: float = -np.inf,
        upper: float = np.inf,
        *,
        own: bool = False,
    ) -> None:
        """Add a row. If it is the user's `own` constraint, it keeps its name and has a price.

        A first-stage row with a big-M from the second stage may have to be held there, in each
        scenario. It is no constraint of the recourse, so it counts as auxiliary.
        """
        label = name if own else AUXILIARY + name
        self._rows.append(_AddedRow(label, list(terms), lower, upper, own and not self._borrowed))

    def most(self, column: int, scale: float = 1.0, *, elastic: bool = False) -> float:
        """The most that `scale` times a variable can be: by its bound, or else by the rows.

        If the recourse is `elastic`, the user's second-stage constraints do not count.
        """
        if not scale:
            return 0.0
        side = "upper" if scale > 0 else "lower"
        bound = getattr(self, side)[column]
        if np.isinf(bound) or (side, column) in self.random_bounds:
            if (key := (self._early, elastic)) not in self.implied:
                self.implied[key] = implied_bounds(self._certain(elastic))
            bound = self.implied[key][int(scale > 0)][column]
        return float(scale * bound)

    def limit(self, name: str, column: int, scale: float = 1.0) -> float:
        """`most`, for a big-M of the term `name`."""
        if np.isinf(most := self.most(column, scale)):
            raise _Unbounded(
                f"{name} needs a big-M, but {self.names[column]} has no fixed "
                f"{'upper' if scale > 0 else 'lower'} bound. Give it one, as tight as you can."
            )
        if not self._early and np.isinf(self.most(column, scale, elastic=True)):
            self._limited.append(column)
        return most

    def pushed(self, result: int, sign: int, inputs: Iterable[int], least: float) -> bool:
        """Whether every optimum makes `sign * result` as small as one term lets it be.

        That term is a function of `inputs`, and `sign` times it is never below `least`. If so, the
        term writes its epigraph alone, and that is recorded for a first-stage result.
        """
        if result >= self._full.size:  # A cost of the term's own.
            return self._sign * sign > 0
        full, entries = self._full, self._by_column[:, [result]]
        rising = sign * entries.data > 0
        rhs = np.where(rising, full.row_lower[entries.indices], full.row_upper[entries.indices])
        floor = self.lower[result] if sign > 0 else -self.upper[result]
        pushed = bool(
            self._sign * sign * full.cost[result] > 0
            and np.isinf(rhs).all()
            and floor <= least
            and self._uses[result] == 1
            and not (self._integer[result] or result in self._unsure)
            and (result not in self._first or self._first.issuperset(inputs))
        )
        if pushed and result in self._first:
            self._epigraphs.append(result)
        return pushed

    def stage(self) -> Stage:
        """The model so far."""
        size, rows = self._full.size, self._rows
        places = [(r, c, v) for r, row in enumerate(rows) for c, v in row.terms]
        *where, values = np.array(places, float).reshape(-1, 3).T
        matrix = sp.csr_array((values, np.array(where, int)), (len(rows), len(self.names)))
        stage = with_variables(self._full, self.names[size:], self._costs, 0.0, 0.0)
        limits = [row.lower for row in rows], [row.upper for row in rows]
        stage = with_auxiliary_rows(stage, [row.name for row in rows], matrix, *limits)
        own = {stage.row_names[k] for k, row in enumerate(rows, self._full.rows) if row.own}
        record = replace(
            stage.auxiliary,
            variables=stage.auxiliary.variables.union(stage.names[size:]),
            rows=stage.auxiliary.rows - own,
            epigraphs=frozenset(stage.names[column] for column in self._epigraphs),
            limited=frozenset(stage.names[column] for column in self._limited),
        )
        return replace(
            stage, lower=self.lower, upper=self.upper, integer=self._integer, auxiliary=record
        )

    def _certain(self, elastic: bool) -> LinearModel:
        """The rows and bounds that hold in every scenario, or those of the first stage."""
        stage = self.stage()
        bounds = {"lower": stage.lower.copy(), "upper": stage.upper.copy()}
        for side, column in self.random_bounds:
            bounds[side][column] = np.inf if side == "upper" else -np.inf
        model = LinearModel.of_stage(stage, stage.cost).relaxed()
        model = replace(model, lower=bounds["lower"], upper=bounds["upper"])
        late = abs(stage.matrix) @ ~np.isin(np.arange(stage.size), list(self._first)) > 0
        kept = np.flatnonzero(~(late & (self._early | (elastic & stage.own_rows))))
        return model.keeping_rows(np.setdiff1d(kept, self._random_rows))
