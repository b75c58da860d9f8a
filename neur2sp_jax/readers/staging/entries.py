"""A model's numbers as one vector, so that the models of several scenarios make a table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.naming import distinct
from neur2sp_jax.problem.hessians import of_products
from neur2sp_jax.problem.stage import Auxiliary, Stage
from neur2sp_jax.readers.staging.linear_program import Randomness

ROUNDING = 1e-12
"""Entries this close, relative to their size, differ only by the rounding of the user's sums."""

KINDS = ("cost", "lower", "upper", "row_lower", "row_upper", "coefficient", "hessian", "constant")
"""The parts of a model's vector, in order."""


@dataclass(frozen=True, eq=False)
class EntryIndex:
    """Says which entry of a model each place in its vector holds.

    Attributes:
        places: The matrix entries, as `row * len(names) + column`.
        pairs: Likewise the entries of the Hessian's upper triangle.
    """

    names: Sequence[str]
    row_names: Sequence[str]
    places: Array
    pairs: Array

    @cached_property
    def parts(self) -> dict[str, slice]:
        """Where each of `KINDS` lies in a vector."""
        vectors = [len(self.names)] * 3 + [len(self.row_names)] * 2
        sizes = [*vectors, len(self.places), len(self.pairs), 1]
        ends = np.cumsum(sizes).tolist()
        return {k: slice(e - size, e) for k, size, e in zip(KINDS, sizes, ends, strict=True)}

    def entry(self, position: int) -> Randomness:
        """The entry at a position, named as in SMPS: `ROW`, `COLUMN:ROW` or `COLUMN:cost`."""
        kind = next(kind for kind in KINDS if position < self.parts[kind].stop)
        index, names = int(position) - self.parts[kind].start, self.names
        if kind == "constant":
            return Randomness("objective:constant", kind)
        if kind == "hessian":
            one, other = divmod(int(self.pairs[index]), len(names))
            return Randomness(f"{names[one]}*{names[other]}:{kind}", kind, -1, one, partner=other)
        if kind == "coefficient":
            row, column = divmod(int(self.places[index]), len(names))
            return Randomness(f"{names[column]}:{self.row_names[row]}", kind, row, column)
        if kind.startswith("row"):
            return Randomness(self.row_names[index], kind, row=index)
        return Randomness(f"{names[index]}:{kind}", kind, column=index)

    def stage(self, vector: Array, integer: Array, auxiliary: Auxiliary) -> Stage:
        """The model that a vector stands for, without its constant."""
        parts, width = {kind: vector[part] for kind, part in self.parts.items()}, len(self.names)
        entries = (parts["coefficient"], np.divmod(self.places, width))
        one, other = np.divmod(self.pairs, width)
        return Stage(
            matrix=sp.csr_array(entries, (len(self.row_names), width)),
            hessian=of_products(one, other, parts["hessian"] / np.where(one == other, 2, 1), width),
            integer=integer,
            names=self.names,
            row_names=self.row_names,
            auxiliary=auxiliary,
            **{kind: parts[kind] for kind in KINDS[:5]},
        )


def same(left: Array, right: Array) -> Array:
    """Which entries are equal but for rounding."""
    return np.isclose(left, right, rtol=ROUNDING, atol=0)


def as_random_values(entries: Sequence[Randomness], table: Array) -> tuple[list[Randomness], Array]:
    """Make each of `entries` a random value, where `table` has them for each scenario.

    The two limits of an equality become one value, and so one column of the table that is returned.
    """
    keys = [(entry.name, column.tobytes()) for entry, column in zip(entries, table.T, strict=True)]
    columns = {key: column for column, key in enumerate(keys)}
    names = dict(zip(columns, distinct([name for name, _ in columns]), strict=True))
    named = [replace(entry, name=names[key]) for entry, key in zip(entries, keys, strict=True)]
    return named, table[:, list(columns.values())]
