"""Splits one deterministic model into two stages. SMPS and gurobipy models both come this way."""

import copy
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, entry_rows
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import distinct, listed
from neur2sp_jax.problem import RandomEntry, Stage, TwoStageProblem
from neur2sp_jax.problem.cones import SEMIDEFINITE
from neur2sp_jax.problem.hessians import among, blocks
from neur2sp_jax.problem.stage import AUXILIARY, stage_part, with_auxiliary_rows, with_variables
from neur2sp_jax.solvers.model import QuadraticRow

COPY = ".copy"
"""Ends the name of the second-stage copy that carries a first-stage variable's random cost."""

_NO_RECOURSE = f"{AUXILIARY}no_recourse"

_Sites = set[tuple[str, int]]
"""Where a model is uncertain, as `_site` gives it."""


class NonlinearRecourse(InputError):
    """The second stage has a constraint that matrices cannot hold."""

    @classmethod
    def of(cls, name: str) -> "NonlinearRecourse":
        """For the constraint with this name."""
        return cls(
            f"The conic or quadratic constraint {name!r} has second-stage variables or random "
            "numbers. Only from_builder takes that: give it a function that builds each scenario."
        )


@dataclass(frozen=True)
class Randomness:
    """A random entry of the full model, by row and column index.

    `kind` is `row_lower`, `row_upper`, `cost`, `lower`, `upper`, `coefficient` or `hessian`. An
    entry of the Hessian has no row: it lies between `column` and its `partner`.
    """

    name: str
    kind: str
    row: int = -1
    column: int = -1
    scale: float = 1.0
    offset: float = 0.0
    partner: int = -1


@dataclass(frozen=True, eq=False)
class Program:
    """A full model: both stages' variables and rows as one `Stage`.

    Attributes:
        fixed_costs: The costs of variables whose fixed value the library has put in `constant`.
        fixed_terms: For each row, the variables whose fixed value it has put in the row's sides.
        products: The quadratic rows that are not known to be convex, which `full` lacks.
    """

    full: Stage
    maximize: bool
    constant: float
    name: str
    fixed_costs: Mapping[str, float] = field(default_factory=dict)
    fixed_terms: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    products: tuple[QuadraticRow, ...] = ()

    def require_convex_rows(self) -> None:
        """Refuse, for a model that is all first stage, what tangent cuts cannot meet."""
        for row in self.products:
            raise InputError(
                f"The quadratic constraint {row.name!r} is on the first stage, and is not in a "
                "convex form. Keep a sum of squares below a linear term, or below the product of "
                "two variables that cannot be negative, or use binary variables and linear rows."
            )
        if self.full.cones and any(cone.power == SEMIDEFINITE for cone in self.full.cones.members):
            raise InputError(
                "The first stage has a semidefinite constraint, which only a recourse may have. "
                "Use norms, squares, powers, exponentials or logarithms there."
            )

    def with_costs_of(self, variables: Collection[str]) -> "Program":
        """Move these variables' `fixed_costs` out of the constant, so that they can be changed."""
        if not self.fixed_costs:
            return self
        moved = {name: cost for name, cost in self.fixed_costs.items() if name in variables}
        costs = np.array([moved.get(name, 0.0) for name in self.full.names])
        return replace(
            self,
            full=replace(self.full, cost=self.full.cost + costs),
            constant=self.constant - float(costs[costs != 0] @ self.full.lower[costs != 0]),
            fixed_costs={k: cost for k, cost in self.fixed_costs.items() if k not in moved},
        )

    def deduplicated(self, other: "Program") -> tuple["Program", int]:
        """Itself with the parts of `other` that equal its own, and about the bytes of the rest."""
        full, size = copy.copy(self.full), 0
        for key in (part.name for part in fields(full)):
            own, theirs = getattr(full, key), getattr(other.full, key)
            if isinstance(own, np.ndarray):
                same, taken = np.array_equal(own, theirs), own.nbytes
            elif sp.issparse(own):
                alike = theirs is not None and own.shape == theirs.shape
                same, taken = alike and not (own != theirs).nnz, 16 * own.nnz
            else:  # Names, or nothing.
                count = len(own.variables) + len(own.rows) if key == "auxiliary" else len(own or ())
                same, taken = type(own) is type(theirs) and own == theirs, 64 * count
            vars(full)[key], size = (theirs, size) if same else (own, size + taken)
        return replace(self, full=full), size


def split_stages(
    program: Program,
    first_columns: Array,
    random: Sequence[Randomness],
    distribution: Any,
    settled: Collection[str] = (),
    **options: Any,
) -> TwoStageProblem:
    """Make the listed columns the first stage.

    A row is first-stage if it has only first-stage variables and nothing random. A first-stage
    variable with a random cost gets a second-stage copy that carries the cost, and so does
    one whose quadratic terms are paid later. Entries that depend only on the values `settled`,
    which follow from the known ones, do not count as random. `options` are further keywords of
    `TwoStageProblem`. With a `state`, all may be known and decided in the first stage.
    """
    full = program.full
    for row in program.products:
        if np.isin(row.columns, first_columns).all():
            replace(program, products=(row,)).require_convex_rows()
        raise NonlinearRecourse.of(row.name)
    uncertain = {_site(entry) for entry in random if entry.name not in settled}
    pattern, products = _pattern(full, random), _products(full, random)
    first = _with_auxiliaries(full, first_columns, pattern, products, uncertain)
    _require_fixed_epigraphs(full, pattern, uncertain)
    full, random = _with_cost_copies(full, first, uncertain, random)
    full, random = _with_hessian_copies(full, _paid_later(products, first, uncertain), random)
    if options.get("state") and len(first) == full.size and not uncertain:
        added = replace(full.auxiliary, variables=full.auxiliary.variables | {_NO_RECOURSE})
        full = replace(with_variables(full, [_NO_RECOURSE], 0.0, 0.0, 0.0), auxiliary=added)
    early = np.isin(np.arange(full.size), first)
    late_rows = _late_rows(full, _pattern(full, random), ~early, uncertain)
    rows = np.flatnonzero(late_rows)
    if full.cones and len(late := full.cones.rows[late_rows[full.cones.rows]]):
        named = listed(full.names[k] for k in np.unique(full.matrix[late].indices) if full.own[k])
        cone = full.cones.members[full.cones.owners[late_rows[full.cones.rows].argmax()]]
        raise NonlinearRecourse.of(cone.name or f"on {named}")
    if early.all() or not early.any():
        raise InputError(f"{program.name} needs at least one variable in each of two stages.")
    replace(program, full=full).require_convex_rows()
    return TwoStageProblem(
        stage_part(full, np.flatnonzero(~late_rows), first),
        stage_part(full, rows, np.flatnonzero(~early)),
        full.matrix[rows][:, first],
        [_entry(full, entry, early, _site(entry) in uncertain) for entry in random],
        distribution,
        maximize=program.maximize,
        constant=program.constant,
        name=program.name,
        **options,
    )


def first_part(full: Stage, first: Array) -> tuple[Array, Array]:
    """The rows and the columns, `first` or auxiliary, that one scenario's first stage has."""
    pattern = _pattern(full, ())
    columns = _with_auxiliaries(full, first, pattern, _products(full, ()), set())
    late = _late_rows(full, pattern, ~np.isin(np.arange(full.size), columns), set())
    return np.flatnonzero(~late), columns


def _pattern(full: Stage, random: Sequence[Randomness]) -> Sparse:
    """Ones where the matrix has an entry. One that scenarios set may be stored as a zero.

    A cone's first row also has the entries of its other rows, since they hold only together.
    """
    places = [(entry.row, entry.column) for entry in random if entry.kind == "coefficient"]
    if cones := full.cones:
        own = _ones(full.matrix, places)[cones.rows]
        heads = cones.rows[cones.starts][cones.owners[entry_rows(own)]]
        places += zip(heads.tolist(), own.indices.tolist(), strict=True)
    return _ones(full.matrix, places)


def _products(full: Stage, random: Sequence[Randomness]) -> Sparse:
    """`_pattern`, for the Hessian."""
    hessian = sp.csr_array((full.size, full.size)) if full.hessian is None else full.hessian
    pattern = _ones(hessian, [(e.column, e.partner) for e in random if e.kind == "hessian"])
    return (pattern + pattern.T).sign()


def _ones(matrix: Sparse, more: list[tuple[int, int]]) -> Sparse:
    places = np.hstack([np.array(more, int).reshape(-1, 2).T, [entry_rows(matrix), matrix.indices]])
    return sp.csr_array((np.ones(places.shape[1]), tuple(places)), matrix.shape)


def _late_rows(full: Stage, pattern: Sparse, late: Array, uncertain: _Sites) -> Array:
    """Which rows have one of the `late` variables, or anything uncertain, or a cone that does."""
    found = pattern @ late > 0
    found[[row for kind, row in uncertain if kind == "row"]] = True
    return full.cones.spread(found) if full.cones else found


def _with_auxiliaries(
    full: Stage, first: Array, pattern: Sparse, products: Sparse, uncertain: _Sites
) -> Array:
    """The `first` columns, and after them the auxiliary ones that the first stage alone decides.

    Those that share a row or a product go together. They wait for the scenario if they meet a
    second-stage variable, or anything uncertain.
    """
    if full.own.all():
        return first
    late = full.own.copy()
    late[first] = False
    pattern = sp.vstack([pattern, products + sp.eye_array(full.size)], format="csr")
    waiting = pattern.T @ _late_rows(full, pattern, late, uncertain) > 0
    waiting[[column for kind, column in uncertain if kind != "row"]] = True
    added = np.setdiff1d(np.flatnonzero(~full.own), first)
    own = pattern[:, added]
    group = blocks((own.T @ own).tocsr())
    return np.append(first, added[~np.isin(group, group[waiting[added]])])


def _require_fixed_epigraphs(full: Stage, pattern: Sparse, uncertain: _Sites) -> None:
    """To be above a term in every scenario is not to equal it in each."""
    defining = ~full.own_rows & np.isinf(full.row_upper)
    changing = [row for kind, row in uncertain if kind == "row" and defining[row]]
    touched = {full.names[column] for column in pattern[changing].indices}
    for name in sorted(full.auxiliary.epigraphs & touched):
        raise InputError(
            f"{name} is first-stage, but the term that defines it, or the sign of its cost, "
            "changes with the scenario. Move it to the second stage, or list the values in `known`."
        )


def _paid_later(products: Sparse, first: Array, uncertain: _Sites) -> list[int]:
    """The `first` columns whose quadratic terms belong to the recourse.

    Terms that share variables are convex only together. So all go to the second stage if one has
    a second-stage variable, or one of the columns whose terms are uncertain.
    """
    if not products.nnz:
        return []
    labels, late = blocks(products), np.ones(products.shape[0], bool)
    late[first] = False
    late[[column for kind, column in uncertain if kind == "hessian"]] = True
    return sorted(first[np.isin(labels[first], labels[late])].tolist())


def _site(entry: Randomness) -> tuple[str, int]:
    """The row, or else the variable's cost or bound, that an entry belongs to."""
    return ("row", entry.row) if entry.row >= 0 else (entry.kind, entry.column)


def _entry(full: Stage, entry: Randomness, early: Array, uncertain: bool) -> RandomEntry:
    kind: Any = entry.kind
    column = full.names[entry.column] if entry.column >= 0 else None
    if kind == "hessian":
        partner = full.names[entry.partner]
        return RandomEntry(entry.name, kind, partner, column, entry.scale, entry.offset)
    if kind == "coefficient":
        kind = "technology" if early[entry.column] else "recourse"
    elif column is not None and early[entry.column] and uncertain:
        raise InputError(
            f"The first-stage variable {column} has a random bound, but it is chosen before the "
            "scenario is known. Fix the bound, or move the variable to the second stage."
        )
    row = full.row_names[entry.row] if entry.row >= 0 else None
    return RandomEntry(entry.name, kind, row, column, entry.scale, entry.offset)


def _with_cost_copies(
    full: Stage, first: Array, uncertain: _Sites, random: Sequence[Randomness]
) -> tuple[Stage, Sequence[Randomness]]:
    copied = sorted(column for column in first.tolist() if ("cost", column) in uncertain)
    if not copied:
        return full, random
    widened = _with_copies(full, copied, [full.names[column] + COPY for column in copied])
    cost = np.append(full.cost, full.cost[copied])
    cost[copied] = 0.0
    moved = {column: full.size + place for place, column in enumerate(copied)}
    record = replace(widened.auxiliary, copied=frozenset(full.names[column] for column in copied))
    return replace(widened, cost=cost, auxiliary=record), [
        replace(e, column=moved.get(e.column, e.column)) if e.kind == "cost" else e for e in random
    ]


def _with_hessian_copies(
    full: Stage, copied: list[int], random: Sequence[Randomness]
) -> tuple[Stage, Sequence[Randomness]]:
    if not copied:
        return full, random
    widened = _with_copies(full, copied, [f"{AUXILIARY}{full.names[j]}{COPY}" for j in copied])
    names = widened.names[full.size :]
    moved, copies = np.arange(widened.size), np.arange(full.size, widened.size)
    moved[copied], moved[copies] = copies, copied
    added = replace(widened.auxiliary, variables=full.auxiliary.variables.union(names))
    return replace(widened, hessian=among(widened.hessian, moved), auxiliary=added), [
        replace(e, column=int(moved[e.column]), partner=int(moved[e.partner]))
        if e.kind == "hessian"
        else e
        for e in random
    ]


def _with_copies(full: Stage, copied: list[int], names: list[str]) -> Stage:
    """With a costless variable that equals each of these columns."""
    pick = sp.eye_array(full.size, format="csr")[copied]
    ties = sp.hstack([-pick, sp.eye_array(len(copied))])
    return with_auxiliary_rows(with_variables(full, names, 0.0, -np.inf, np.inf), names, ties, 0, 0)


class ModelColumn(NamedTuple):
    """A variable. `None` is no bound."""

    name: str
    lower: float | None
    upper: float | None
    integer: bool


class ModelRow(NamedTuple):
    """`lower <= constant + sum(coefficients * variables) <= upper`; `None` is no limit."""

    name: str
    variables: Iterable[Any]
    coefficients: Iterable[float]
    constant: float
    lower: float | None = None
    upper: float | None = None


def assemble(
    variables: list[Any],
    describe: Callable[[Any], ModelColumn],
    objective: ModelRow,
    rows: list[ModelRow],
    key: Callable[[Any], Any] = id,
) -> Stage:
    """The model of a library that hands out one row at a time. `key` tells variables apart."""
    positions = {key(variable): position for position, variable in enumerate(variables)}
    columns = [describe(variable) for variable in variables]
    indices: list[int] = []
    data: list[float] = []
    ends = [0]
    for row in (objective, *rows):
        try:
            indices += map(positions.__getitem__, map(key, row.variables))
        except KeyError:
            raise InputError(f"{row.name} uses a variable of another model. Replace it.") from None
        data += row.coefficients
        ends.append(len(indices))
    matrix = sp.csr_array((np.array(data, float), indices, ends), (len(rows) + 1, len(columns)))
    return Stage(
        matrix[[0]].toarray()[0],
        matrix[1:],
        row_lower=[-np.inf if row.lower is None else row.lower - row.constant for row in rows],
        row_upper=[np.inf if row.upper is None else row.upper - row.constant for row in rows],
        lower=[-np.inf if column.lower is None else column.lower for column in columns],
        upper=[np.inf if column.upper is None else column.upper for column in columns],
        integer=[column.integer for column in columns],
        names=[column.name for column in columns],
        row_names=distinct([row.name for row in rows]),
    )
