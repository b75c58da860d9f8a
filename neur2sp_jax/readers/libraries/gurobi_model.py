"""A two-stage problem from a gurobipy model of one scenario."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import as_floats
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.embedding.gurobi_variables import flatten
from neur2sp_jax.problem import RandomEntry, Stage, TwoStageProblem
from neur2sp_jax.readers.libraries.gurobi_objects import (
    range_columns,
    read_gurobi,
    with_ranged_rows,
)
from neur2sp_jax.readers.libraries.gurobi_terms import gurobi_terms
from neur2sp_jax.readers.libraries.rhs_sign import check_rhs_sign
from neur2sp_jax.readers.staging.linear_program import Program, Randomness, split_stages
from neur2sp_jax.readers.staging.rewriting import linearised

_ON_COLUMNS = ("cost", "lower", "upper")
_IN_MATRIX = ("coefficient", "technology", "recourse")


def from_gurobi(
    model: Any,
    first_stage: Any,
    random: Sequence[RandomEntry],
    distribution: Any,
    *,
    name: str | None = None,
) -> TwoStageProblem:
    """Read a gurobipy model that holds the first stage and one copy of the recourse.

    Args:
        first_stage: The first-stage variables: an `MVar`, a `tupledict`, or a list of either.
        random: What is random. Each entry's `row` is a constraint and its `column` a variable, or
            the name of one. A random `rhs` replaces the constraint's `RHS` attribute. An entire
            `MConstr`, `MVar`, `tupledict` or list makes one value for each member, `name[index]`.
        distribution: As for `TwoStageProblem`.
    """
    if not hasattr(model, "getConstrs"):
        raise InputError(
            f"model must be a gurobipy Model, not {type(model).__name__}. For a function that "
            "builds a model, or for another library, use from_builder."
        )
    program = read_gurobi(model)
    full = program.full
    rows = _Members.of(model.getConstrs(), full.row_names, "constraint")
    columns = _Members.of(model.getVars(), full.names, "variable")
    first = list(dict.fromkeys(map(columns.index, flatten(first_stage))))
    entries = [single for entry in flatten(random) for single in _singles(entry, rows, columns)]
    program = linearised(program, gurobi_terms(model, full), first, entries)
    full = program.full

    ranges = range_columns(model, full)
    program = with_ranged_rows(program, _ranges_to_restore(full, ranges, first, entries))
    kept = {label: column for column, label in enumerate(program.full.names)}
    moved = {-1: -1} | {old: kept.get(label, -1) for old, label in enumerate(full.names)}
    problem = split_stages(
        replace(program, name=name or program.name),
        np.array([moved[column] for column in first], int),
        [
            replace(e, column=moved[e.column], partner=moved[e.partner])
            for entry in entries
            for e in _sides(program, entry)
        ],
        distribution,
    )
    widths = {row: float(full.upper[column]) for row, column in ranges.items()}
    check_rhs_sign(problem, full, [e.row for e in entries if e.kind == "rhs"], widths)
    return problem


@dataclass(frozen=True)
class _Members:
    """A model's variables, or its constraints."""

    objects: list[Any]
    positions: Mapping[str, int]
    what: str

    @classmethod
    def of(cls, objects: list[Any], names: Sequence[str], what: str) -> "_Members":
        return cls(objects, {name: position for position, name in enumerate(names)}, what)

    def index(self, item: Any) -> int:
        if isinstance(item, str) and item in self.positions:
            return self.positions[item]
        if self.objects and type(item) is type(self.objects[0]):
            index = item.index
            if 0 <= index < len(self.objects) and self.objects[index].sameAs(item):
                return int(index)
        raise InputError(
            f"{item!r:.80} is not one {self.what} of this model. Give one, or its name."
        )

    def indices(self, items: Any) -> np.ndarray:
        """The members' positions, in the shape of a matrix object."""
        found = np.array([self.index(item) for item in flatten(items)], int)
        return found.reshape(getattr(items, "shape", -1))


def _singles(entry: Any, rows: _Members, columns: _Members) -> list[Randomness]:
    """One entry for each member that `entry` names. Its parts broadcast as arrays do."""
    if not isinstance(entry, RandomEntry):
        raise InputError(f"random must be a list of RandomEntry; it holds {entry!r:.80}.")
    if entry.kind == "hessian":  # Its `row` is a variable too.
        partners = replace(
            entry, kind="coefficient", row=entry.column if entry.row is None else entry.row
        )
        singles = _singles(partners, columns, columns)
        return [replace(one, kind="hessian", row=-1, partner=one.row) for one in singles]
    parts = [
        np.array(-1) if entry.kind in _ON_COLUMNS else rows.indices(entry.row),
        columns.indices(entry.column) if entry.kind in _ON_COLUMNS + _IN_MATRIX else np.array(-1),
        as_floats(entry.scale, f"The scale of {entry.name!r}"),
        as_floats(entry.offset, f"The offset of {entry.name!r}"),
    ]
    try:
        shape = np.broadcast_shapes(parts[0].shape, parts[1].shape)
        flat = [np.broadcast_to(part, shape).ravel().tolist() for part in parts]
    except ValueError:
        raise InputError(
            f"The row, column, scale and offset of {entry.name!r} have the shapes "
            f"{', '.join(str(part.shape) for part in parts)}. They are paired member by member, "
            "so give them one shape, or single values."
        ) from None
    kind = "coefficient" if entry.kind in _IN_MATRIX else entry.kind
    names = _value_names(entry, shape)
    return [Randomness(name, kind, *rest) for name, *rest in zip(names, *flat, strict=True)]


def _value_names(entry: RandomEntry, shape: tuple[int, ...]) -> list[str]:
    keys: list[Any] = list(np.ndindex(shape))
    for part in (entry.column, entry.row):
        if isinstance(part, Mapping) and len(part) == len(keys):
            keys = [key if isinstance(key, tuple) else (key,) for key in part]
    if len(keys) == 1:
        return [entry.name]
    return [f"{entry.name}[{','.join(map(str, key))}]" for key in keys]


def _sides(program: Program, entry: Randomness) -> Iterator[Randomness]:
    if entry.kind != "rhs":
        yield entry
        return
    sides = [
        k for k in ("row_lower", "row_upper") if np.isfinite(getattr(program.full, k)[entry.row])
    ]
    if not sides:
        raise InputError(
            f"The constraint {program.full.row_names[entry.row]} has an infinite right-hand "
            "side. Give it a typical value, or use the kind 'row_lower' or 'row_upper'."
        )
    yield from (replace(entry, kind=side) for side in sides)


def _ranges_to_restore(
    full: Stage, ranges: Mapping[int, int], first: list[int], entries: list[Randomness]
) -> dict[int, int]:
    """The ranges that are first-stage rows, or that have one random side.

    The others are right as Gurobi stores them, and stored fits know them in that form.
    """
    early = set(first)
    named = early | {column for entry in entries for column in (entry.column, entry.partner)}
    one_sided = {entry.row for entry in entries if entry.kind in ("row_lower", "row_upper")}
    shifted = {entry.row for entry in entries if entry.kind == "rhs"}
    return {
        row: column
        for row, column in ranges.items()
        if column not in named
        and row not in shifted
        and (row in one_sided or set(full.matrix[[row]].indices) - {column} <= early)
    }
