"""A two-stage problem from a gurobipy model of one scenario."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array, as_floats
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.embedding.gurobi_variables import flatten
from neur2sp_jax.problem import RandomEntry, Stage, TwoStageProblem
from neur2sp_jax.readers.libraries.gurobi_objects import (
    gurobi_terms,
    range_columns,
    read_gurobi,
    with_gurobi_products,
    with_ranged_rows,
)
from neur2sp_jax.readers.staging.linear_program import Randomness, split_stages
from neur2sp_jax.readers.staging.rewriting import linearised

_ON_COLUMNS = ("cost", "lower", "upper")
_IN_MATRIX = ("coefficient", "technology", "recourse")
_DRAWS = 64
_USUAL = (0.1, 0.5, 0.9)  # The quantiles that stand for low, typical and high values.
_log = logging.getLogger(__name__)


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
    rows = _Members(model.getConstrs(), full.row_names, "constraint")
    columns = _Members(model.getVars(), full.names, "variable")
    first = list(dict.fromkeys(map(columns.index, flatten(first_stage))))
    entries = [single for entry in flatten(random) for single in _singles(entry, rows, columns)]
    program = linearised(program, gurobi_terms(model, full), first, entries)
    full = program.full

    ranges = range_columns(model, full)
    program = with_ranged_rows(program, _ranges_to_restore(full, ranges, first, entries))
    opened = [entry.row for entry in entries if entry.kind in ("row_lower", "row_upper")]
    unsure = {e.column for e in entries if e.column >= 0} | set(full.matrix[opened].indices)
    program = with_gurobi_products(program, model, full.names, first, unsure)
    kept = {label: column for column, label in enumerate(program.full.names)}
    moved = {-1: -1} | {old: kept.get(label, -1) for old, label in enumerate(full.names)}
    placed = [replace(e, column=moved[e.column], partner=moved[e.partner]) for e in entries]
    placed = [single for entry in placed for single in _by_limit(program.full, entry)]
    early = np.array([moved[column] for column in first], int)
    problem = split_stages(replace(program, name=name or program.name), early, placed, distribution)
    widths = {row: float(full.upper[column]) for row, column in ranges.items()}
    _check_rhs_sign(problem, full, [e.row for e in entries if e.kind == "rhs"], widths)
    return problem


class _Members:
    """A model's variables, or its constraints."""

    def __init__(self, objects: list[Any], names: Sequence[str], what: str) -> None:
        self.objects, self.what = objects, what
        self.positions = {name: position for position, name in enumerate(names)}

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
        partners = entry.column if entry.row is None else entry.row
        singles = _singles(replace(entry, kind="coefficient", row=partners), columns, columns)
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


def _by_limit(full: Stage, entry: Randomness) -> list[Randomness]:
    """A random `rhs` as an entry for each finite limit of its row."""
    if entry.kind != "rhs":
        return [entry]
    kinds = [k for k in ("row_lower", "row_upper") if np.isfinite(getattr(full, k)[entry.row])]
    if not kinds:
        raise InputError(
            f"The constraint {full.row_names[entry.row]} has an infinite right-hand "
            "side. Give it a typical value, or use the kind 'row_lower' or 'row_upper'."
        )
    return [replace(entry, kind=kind) for kind in kinds]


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


def _check_rhs_sign(
    problem: TwoStageProblem, full: Stage, rows: Sequence[int], widths: Mapping[int, float]
) -> None:
    """Notice a random `rhs` of the opposite sign in `rows`. Those from `addRange` have `widths`.

    gurobipy keeps no record of how a constraint was written: `45 - x <= 0` becomes `-x <= -45`. The
    evidence that remains is the stored side, and what the random values would do to the row.
    """
    if not rows:
        return
    draws = problem.recourse.realise(problem.sample(np.random.default_rng(0), _DRAWS).values)
    rhs = np.where(np.isfinite(draws.row_upper), draws.row_upper, draws.row_lower)
    places = {name: place for place, name in enumerate(problem.second.row_names)}
    fixed_terms = _rows_with_fixed_terms(problem, full)
    for row in dict.fromkeys(rows):
        name = full.row_names[row]
        values = rhs[:, places[name]]
        stored = full.row_upper[row] if full.row_upper[row] < np.inf else full.row_lower[row]
        low, typical, high = np.quantile(values, _USUAL)
        if row in widths and typical < stored - widths[row] / 2:
            raise InputError(
                f"The constraint {name} is a range, so a random 'rhs' would move its upper side, "
                f"{stored:g}, to about {typical:g}. Use the kind 'row_lower' or 'row_upper'."
            )
        typical = typical or values.mean()
        opposite = stored * typical < 0 and not low <= stored <= high
        idle = stored == 0 and fixed_terms[row] and _only_binds_negated(full, row, values)
        if not opposite and not idle:
            continue
        message = (
            f"gurobipy stores the constraint {name} with the right-hand side {stored + 0.0:g}, and "
            f"its random 'rhs' would put about {typical:g} there, so the sign looks flipped. A "
            "constant written on the left moves to the right with the opposite sign. If so, negate "
            "the entry's scale; if the sign is meant, write the constraint with a typical value "
            "on the right. from_builder needs neither."
        )
        # A positive side unlike the values in size too, such as 1, is probably a placeholder.
        if stored > 0 and not values.min() <= -stored <= values.max():
            _log.warning("%s", message)
        else:
            raise InputError(message)


def _rows_with_fixed_terms(problem: TwoStageProblem, full: Stage) -> Array:
    """Which rows have no random coefficient, and no variable with a random bound."""
    bounded = {entry.column for entry in problem.random if entry.kind in ("lower", "upper")}
    scaled = {entry.row for entry in problem.random if entry.kind in ("technology", "recourse")}
    touched = abs(full.matrix) @ np.array([name in bounded for name in full.names], float)
    return (touched == 0) & np.array([name not in scaled for name in full.row_names])


def _only_binds_negated(full: Stage, row: int, rhs: Array) -> bool:
    """Whether the variables' bounds let the row reach none of `rhs`, but some negated one."""
    terms = full.matrix[[row]]
    ends = terms.data * np.array([full.lower[terms.indices], full.upper[terms.indices]])
    least, most = ends.min(axis=0).sum(), ends.max(axis=0).sum()
    reached, negated = (((least < values) & (values < most)).any() for values in (rhs, -rhs))
    return bool(negated and not reached)
