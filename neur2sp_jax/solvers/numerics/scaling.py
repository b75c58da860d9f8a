"""Units for a model's columns, rows and objective in which the solvers' tolerances make sense.

Each unit is a power of two, so scaling and unscaling lose nothing. Integers keep their unit, and a
model whose numbers are of ordinary size is left alone.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from neur2sp_jax._base.arrays import Array, Sparse, entry_rows
from neur2sp_jax._base.tolerances import INFINITE
from neur2sp_jax.problem.stack import refilled
from neur2sp_jax.solvers.model import LinearModel
from neur2sp_jax.solvers.numerics.magnitudes import (
    HIGH,
    LARGE,
    LOW,
    SMALL,
    column_sizes,
    logarithms,
    row_sizes,
)

# These are base-2 logarithms, like the sizes in `magnitudes`.
_LARGE_ENTRY = 14  # A larger coefficient can hide a variable that is small.
_SMALL_COST, _LARGE_COST = -10, 24  # Reduced costs are resolved to 1e-6, in 16 digits.
_COST_RANGE = 44  # A cost so far below the largest is rounding noise.


@dataclass(frozen=True, eq=False)
class Scaling:
    """A solver sees each variable and each row divided by its unit.

    Attributes:
        sizes: The estimated size of each variable, unscaled, as a base-2 logarithm.
        leverage: How far an integer's coefficient can exceed the rest of its row, likewise.
        neutral: Whether every unit is one.
    """

    columns: Array
    rows: Array
    sizes: Array
    leverage: float = 0.0
    neutral: bool = False

    def same_units(self, other: "Scaling") -> bool:
        """Whether a model looks the same under both."""
        if self.neutral and other.neutral:
            return True
        return np.array_equal(self.columns, other.columns) and np.array_equal(self.rows, other.rows)

    def matrix(self, matrix: Sparse, rows: Array) -> Sparse:
        """Scale some rows, given their units."""
        values = matrix.data * self.columns[matrix.indices] / rows[entry_rows(matrix)]
        return refilled(matrix, values)

    def constraints(self, model: LinearModel) -> LinearModel:
        """Scale all of `model` but its cost."""
        if self.neutral:
            return model
        rhs = model.row_lower / self.rows, model.row_upper / self.rows
        bounds = model.lower / self.columns, model.upper / self.columns
        matrix = self.matrix(model.matrix, self.rows)
        return LinearModel(model.cost, matrix, *rhs, *bounds, model.integer)

    def units_of(self, matrix: Sparse, lower: Array, upper: Array, integer: Array) -> Array:
        """Units for new rows."""
        sizes, _ = row_sizes(matrix, _rhs_sizes(lower, upper), self.sizes, integer)
        return np.where(self.neutral & _ordinary(sizes), 1.0, _units(sizes))

    def with_rows(self, units: Array) -> "Scaling":
        """With more rows below."""
        neutral = self.neutral and bool((units == 1).all())
        return replace(self, rows=np.append(self.rows, units), neutral=neutral)


@functools.lru_cache(maxsize=16)
def unscaled(height: int, width: int) -> Scaling:
    """The scaling that changes nothing."""
    return Scaling(np.ones(width), np.ones(height), np.zeros(width), neutral=True)


def estimate_scaling(model: LinearModel) -> Scaling:
    """The units that the model's own numbers suggest."""
    sizes, rhs = column_sizes(model), _rhs_sizes(model.row_lower, model.row_upper)
    of_rows, leverages = row_sizes(model.matrix, rhs, sizes, model.integer)
    leverage = float(leverages.max(initial=0))
    if _ordinary(np.concatenate([sizes, of_rows, of_rows + leverages.clip(0)])).all():
        return replace(unscaled(*model.matrix.shape), sizes=sizes, leverage=leverage)
    return Scaling(_units(sizes), _units(of_rows), sizes, leverage)


def plain_matrix(matrix: Sparse) -> bool:
    """A quick test that no coefficient is large, and no row or column has only small ones."""
    sizes = abs(matrix.data)
    if sizes.max(initial=0) > 2.0**_LARGE_ENTRY:
        return False
    if sizes.min(initial=1) >= 2.0**SMALL:
        return True
    sums = np.append(np.bincount(entry_rows(matrix), sizes), np.bincount(matrix.indices, sizes))
    return not ((sums > 0) & (sums < 2.0**SMALL)).any()


def plain_limits(model: LinearModel) -> bool:
    """A quick test that no right-hand side or bound is large, and few are small."""
    sizes = abs(np.concatenate((model.row_lower, model.row_upper, model.lower, model.upper)))
    sizes = sizes[(sizes > 0) & (sizes < INFINITE)]
    if not len(sizes) or sizes.max() > 2.0**LARGE:
        return not len(sizes)
    small = np.count_nonzero(sizes < 2.0**SMALL)
    return bool(8 * small <= np.count_nonzero(sizes != 1))  # Ones belong to binaries.


def objective_unit(cost: Array, scaling: Scaling) -> float:
    """The unit of an objective, given its coefficients on the scaled variables."""
    rates = abs(cost[cost != 0])
    if not len(rates):
        return 1.0
    least, most = math.log2(rates.min()), math.log2(rates.max())
    if least < most - _COST_RANGE:
        least = math.log2(rates[rates >= 2.0 ** (most - _COST_RANGE)].min())
    # Searches also prune by an absolute tolerance, so a typical term must not be small either.
    spans = scaling.sizes if scaling.neutral else scaling.sizes - np.log2(scaling.columns)
    typical = float((np.log2(rates) + spans[cost != 0]).sum()) / len(rates)
    if least < _SMALL_COST or typical < LOW - 1:
        lift = min(max(LOW - least, HIGH / 2 - typical), _LARGE_COST - most)
        return 2.0 ** -max(round(lift), 0)
    if most > _LARGE_COST:
        return 2.0 ** max(round(min(most - HIGH, least - LOW)), 0)
    return 1.0


def _rhs_sizes(lower: Array, upper: Array) -> Array:
    return np.maximum(logarithms(lower), logarithms(upper))


def _ordinary(sizes: Array) -> Array:
    return (sizes >= SMALL) & (sizes <= LARGE)


def _units(sizes: Array) -> Array:
    return np.exp2(np.round(sizes - np.clip(sizes, LOW, HIGH)))
