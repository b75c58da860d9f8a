"""The second stage as arrays, always minimising: all that a worker needs to label a sample."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, digest, entry_rows
from neur2sp_jax.problem.hessians import Hessians, blocks, require_convex
from neur2sp_jax.problem.random_entries import TARGET_KINDS, Targets
from neur2sp_jax.problem.stage import Stage


class AnyRecourse(Protocol):
    """What every kind of recourse says of itself. `Recourse` and `FunctionRecourse` are the kinds.

    Its costs come from an `Oracle`. Only if it `has_matrices` may anything else be read of it.
    """

    @property
    def fingerprint(self) -> str:
        """Identifies the function `Q(x, scenario)`."""

    @property
    def rounded_fingerprint(self) -> str:
        """The same, without digits that are only rounding."""

    @property
    def has_matrices(self) -> bool:
        """Whether it can be written into a model, which bounds, prices and proofs need."""

    @property
    def has_duals(self) -> bool:
        """Whether the cost is convex in the decision, and each solve gives a cut that is tight."""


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
    hessians: Hessians | None = None

    @property
    def limits(self) -> tuple[Array, Array, Array, Array]:
        """The rows' lower and upper limits, and then the variables'."""
        return self.row_lower, self.row_upper, self.lower, self.upper


@dataclass(frozen=True, eq=False)
class Recourse:
    """`min cost @ y` with `row_lower <= technology @ x + matrix @ y <= row_upper`.

    A maximising problem has its costs negated here. Both matrices store a zero wherever a
    scenario sets an entry. The last `slack_columns` variables are elastic slack.
    `first_integer` says which entries of `x` are integers, and so exact.

    A quadratic recourse adds `y @ hessian @ y / 2`, and has the variables' `names` for errors.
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
    hessian: Sparse | None = None
    names: tuple[str, ...] = ()

    has_matrices = True

    @cached_property
    def fingerprint(self) -> str:
        """Identifies the function `Q(x, scenario)`. Names and distributions play no part."""
        return self._digest(lambda values: values)

    @cached_property
    def rounded_fingerprint(self) -> str:
        """With the random entries to seven digits. A builder's last ones follow its history."""
        return self._digest(lambda values: values.astype(np.float32))

    def _digest(self, kept: Callable[[Any], Any]) -> str:
        random = [self.targets[kind] for kind in (*TARGET_KINDS, "hessian") if kind in self.targets]
        return digest(
            *(self.cost, self.matrix, self.technology, self.row_lower, self.row_upper),
            *(self.lower, self.upper, self.integer),
            *(
                part
                for t in random
                for part in (t.rows, t.columns, kept(t.weights), kept(t.offset))
            ),
            *([self.hessian] if self.quadratic else []),
        )

    @property
    def continuous(self) -> bool:
        """Whether no recourse variable is an integer."""
        return not self.integer.any()

    @property
    def has_duals(self) -> bool:
        """Whether the cost is convex in the decision, and each solve gives a cut that is tight."""
        return self.continuous

    @property
    def has_basis(self) -> bool:
        """Whether a solve ends at a simplex basis, from which a similar one is quick."""
        return self.continuous and not self.quadratic

    @property
    def polyhedral(self) -> bool:
        """Whether the cost is the maximum of finitely many cuts, as that of an LP is."""
        return self.has_duals and not self.quadratic

    @property
    def quadratic(self) -> bool:
        """Whether the cost has quadratic terms."""
        return self.hessian is not None

    @property
    def fixed_cost(self) -> float:
        """That of the variables that bounds fix. A random entry is blank here, and adds nothing."""
        held = self.lower == self.upper
        return float(self.cost[held] @ self.lower[held])

    @property
    def least_rate(self) -> float:
        """The size of the smallest unit cost that is not zero."""
        return float(abs(self.cost[self.cost != 0]).min(initial=np.inf))

    def relaxed(self) -> "Recourse":
        """Without integrality."""
        return replace(self, integer=np.zeros_like(self.integer))

    def realise(self, scenarios: Array, decisions: Array | None = None) -> Realised:
        """The data for scenarios `(B, d)`. With decisions `(B, n)`, `T x` is subtracted."""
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
            hessians=self._hessians(scenarios),
        )

    def slack_used(self, solutions: Array) -> Array:
        """The total elastic slack in each row of `solutions`."""
        return solutions[:, len(self.cost) - self.slack_columns :].sum(axis=1)

    def technology_entries(self, scenarios: Array) -> Array:
        """The values, `(B, nnz)`, that fill the pattern of `technology`."""
        return self._filled(self.technology.data, "technology", scenarios)

    @cached_property
    def positions(self) -> dict[str, Array]:
        """For each kind of target, its places in the vector or in the matrix's stored entries."""
        places = {kind: t.rows if "row" in kind else t.columns for kind, t in self.targets.items()}
        places["recourse"] = _entry_positions(self.matrix, self.targets["recourse"])
        places["technology"] = _entry_positions(self.technology, self.targets["technology"])
        if self.hessian is not None and "hessian" in self.targets:
            places["hessian"] = _entry_positions(self.hessian, self.targets["hessian"])
        return places

    def _hessians(self, scenarios: Array) -> Hessians | None:
        """Random entries can only be judged once they have values, so this checks convexity."""
        if self.hessian is None:
            return None
        if "hessian" not in self.targets or not len(scenarios):
            return Hessians.of(self.hessian, self.hessian.data[None])
        found = Hessians.of(self.hessian, self._filled(self.hessian.data, "hessian", scenarios))
        if found.coupled[self.targets["hessian"].rows].any() or (found.diagonals < 0).any():
            distinct = Hessians.of(self.hessian, np.unique(found.data, axis=0))
            joined = distinct.joined(np.arange(len(distinct.data)))
            require_convex(joined, self.names, " in every scenario")
        return found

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

    signed = {
        kind: replace(own, weights=sign * own.weights, offset=sign * own.offset)
        for kind, own in targets.items()
        if kind in ("cost", "hessian")
    }
    hessian = _hessian(second, signed.get("hessian"), sign)
    return Recourse(
        cost=blanked(sign * second.cost, targets["cost"].columns),
        matrix=_with_pattern(second.matrix, targets["recourse"]),
        technology=_with_pattern(technology, targets["technology"]),
        row_lower=blanked(second.row_lower, targets["row_lower"].rows),
        row_upper=blanked(second.row_upper, targets["row_upper"].rows),
        lower=blanked(second.lower, targets["lower"].columns),
        upper=blanked(second.upper, targets["upper"].columns),
        integer=second.integer,
        targets={**targets, **signed},
        slack_columns=slack_columns,
        first_integer=first.integer,
        hessian=hessian,
        names=() if hessian is None else second.names,
    )


def _hessian(second: Stage, random: Targets | None, sign: int) -> Sparse | None:
    """In minimising form. The blocks that no scenario changes must be convex as they are."""
    hessian = None if second.hessian is None else sign * second.hessian
    if random is None:
        require_convex(hessian, second.names)
        return hessian
    hessian = _with_pattern(
        sp.csr_array((second.size,) * 2) if hessian is None else hessian, random
    )
    labels = blocks(hessian)
    fixed = np.flatnonzero(~np.isin(labels, labels[random.rows]))
    require_convex(hessian[fixed][:, fixed], [second.names[column] for column in fixed])
    return hessian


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
