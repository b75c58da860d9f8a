"""Which entries of the recourse problem a scenario sets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, as_floats
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.tolerances import cancelled
from neur2sp_jax.problem.stage import Stage

Kind: TypeAlias = Literal[
    "rhs",
    "coefficient",
    "row_lower",
    "row_upper",
    "cost",
    "lower",
    "upper",
    "technology",
    "recourse",
    "hessian",
]
TARGET_KINDS: tuple[str, ...] = get_args(Kind)[2:-1]
"""Every problem has targets of these kinds, if only none. Only a quadratic one has `hessian`."""


@dataclass(frozen=True)
class RandomEntry:
    """One entry of the second stage takes the value `offset + scale * scenario[name]`.

    `kind` says which, and what else it needs:

    - `rhs`: the finite limit of a `row`, or both limits of an equality.
    - `row_lower`, `row_upper`: that limit of a `row`.
    - `cost`, `lower`, `upper`: the cost or a bound of a second-stage `column`.
    - `coefficient`: a variable's coefficient in a `row`, with its `column` by name.
    - `technology`: a first-stage `column`'s coefficient in a `row`.
    - `recourse`: a second-stage `column`'s coefficient in a `row`.
    - `hessian`: the Hessian's diagonal entry for a second-stage `column`. With another variable as
      the `row`, the entry between the two and its mirror image.

    Rows and columns are names or indices. Entries with one `name` share a random value, and a
    scenario lists the values in the order in which their names first appear. Entries with one
    target add up, as demand and negated wind do in a net load.
    """

    name: str
    kind: Kind
    row: Any = None
    column: Any = None
    scale: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True, eq=False)
class Targets:
    """The entries of one kind: `(rows[k], columns[k])` is `offset[k] + weights[k] @ scenario`."""

    rows: Array
    columns: Array
    weights: Sparse
    offset: Array

    def __len__(self) -> int:
        return len(self.offset)

    def values(self, scenarios: Array) -> Array:
        """The entries' values, `(S, k)`, for scenarios of shape `(S, d)`."""
        values = (self.weights @ scenarios.T).T + self.offset
        if self.weights.nnz <= len(self) and not self.offset.any():
            return values
        return cancelled(values, (abs(self.weights) @ abs(scenarios).T).T)


def index_entries(
    entries: Sequence[RandomEntry], first: Stage, second: Stage
) -> tuple[tuple[str, ...], dict[str, Targets]]:
    """The names of the random values, and the targets of each kind in row-major order."""
    families = (second.row_names, second.names, first.names)
    lookups = [{name: position for position, name in enumerate(names)} for names in families]
    values: dict[str, int] = {}
    found: dict[str, list[tuple[float, ...]]] = {kind: [] for kind in TARGET_KINDS}
    for entry in entries:
        if entry.kind not in get_args(Kind):
            raise InputError(f"{entry!r} must be a RandomEntry with a kind in {get_args(Kind)}.")
        if entry.kind == "coefficient":
            stages = [isinstance(entry.column, str) and entry.column in names for names in lookups]
            if stages[1] == stages[2]:
                raise InputError(
                    f"The random coefficient {entry.name!r} needs the name of one variable, not "
                    f"{entry.column!r}. With an index, use the kind 'technology' or 'recourse'."
                )
            entry = replace(entry, kind="recourse" if stages[1] else "technology")
        value = values.setdefault(str(entry.name), len(values))
        row = column = 0
        if entry.kind == "hessian":
            keys = entry.column if entry.row is None else entry.row, entry.column
            row, column = (_resolve(entry, key, lookups[1], "second-stage column") for key in keys)
            for place in {(row, column), (column, row)}:
                found.setdefault("hessian", []).append((*place, value, entry.scale, entry.offset))
            continue
        if entry.kind not in ("cost", "lower", "upper"):
            row = _resolve(entry, entry.row, lookups[0], "second-stage row")
        if entry.kind == "technology":
            column = _resolve(entry, entry.column, lookups[2], "first-stage column")
        elif entry.kind not in ("rhs", "row_lower", "row_upper"):
            column = _resolve(entry, entry.column, lookups[1], "second-stage column")
        for kind in _rhs_kinds(second, row) if entry.kind == "rhs" else [entry.kind]:
            found[kind].append((row, column, value, entry.scale, entry.offset))
    return tuple(values), {kind: _targets(own, len(values)) for kind, own in found.items()}


def _resolve(entry: RandomEntry, key: int | str | None, lookup: dict[str, int], what: str) -> int:
    if isinstance(key, str) and key in lookup:
        return lookup[key]
    if isinstance(key, int | np.integer) and 0 <= key < len(lookup):
        return int(key)
    raise InputError(
        f"The random entry {entry.name!r} ({entry.kind}) needs a {what}, and {key!r} is not one. "
        f"Give its name, or an index below {len(lookup)}."
    )


def _rhs_kinds(second: Stage, row: int) -> list[str]:
    low, high = second.row_lower[row], second.row_upper[row]
    if low != high and np.isfinite(low) == np.isfinite(high):
        raise InputError(
            f"Row {second.row_names[row]} has the sides [{low}, {high}], so 'rhs' is ambiguous. "
            "Use the kind 'row_lower' or 'row_upper'."
        )
    return [kind for kind, limit in (("row_lower", low), ("row_upper", high)) if np.isfinite(limit)]


def _targets(found: list[tuple[float, ...]], width: int) -> Targets:
    table = as_floats(found, "A random entry's scale or offset").reshape(-1, 5)
    places, place = np.unique(table[:, :2].astype(int), axis=0, return_inverse=True)
    place = place.ravel()
    weights = sp.csr_array((table[:, 3], (place, table[:, 2].astype(int))), (len(places), width))
    offset = np.bincount(place, table[:, 4], len(places)).astype(float)
    return Targets(places[:, 0], places[:, 1], weights, offset)
