"""Splits one deterministic model into two stages. SMPS and gurobipy models both come this way."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.problem import Derivation, RandomEntry, Stage, TwoStageProblem
from neur2sp_jax.problem.hessians import among, padded
from neur2sp_jax.problem.stage import AUXILIARY
from neur2sp_jax.readers.staging.auxiliary_stages import with_auxiliaries
from neur2sp_jax.readers.staging.quadratic_stages import paid_later, products

COPY = ".copy"
"""Ends the name of the second-stage copy that carries a first-stage variable's random cost."""


@dataclass(frozen=True)
class Randomness:
    """A random entry of the whole model, by row and column index.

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
    """A whole model: both stages' variables and rows as one `Stage`.

    Attributes:
        fixed_costs: The costs of variables whose fixed value the library has put in `constant`.
        fixed_terms: For each row, the variables whose fixed value it has put in the row's sides.
    """

    whole: Stage
    maximize: bool
    constant: float
    name: str
    fixed_costs: Mapping[str, float] = field(default_factory=dict)
    fixed_terms: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    def with_costs_of(self, variables: Collection[str]) -> "Program":
        """Move these variables' `fixed_costs` out of the constant, so that they can be changed."""
        if not self.fixed_costs:
            return self
        moved = {name: cost for name, cost in self.fixed_costs.items() if name in variables}
        costs = np.array([moved.get(name, 0.0) for name in self.whole.names])
        return replace(
            self,
            whole=replace(self.whole, cost=self.whole.cost + costs),
            constant=self.constant - float(costs[costs != 0] @ self.whole.lower[costs != 0]),
            fixed_costs={k: cost for k, cost in self.fixed_costs.items() if k not in moved},
        )


def split_stages(
    program: Program,
    first_columns: Array,
    random: Sequence[Randomness],
    distribution: Any,
    derivation: Derivation | None = None,
    known: Sequence[str] | None = None,
    settled: Collection[str] = (),
) -> TwoStageProblem:
    """Make the listed columns the first stage.

    A row is first-stage if it has only first-stage variables and nothing random. A first-stage
    variable with a random cost gets a second-stage copy that carries the cost, and so does
    one whose quadratic terms are `paid_later`. Entries that depend only on the values `settled`,
    which follow from those `known`, do not count as random.
    """
    uncertain = {_site(entry) for entry in random if entry.name not in settled}
    pattern = products(
        program.whole, {(e.column, e.partner) for e in random if e.kind == "hessian"}
    )
    first_columns = with_auxiliaries(program.whole, first_columns, uncertain, pattern)
    whole, random = _with_cost_copies(
        program.whole, {c for c in first_columns.tolist() if ("cost", c) in uncertain}, list(random)
    )
    curving = [column for kind, column in uncertain if kind == "hessian"]
    whole, random = _with_hessian_copies(whole, paid_later(pattern, first_columns, curving), random)
    early = np.zeros(whole.size, bool)
    early[first_columns] = True
    late = np.flatnonzero(~early)
    if not len(first_columns) or not len(late):
        raise InputError(f"{program.name} needs at least one variable in each of two stages.")
    later_rows = np.diff(whole.matrix[:, late].indptr) > 0
    later_rows[[row for kind, row in uncertain if kind == "row"]] = True
    rows = np.flatnonzero(later_rows)
    return TwoStageProblem(
        _part(whole, np.flatnonzero(~later_rows), first_columns),
        _part(whole, rows, late),
        whole.matrix[rows][:, first_columns],
        [_entry(whole, entry, early, _site(entry) in uncertain) for entry in random],
        distribution,
        maximize=program.maximize,
        constant=program.constant,
        name=program.name,
        derivation=derivation,
        known=known,
    )


def rhs_entries(whole: Stage, name: str, row: int, side: float) -> list[Randomness]:
    """A random right-hand side whose fixed value is `side`. A ranged row keeps its width."""
    sides = {"row_lower": whole.row_lower[row], "row_upper": whole.row_upper[row]}
    return [
        Randomness(name, kind, row, offset=float(value - side))
        for kind, value in sides.items()
        if np.isfinite(value)
    ]


def _part(whole: Stage, rows: Array, columns: Array) -> Stage:
    return Stage(
        whole.cost[columns],
        whole.matrix[rows][:, columns],
        row_lower=whole.row_lower[rows],
        row_upper=whole.row_upper[rows],
        lower=whole.lower[columns],
        upper=whole.upper[columns],
        integer=whole.integer[columns],
        names=[whole.names[column] for column in columns],
        row_names=[whole.row_names[row] for row in rows],
        hessian=among(whole.hessian, columns),
    )


def _site(entry: Randomness) -> tuple[str, int]:
    """The row, or else the variable's cost or bound, that an entry belongs to."""
    return ("row", entry.row) if entry.row >= 0 else (entry.kind, entry.column)


def _entry(whole: Stage, entry: Randomness, early: Array, uncertain: bool) -> RandomEntry:
    kind: Any = entry.kind
    column = whole.names[entry.column] if entry.column >= 0 else None
    if kind == "hessian":
        partner = whole.names[entry.partner]
        return RandomEntry(entry.name, kind, partner, column, entry.scale, entry.offset)
    if kind == "coefficient":
        kind = "technology" if early[entry.column] else "recourse"
    elif column is not None and early[entry.column] and uncertain:
        raise InputError(
            f"The first-stage variable {column} has a random bound, but it is chosen before the "
            "scenario is known. Fix the bound, or move the variable to the second stage."
        )
    row = whole.row_names[entry.row] if entry.row >= 0 else None
    return RandomEntry(entry.name, kind, row, column, entry.scale, entry.offset)


def _with_cost_copies(
    whole: Stage, early: set[int], random: list[Randomness]
) -> tuple[Stage, list[Randomness]]:
    copied = sorted({e.column for e in random if e.kind == "cost" and e.column in early})
    if not copied:
        return whole, random
    widened = _with_copies(whole, copied, [whole.names[column] + COPY for column in copied])
    cost = np.append(whole.cost, whole.cost[copied])
    cost[copied] = 0.0
    moved = {column: whole.size + place for place, column in enumerate(copied)}
    return replace(widened, cost=cost), [
        replace(e, column=moved.get(e.column, e.column)) if e.kind == "cost" else e for e in random
    ]


def _with_hessian_copies(
    whole: Stage, copied: list[int], random: Sequence[Randomness]
) -> tuple[Stage, Sequence[Randomness]]:
    if not copied:
        return whole, random
    names = [f"{AUXILIARY}{whole.names[column]}{COPY}" for column in copied]
    widened = _with_copies(whole, copied, names)
    moved, copies = np.arange(widened.size), np.arange(whole.size, widened.size)
    moved[copied], moved[copies] = copies, copied
    return replace(widened, hessian=among(widened.hessian, moved)), [
        replace(e, column=int(moved[e.column]), partner=int(moved[e.partner]))
        if e.kind == "hessian"
        else e
        for e in random
    ]


def _with_copies(whole: Stage, copied: list[int], names: list[str]) -> Stage:
    """With a costless variable that equals each of these columns."""
    count = len(copied)
    pick = sp.csr_array((np.ones(count), (np.arange(count), copied)), (count, whole.size))
    return Stage(
        np.append(whole.cost, np.zeros(count)),
        sp.block_array([[whole.matrix, None], [-pick, sp.eye_array(count)]]),
        row_lower=np.append(whole.row_lower, np.zeros(count)),
        row_upper=np.append(whole.row_upper, np.zeros(count)),
        lower=np.append(whole.lower, np.full(count, -np.inf)),
        upper=np.append(whole.upper, np.full(count, np.inf)),
        integer=np.append(whole.integer, np.zeros(count, bool)),
        names=(*whole.names, *names),
        row_names=(*whole.row_names, *names),
        hessian=padded(whole.hessian, whole.size + count),
    )
