"""The entries in which the scenarios' models differ, and the two-stage problem that they make."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array, Sparse, entry_rows
from neur2sp_jax.problem import Derivation, TwoStageProblem
from neur2sp_jax.problem.stage import with_variables
from neur2sp_jax.readers.staging.layout import Layout, Mismatch
from neur2sp_jax.readers.staging.linear_program import Program, Randomness, split_stages

ROUNDING = 1e-12
"""Entries this close, relative to their size, differ only by the rounding of the user's sums."""


@dataclass(frozen=True, eq=False)
class VaryingEntries:
    """What several models share, and where they differ.

    Attributes:
        usual: A model's vector. It also fills in the bounds and sides that a model lacks, with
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
        differ = ~_same(least, most)
        usual = np.where(differ, 0.0, least)
        lower, upper = layout.parts["lower"], layout.parts["upper"]
        usual[lower] = np.where(differ[lower], np.minimum(usual[upper], 0), usual[lower])
        usual[upper] = np.where(differ[upper], np.maximum(usual[lower], 0), usual[upper])
        for kind, sign in (("row_lower", 1), ("row_upper", -1)):
            part = layout.parts[kind]  # A missing row is empty, so its sides must admit zero.
            differ[part] |= lacking[part] & (sign * usual[part] > 0)
            usual[part][differ[part]] = 0.0
        return cls(layout, usual, np.flatnonzero(differ))

    @cached_property
    def targets(self) -> list[tuple[str, int, int, int]]:
        """`Layout.locate` of each differing entry."""
        return [self.layout.locate(position) for position in self.positions]

    def values(self, program: Program) -> Array:
        """The differing entries of a model. Raises `Mismatch` if it differs in any other way."""
        vector = self.layout.vector(program)
        for kind, sign in (("row_lower", 1), ("row_upper", -1)):
            part = self.layout.parts[kind]
            vector[part][np.isnan(vector[part]) & (sign * self.usual[part] > 0)] = 0.0
        vector = np.where(np.isnan(vector), self.usual, vector)
        wrong = ~_same(vector, self.usual)
        wrong[self.positions] = np.isinf(vector[self.positions])
        if wrong.any():
            position = int(wrong.argmax())
            raise Mismatch(f"The entry {self.name(position)} is unexpectedly {vector[position]:g}.")
        return vector[self.positions]

    def name(self, position: int) -> str:
        """An entry's name as in SMPS: `ROW`, `COLUMN:ROW`, `COLUMN:cost` or `COLUMN:upper`."""
        kind, row, column, partner = self.layout.locate(position)
        names = self._column_names
        if kind == "constant":
            return "objective:constant"
        if kind == "hessian":
            return f"{names[column]}*{names[partner]}:{kind}"
        if column < 0:
            return self.layout.row_names[row]
        return f"{names[column]}:{self.layout.row_names[row] if row >= 0 else kind}"

    def first_stage_limits(self, first: Sequence[int]) -> list[int]:
        """The differing entries of the user's rows and bounds that have only variables `first`."""
        late = np.ones(len(self.layout.columns), bool)
        late[list(first)] = False
        rows, columns = np.divmod(self.layout.places, len(late))
        late_rows = set(rows[late[columns]].tolist())
        late_rows |= {k for k, row in enumerate(self.layout.rows) if row.origin == "term"}
        bounds = {(kind, column) for kind in ("lower", "upper") for column in first}
        return [
            entry
            for entry, (kind, row, column, _) in enumerate(self.targets)
            if (kind, column) in bounds or (row >= 0 and row not in late_rows)
        ]

    def problem(
        self,
        name: str,
        first: Sequence[int],
        inputs: Sequence[str],
        weights: Sparse,
        offsets: Array,
        distribution: Any,
        derivation: Derivation | None = None,
        *,
        known: Sequence[str] | None = None,
        settled: Collection[str] = (),
    ) -> TwoStageProblem:
        """The problem whose differing entries are `offsets + weights @ inputs`.

        `known` and `settled` are as for `split_stages`.
        """
        program, targets = self.layout.program(self.usual, name), self.targets
        if targets[-1][0] == "constant":  # The cost of a variable that is fixed at one carries it.
            widened = with_variables(program.full, ["objective_constant"], 0.0, 1.0, 1.0)
            program = replace(program, full=widened)
            targets = [*targets[:-1], ("cost", -1, widened.size - 1, -1)]
        shifts = np.zeros(weights.nnz)
        shifts[weights.indptr[:-1]] = offsets
        terms = list(zip(weights.indices, entry_rows(weights), weights.data, shifts, strict=True))
        # An input that sets nothing still has its place in a scenario.
        terms += [(k, 0, 0.0, 0.0) for k in np.setdiff1d(range(len(inputs)), weights.indices)]
        random = [
            Randomness(inputs[value], kind, row, column, float(scale), float(shift), partner)
            for value, entry, scale, shift in sorted(terms)
            for kind, row, column, partner in [targets[entry]]
        ]
        return split_stages(
            program, np.array(first, int), random, distribution, derivation, known, settled
        )

    @cached_property
    def _column_names(self) -> list[str]:
        return list(self.layout.columns)


def _same(left: Array, right: Array) -> Array:
    return np.isclose(left, right, rtol=ROUNDING, atol=0)
