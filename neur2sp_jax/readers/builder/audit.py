"""Holds a problem to the models that its builder really makes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.problem import Misfit, TwoStageProblem
from neur2sp_jax.readers.builder.builds import row_key
from neur2sp_jax.readers.builder.dependence import Dependence
from neur2sp_jax.readers.staging.layout import Mismatch

CHECKS = ("auto", "all", "sample")

SHORT_TABLE = 1000
"""Under `auto`, every row of a table with at most this many different ones is built."""

SAMPLE = 64
"""So many scenarios of any other set are built."""


def to_check(table: Array, check: str, drawn: bool) -> Array:
    """The positions of the different rows that are to be built, in their order.

    Half of a sample is the rows that lie furthest out, where a branch is likeliest.
    """
    rows = np.array(sorted({row_key(v): k for k, v in reversed(list(enumerate(table)))}.values()))
    most = SHORT_TABLE if check == "auto" and not drawn else SAMPLE
    if check == "all" or len(rows) <= most:
        return rows
    spread = table.std(axis=0)
    reach = (abs(table[rows] - table.mean(axis=0)) / np.where(spread, spread, 1)).max(axis=1)
    outer, rest = np.split(rows[np.argsort(-reach, kind="stable")], [SAMPLE // 2])
    return np.sort([*outer, *np.random.default_rng(0).choice(rest, SAMPLE // 2, replace=False)])


@dataclass(eq=False)
class Ledger:
    """The scenarios that were built and found to match, each with its derived entries.

    Attributes:
        mode: One of `CHECKS`.
        infer: Makes the problem again, as for `widened`.
        problem: What `dependence` was made into.
    """

    dependence: Dependence
    mode: str
    infer: Callable[[Array | None], TwoStageProblem | None]
    problem: TwoStageProblem | None = None
    matched: dict[bytes, Array] = field(default_factory=dict)

    def inputs(self, table: Array) -> Array:
        """The values, followed by the entries that only a build can give."""
        if not len(self.dependence.fit.derived):
            return table
        self._compare(table[to_check(table, "all", False)])
        return np.hstack([table, [self.matched[row_key(values)] for values in table]])

    def check(self, table: Array, drawn: bool) -> int:
        self._compare(table[to_check(table, self.mode, drawn)])
        return sum(row_key(values) in self.matched for values in table)

    def widened(self, problem: Any, table: Array | None) -> TwoStageProblem | None:
        return self.infer(table) if problem is self.problem else None

    def _compare(self, rows: Array) -> None:
        builder, wrong = self.dependence.builder, []
        rows = rows[[row_key(values) not in self.matched for values in rows]]
        for values, program in zip(rows, builder.programs(rows), strict=True):
            try:
                self.matched[row_key(values)] = self.dependence.derived(values, program)
            except Mismatch as mismatch:
                wrong.append((values, mismatch))
        if wrong:
            raise Misfit(
                f"{wrong[0][1]} build treats the scenario {builder.describe(wrong[0][0])} unlike "
                "those that from_builder tried. Give from_builder a table that holds such "
                "scenarios, and fit again if there is a surrogate.",
                np.array([values for values, _ in wrong]),
            )
