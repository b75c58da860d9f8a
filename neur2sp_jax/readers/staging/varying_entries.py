"""Lines up the models of several scenarios, and finds the entries that differ.

Variables are matched by name. Rows are matched by name and content, since automatic names shift
when a scenario leaves a row out. Any pairing of rows reproduces every model exactly; a good one
only keeps the entries that differ few.
"""

from collections import defaultdict, deque
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, entry_rows
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import distinct
from neur2sp_jax.problem.stage import Auxiliary, Stage, with_auxiliary_rows, with_variables
from neur2sp_jax.readers.staging.entries import KINDS, EntryIndex, same
from neur2sp_jax.readers.staging.linear_program import NonlinearRecourse, Program, Randomness


class Mismatch(InputError):
    """A scenario's model differs from the others in a way that the problem cannot hold."""


class _RowKey(NamedTuple):
    """What identifies a row. `variables` and `numbers` are checksums.

    Its `origin` is a `constraint` or a `bound` of the user's, or else a `term`'s reformulation.
    That of a cone's row is its name, so that it is paired with no other.
    """

    name: str
    origin: str
    finite: tuple[bool, bool]
    variables: int
    numbers: tuple[float, float, float]


_MATCHES = [
    attrgetter("origin", "finite", *fields)
    for fields in (
        ("name", "variables", "numbers"),
        ("variables", "numbers"),
        ("name", "variables"),
        ("variables",),
        ("name",),
    )
]
"""Ways in which two rows may be the same row, from the surest down."""


@dataclass(frozen=True, eq=False)
class Layout:
    """Every variable, row and matrix entry that any of the models has.

    Attributes:
        loose: The bounds, as `(variable, side)`, that are held as rows. A bound that is only
            sometimes infinite is then a row that is only sometimes there.
        places, pairs: As for `EntryIndex`, and sorted.
        auxiliary: All that the models record. For the rows, which are renamed, see `rows`.
    """

    columns: dict[str, int]
    integer: Array
    maximize: bool
    loose: tuple[tuple[str, str], ...]
    rows: tuple[_RowKey, ...]
    places: Array
    pairs: Array
    auxiliary: Auxiliary

    @classmethod
    def of(cls, programs: Sequence[Program], unbounded: Collection[str] = ()) -> "Layout":
        """The layout of `programs`. Bounds of `unbounded` variables become rows if they differ."""
        integer: dict[str, bool] = {}
        for program in programs:
            integer |= zip(program.full.names, program.full.integer.tolist(), strict=True)
        columns = {name: column for column, name in enumerate(integer)}
        flags, places = np.array(list(integer.values())), np.zeros(0, np.int64)
        records = (vars(program.full.auxiliary).values() for program in programs)
        auxiliary = Auxiliary(*map(frozenset.union, *records))
        layout = cls(columns, flags, programs[0].maximize, (), (), places, places, auxiliary)
        layout = replace(layout, loose=layout._loose_bounds(programs, unbounded))
        while True:  # A new row can change how an earlier model's rows are paired.
            known = len(layout.rows)
            for program in programs:
                layout = layout._grown(program)
            if len(layout.rows) == known:
                return layout

    @cached_property
    def index(self) -> EntryIndex:
        """That of its vectors. Each row has a different name there."""
        row_names = distinct([row.name for row in self.rows])
        return EntryIndex(list(self.columns), row_names, self.places, self.pairs)

    def name(self, position: int) -> str:
        """What a message calls an entry. One in a cone goes by the user's constraint."""
        entry = self.index.entry(position)
        for cone in self.auxiliary.cones if entry.row >= 0 else ():
            if self.index.row_names[entry.row] in cone.rows:
                return cone.name or "cone"
        return entry.name

    def vector(self, program: Program) -> Array:
        """The model's entries. The bounds and row limits of whatever it lacks are NaN."""
        full, columns, described = self._described(program)
        rows, names, parts = self._paired(described), self.index.names, self.index.parts
        if (rows < 0).any():
            raise Mismatch(f"The constraint {described[rows.argmin()].name} is new.")
        places = self._places(full, rows, columns)
        found = np.searchsorted(self.places, places)
        if (new := np.append(self.places, -1)[found] != places).any():
            row, column = divmod(int(places[new.argmax()]), len(self.columns))
            raise Mismatch(f"{names[column]} is new in {self.index.row_names[row]}.")
        vector = np.zeros(parts["constant"].stop)
        vector[parts["lower"].start : parts["row_upper"].stop] = np.nan
        for kind in KINDS[:5]:
            vector[parts[kind]][rows if "row" in kind else columns] = getattr(full, kind)
        vector[parts["coefficient"]][found] = full.matrix.data
        if full.hessian is not None:
            pairs = self._pairs(full, columns)
            if len(unknown := np.setdiff1d(pairs, self.pairs)):
                one, other = (names[k] for k in divmod(unknown[0], len(self.columns)))
                raise Mismatch(f"The quadratic cost on {one} times {other} is new.")
            vector[parts["hessian"]][np.searchsorted(self.pairs, pairs)] = full.hessian.data
        vector[-1] = program.constant
        return vector

    def _columns_of(self, program: Program) -> Array:
        full = program.full
        columns = np.array([self.columns.get(name, -1) for name in full.names])
        if (columns < 0).any():
            raise Mismatch(f"The variable {full.names[columns.argmin()]} is new.")
        if (changed := self.integer[columns] != full.integer).any():
            raise Mismatch(
                f"The variable {full.names[changed.argmax()]} is an integer in some scenarios "
                "only. Give each variable a name of its own and one type."
            )
        if program.maximize != self.maximize:
            raise Mismatch("Some scenarios minimise and others maximise. Give all one sense.")
        for row in program.products:
            raise NonlinearRecourse.of(row.name)
        for cone in sorted(self.auxiliary.cones ^ full.auxiliary.cones):
            raise Mismatch(
                f"The nonlinear constraint {cone.name or 'on the first stage'} is missing, or has "
                "another form, in some scenarios. Let only its numbers change."
            )
        return columns

    def _loose_bounds(
        self, programs: Sequence[Program], unbounded: Collection[str]
    ) -> tuple[tuple[str, str], ...]:
        names = list(self.columns)
        least, most = np.full((2, len(names)), np.inf), np.full((2, len(names)), -np.inf)
        for program in programs:
            columns, bounds = self._columns_of(program), (program.full.lower, program.full.upper)
            least[:, columns] = np.minimum(least[:, columns], bounds)
            most[:, columns] = np.maximum(most[:, columns], bounds)
        chosen = np.array([name in unbounded for name in names])
        loose = (least != most) & (np.isinf(least) | np.isinf(most) | chosen)
        return tuple((names[column], KINDS[1 + side]) for side, column in np.argwhere(loose))

    def _with_bound_rows(self, full: Stage) -> Stage:
        """The model with its loose bounds as rows."""
        own = {name: column for column, name in enumerate(full.names)}
        bounds = {"lower": full.lower.copy(), "upper": full.upper.copy()}
        held = [(own[name], side) for name, side in self.loose if name in own]
        held = [(column, side) for column, side in held if np.isfinite(bounds[side][column])]
        rhs = {"lower": np.full(len(held), -np.inf), "upper": np.full(len(held), np.inf)}
        for row, (column, side) in enumerate(held):
            rhs[side][row], bounds[side][column] = bounds[side][column], rhs[side][row]
        picked = sp.eye_array(full.size, format="csr")[[column for column, _ in held]]
        names = [f"{full.names[column]}:{side}" for column, side in held]
        freed = replace(full, lower=bounds["lower"], upper=bounds["upper"])
        return with_auxiliary_rows(freed, names, picked, rhs["lower"], rhs["upper"])

    def _described(self, program: Program) -> tuple[Stage, Array, list[_RowKey]]:
        """The model with its loose bounds as rows, its variables' columns, and its rows' keys."""
        full, columns = program.full, self._columns_of(program)
        origins = ["constraint" if own else "term" for own in full.own_rows.tolist()]
        for row in full.cones.rows if full.cones else ():
            origins[row] = full.row_names[row]
        full = self._with_bound_rows(full) if self.loose else full
        origins += ["bound"] * (full.rows - len(origins))
        keys = np.random.default_rng(0).integers(1, 2**32, len(self.columns))[columns]
        variables = ((full.matrix != 0).astype(np.int64) @ keys).tolist()
        low, high = full.row_lower, full.row_upper
        finite = zip(np.isfinite(low).tolist(), np.isfinite(high).tolist(), strict=True)
        numbers = zip((full.matrix @ keys).tolist(), low.tolist(), high.tolist(), strict=True)
        described = map(_RowKey, full.row_names, origins, finite, variables, numbers)
        return full, columns, list(described)

    def _paired(self, rows: list[_RowKey]) -> Array:
        """The known row that each of `rows` is, or -1."""
        if [row[:4] for row in rows] == [row[:4] for row in self.rows]:
            return np.arange(len(rows))
        paired = np.full(len(rows), -1)
        for key in _MATCHES:
            if (paired >= 0).all():
                break
            free = defaultdict[object, deque[int]](deque)
            for known in np.setdiff1d(np.arange(len(self.rows)), paired).tolist():
                free[key(self.rows[known])].append(known)
            for row in np.flatnonzero(paired < 0).tolist():
                if candidates := free.get(key(rows[row])):
                    paired[row] = candidates.popleft()
        return paired

    def _places(self, full: Stage, rows: Array, columns: Array) -> Array:
        return rows[entry_rows(full.matrix)] * len(self.columns) + columns[full.matrix.indices]

    def _pairs(self, full: Stage, columns: Array) -> Array:
        """Each stored entry of the Hessian, as its place in the upper triangle."""
        if full.hessian is None:
            return self.pairs[:0]
        ends = columns[entry_rows(full.hessian)], columns[full.hessian.indices]
        return np.minimum(*ends) * len(self.columns) + np.maximum(*ends)

    def _grown(self, program: Program) -> "Layout":
        full, columns, described = self._described(program)
        rows = self._paired(described)
        new = np.flatnonzero(rows < 0)
        rows[new] = len(self.rows) + np.arange(len(new))
        places = np.union1d(self.places, self._places(full, rows, columns))
        pairs = np.union1d(self.pairs, self._pairs(full, columns))
        keys = (*self.rows, *(described[row] for row in new))
        return replace(self, rows=keys, places=places, pairs=pairs)


@dataclass(frozen=True, eq=False)
class VaryingEntries:
    """What several models share, and where they differ.

    Attributes:
        usual: A model's vector. It also fills in the bounds and row limits that a model lacks, with
            values at which the missing variable or row has no effect.
        positions: The entries that differ.
    """

    layout: Layout
    usual: Array
    positions: Array

    @classmethod
    def of(cls, programs: Sequence[Program], unbounded: Collection[str] = ()) -> "VaryingEntries":
        """Compare `programs`. `unbounded` is as for `Layout.of`."""
        layout = Layout.of(programs, unbounded)
        least = most = layout.vector(programs[0])
        lacking = np.zeros(len(least), bool)
        for vector in map(layout.vector, programs):
            least, most = np.fmin(least, vector), np.fmax(most, vector)
            lacking |= np.isnan(vector)
        differ = ~same(least, most)
        usual = np.where(differ, 0.0, least)
        lower, upper = layout.index.parts["lower"], layout.index.parts["upper"]
        usual[lower] = np.where(differ[lower], np.minimum(usual[upper], 0), usual[lower])
        usual[upper] = np.where(differ[upper], np.maximum(usual[lower], 0), usual[upper])
        for kind, sign in (("row_lower", 1), ("row_upper", -1)):
            part = layout.index.parts[
                kind
            ]  # A missing row is empty, so its limits must admit zero.
            differ[part] |= lacking[part] & (sign * usual[part] > 0)
            usual[part][differ[part]] = 0.0
        return cls(layout, usual, np.flatnonzero(differ))

    @cached_property
    def targets(self) -> list[Randomness]:
        """Each differing entry."""
        return [self.layout.index.entry(position) for position in self.positions]

    def values(self, program: Program) -> Array:
        """The differing entries of a model. Raises `Mismatch` if it differs in any other way."""
        vector = self.layout.vector(program)
        for kind, sign in (("row_lower", 1), ("row_upper", -1)):
            part = self.layout.index.parts[kind]
            vector[part][np.isnan(vector[part]) & (sign * self.usual[part] > 0)] = 0.0
        vector = np.where(np.isnan(vector), self.usual, vector)
        wrong = ~same(vector, self.usual)
        wrong[self.positions] = np.isinf(vector[self.positions])
        if wrong.any():
            name = self.layout.name(position := int(wrong.argmax()))
            raise Mismatch(f"The entry {name} is unexpectedly {vector[position]:g}.")
        return vector[self.positions]

    def name(self, entry: int) -> str:
        """What a message calls one of the differing entries."""
        return self.layout.name(self.positions[entry])

    def first_stage_limits(self, first: Collection[int]) -> list[int]:
        """The differing entries of the user's rows and bounds that have only variables `first`."""
        late = np.ones(len(self.layout.columns), bool)
        late[list(first)] = False
        rows, columns = np.divmod(self.layout.places, len(late))
        late_rows = set(rows[late[columns]].tolist())
        late_rows |= {k for k, row in enumerate(self.layout.rows) if row.origin == "term"}
        bounds = {(kind, column) for kind in ("lower", "upper") for column in first}
        return [
            number
            for number, entry in enumerate(self.targets)
            if (entry.kind, entry.column) in bounds
            or (entry.row >= 0 and entry.row not in late_rows)
        ]

    def program(self, name: str) -> tuple[Program, list[Randomness]]:
        """The usual model, and its entries that differ."""
        layout, targets = self.layout, self.targets
        origins = zip(layout.index.row_names, (row.origin for row in layout.rows), strict=True)
        added = frozenset(label for label, origin in origins if origin != "constraint")
        full = layout.index.stage(self.usual, layout.integer, replace(layout.auxiliary, rows=added))
        if (
            targets[-1].kind == "constant"
        ):  # The cost of a variable that is fixed at one carries it.
            targets = [*targets[:-1], replace(targets[-1], kind="cost", column=full.size)]
            full = with_variables(full, ["objective_constant"], 0.0, 1.0, 1.0)
        return Program(full, layout.maximize, float(self.usual[-1]), name), targets
