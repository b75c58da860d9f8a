"""The second stage as arrays, always minimising: all that a worker needs to label a sample."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from neur2sp_jax.arrays import Array, Sparse, digest, entry_rows
from neur2sp_jax.problem.random_entries import TARGET_KINDS, Targets
from neur2sp_jax.problem.stage import Stage


@dataclass(frozen=True, eq=False)
class Realised:
    """The data of `B` recourse problems, each array with a leading axis of that size.

    `entries` fills the pattern of `Recourse.matrix`. Arrays that do not vary are broadcast views.
    """

    cost: Array
    entries: Array
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False)
class Recourse:
    """`min cost @ y` with `row_lower <= technology @ x + matrix @ y <= row_upper`.

    A maximising problem has its costs negated here. Both matrices store a zero wherever a
    scenario sets an entry. The last `slack_columns` variables are elastic slack.
    `first_integer` says which entries of `x` are whole, and so exact.
    """

    cost: Array
    matrix: Sparse
    technology: Sparse
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    integer: Array
    targets: Mapping[str, Targets]
    slack_columns: int
    first_integer: Array

    @cached_property
    def fingerprint(self) -> str:
        """Identifies the function `Q(x, scenario)`. Names and distributions play no part."""
        random = [self.targets[kind] for kind in TARGET_KINDS]
        return digest(
            *(self.cost, self.matrix, self.technology, self.row_lower, self.row_upper),
            *(self.lower, self.upper, self.integer),
            *(part for t in random for part in (t.rows, t.columns, t.weights, t.offset)),
        )

    @property
    def continuous(self) -> bool:
        """Whether every recourse problem is an LP."""
        return not self.integer.any()

    def relaxed(self) -> "Recourse":
        """The LP relaxation."""
        return replace(self, integer=np.zeros_like(self.integer))

    def realise(self, scenarios: Array, decisions: Array | None = None) -> Realised:
        """The data for scenarios `(B, d)`. With decisions `(B, n)`, `T x` moves to the sides."""
        low = self._filled(self.row_lower, "row_lower", scenarios)
        high = self._filled(self.row_upper, "row_upper", scenarios)
        if decisions is not None:
            used = (self.technology @ decisions.T).T
            random = self.targets["technology"]
            if len(random):
                products = random.values(scenarios) * decisions[:, random.columns]
                np.add.at(used.T, random.rows, products.T)
            low, high = low - used, high - used
        return Realised(
            cost=self._filled(self.cost, "cost", scenarios),
            entries=self._filled(self.matrix.data, "recourse", scenarios),
            row_lower=low,
            row_upper=high,
            lower=self._filled(self.lower, "lower", scenarios),
            upper=self._filled(self.upper, "upper", scenarios),
        )

    def technology_entries(self, scenarios: Array) -> Array:
        """The values, `(B, nnz)`, that fill the pattern of `technology`."""
        return self._filled(self.technology.data, "technology", scenarios)

    @cached_property
    def positions(self) -> dict[str, Array]:
        """For each kind of target, its places in the vector or in the matrix's stored entries."""
        places = {kind: t.rows if "row" in kind else t.columns for kind, t in self.targets.items()}
        places["recourse"] = _entry_positions(self.matrix, self.targets["recourse"])
        places["technology"] = _entry_positions(self.technology, self.targets["technology"])
        return places

    def _filled(self, base: Array, kind: str, scenarios: Array) -> Array:
        result = np.broadcast_to(base, (len(scenarios), len(base)))
        if len(self.targets[kind]):
            result = result.copy()
            result[:, self.positions[kind]] = self.targets[kind].values(scenarios)
        return result


def make_recourse(
    first: Stage,
    second: Stage,
    technology: Sparse,
    targets: Mapping[str, Targets],
    sign: int,
    slack_columns: int,
) -> Recourse:
    """Put a second stage in minimising form, and blank the entries that scenarios set."""

    def blanked(values: Array, places: Array) -> Array:
        result = values.copy()
        result[places] = 0.0
        return result

    cost = targets["cost"]
    signed = replace(cost, weights=sign * cost.weights, offset=sign * cost.offset)
    return Recourse(
        cost=blanked(sign * second.cost, cost.columns),
        matrix=_with_pattern(second.matrix, targets["recourse"]),
        technology=_with_pattern(technology, targets["technology"]),
        row_lower=blanked(second.row_lower, targets["row_lower"].rows),
        row_upper=blanked(second.row_upper, targets["row_upper"].rows),
        lower=blanked(second.lower, targets["lower"].columns),
        upper=blanked(second.upper, targets["upper"].columns),
        integer=second.integer,
        targets={**targets, "cost": signed},
        slack_columns=slack_columns,
        first_integer=first.integer,
    )


def _with_pattern(matrix: Sparse, targets: Targets) -> Sparse:
    rows = np.concatenate([entry_rows(matrix), targets.rows])
    columns = np.concatenate([matrix.indices, targets.columns])
    data = np.concatenate([matrix.data, np.ones(len(targets))])
    result = sp.csr_array((data, (rows, columns)), matrix.shape)
    result.sort_indices()
    result.data[_entry_positions(result, targets)] = 0.0
    return result


def _entry_positions(matrix: Sparse, targets: Targets) -> Array:
    width = matrix.shape[1]
    stored = entry_rows(matrix) * width + matrix.indices
    return np.searchsorted(stored, targets.rows * width + targets.columns)
