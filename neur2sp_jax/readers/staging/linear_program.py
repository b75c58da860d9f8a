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
    """

    full: Stage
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
        costs = np.array([moved.get(name, 0.0) for name in self.full.names])
        return replace(
            self,
            full=replace(self.full, cost=self.full.cost + costs),
            constant=self.constant - float(costs[costs != 0] @ self.full.lower[costs != 0]),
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
    pattern = products(program.full, {(e.column, e.partner) for e in random if e.kind == "hessian"})
    first_columns = with_auxiliaries(program.full, first_columns, uncertain, pattern)
    full, random = _with_cost_copies(
        program.full, {c for c in first_columns.tolist() if ("cost", c) in uncertain}, list(random)
    )
    curving = [column for kind, column in uncertain if kind == "hessian"]
    full, random = _with_hessian_copies(full, paid_later(pattern, first_columns, curving), random)
    early = np.zeros(full.size, bool)
    early[first_columns] = True
    late = np.flatnonzero(~early)
    if not len(first_columns) or not len(late):
        raise InputError(f"{program.name} needs at least one variable in each of two stages.")
    later_rows = np.diff(full.matrix[:, late].indptr) > 0
    later_rows[[row for kind, row in uncertain if kind == "row"]] = True
    rows = np.flatnonzero(later_rows)
    return TwoStageProblem(
        _part(full, np.flatnonzero(~later_rows), first_columns),
        _part(full, rows, late),
        full.matrix[rows][:, first_columns],
        [_entry(full, entry, early, _site(entry) in uncertain) for entry in random],
        distribution,
        maximize=program.maximize,
        constant=program.constant,
        name=program.name,
        derivation=derivation,
        known=known,
    )


def rhs_entries(full: Stage, name: str, row: int, side: float) -> list[Randomness]:
    """A random right-hand side whose fixed value is `side`. A ranged row keeps its width."""
    sides = {"row_lower": full.row_lower[row], "row_upper": full.row_upper[row]}
    return [
        Randomness(name, kind, row, offset=float(value - side))
        for kind, value in sides.items()
        if np.isfinite(value)
    ]


def _part(full: Stage, rows: Array, columns: Array) -> Stage:
    return Stage(
        full.cost[columns],
        full.matrix[rows][:, columns],
        row_lower=full.row_lower[rows],
        row_upper=full.row_upper[rows],
        lower=full.lower[columns],
        upper=full.upper[columns],
        integer=full.integer[columns],
        names=[full.names[column] for column in columns],
        row_names=[full.row_names[row] for row in rows],
        hessian=among(full.hessian, columns),
    )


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
    full: Stage, early: set[int], random: list[Randomness]
) -> tuple[Stage, list[Randomness]]:
    copied = sorted({e.column for e in random if e.kind == "cost" and e.column in early})
    if not copied:
        return full, random
    widened = _with_copies(full, copied, [full.names[column] + COPY for column in copied])
    cost = np.append(full.cost, full.cost[copied])
    cost[copied] = 0.0
    moved = {column: full.size + place for place, column in enumerate(copied)}
    return replace(widened, cost=cost), [
        replace(e, column=moved.get(e.column, e.column)) if e.kind == "cost" else e for e in random
    ]


def _with_hessian_copies(
    full: Stage, copied: list[int], random: Sequence[Randomness]
) -> tuple[Stage, Sequence[Randomness]]:
    if not copied:
        return full, random
    names = [f"{AUXILIARY}{full.names[column]}{COPY}" for column in copied]
    widened = _with_copies(full, copied, names)
    moved, copies = np.arange(widened.size), np.arange(full.size, widened.size)
    moved[copied], moved[copies] = copies, copied
    return replace(widened, hessian=among(widened.hessian, moved)), [
        replace(e, column=int(moved[e.column]), partner=int(moved[e.partner]))
        if e.kind == "hessian"
        else e
        for e in random
    ]


def _with_copies(full: Stage, copied: list[int], names: list[str]) -> Stage:
    """With a costless variable that equals each of these columns."""
    count = len(copied)
    pick = sp.csr_array((np.ones(count), (np.arange(count), copied)), (count, full.size))
    return Stage(
        np.append(full.cost, np.zeros(count)),
        sp.block_array([[full.matrix, None], [-pick, sp.eye_array(count)]]),
        row_lower=np.append(full.row_lower, np.zeros(count)),
        row_upper=np.append(full.row_upper, np.zeros(count)),
        lower=np.append(full.lower, np.full(count, -np.inf)),
        upper=np.append(full.upper, np.full(count, np.inf)),
        integer=np.append(full.integer, np.zeros(count, bool)),
        names=(*full.names, *names),
        row_names=(*full.row_names, *names),
        hessian=padded(full.hessian, full.size + count),
    )
