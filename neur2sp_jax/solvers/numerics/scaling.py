"""Units for a model's columns, rows and objective in which the solvers' tolerances make sense.

Each unit is a power of two, so scaling and unscaling lose nothing. Integers keep their unit, and a
model whose numbers are of ordinary size is left alone.

The units come from estimates of size, which are all base-2 logarithms. The matrix tells how the
continuous variables compare, up to one factor for each connected block. Right-hand sides, bounds
and the coefficients of integers then vote on that factor. Any of them can mislead (a bound of 1e9
for "none", a big-M, a remainder from rounding), so no single one decides.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from neur2sp_jax._base.arrays import Array, Sparse, entry_rows
from neur2sp_jax._base.tolerances import INFINITE
from neur2sp_jax.problem.stack import refilled
from neur2sp_jax.solvers.model import LinearModel

SMALL, LARGE = -6, 20
"""Between these sizes, the solvers' absolute tolerances neither blur a value nor ask too much."""

LOW, HIGH = 0, 10
"""Where the sizes of a model that needs scaling are moved to."""

_SWEEPS = (np.inf,) * 4 + (3.0,) * 6  # The later sweeps limit the pull of a stray coefficient.
_NEGLIGIBLE = 30  # A coefficient so far below its row's and its column's largest tells nothing.
_COST_SPREAD = 24  # No variable is taken to be so large that it dwarfs the others' cost by more.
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
        sizes, _ = _row_sizes(matrix, _rhs_sizes(lower, upper), self.sizes, integer)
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
    sizes, rhs = _column_sizes(model), _rhs_sizes(model.row_lower, model.row_upper)
    of_rows, leverages = _row_sizes(model.matrix, rhs, sizes, model.integer)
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


def logarithms(values: Array) -> Array:
    """The size of each value. Zero and "no limit" have the size minus infinity."""
    sizes = np.abs(values)
    telling = (sizes > 0) & (sizes < INFINITE)
    return np.log2(sizes, out=np.full(len(sizes), -np.inf), where=telling)


def _column_sizes(model: LinearModel) -> Array:
    """The likely size of each variable. That of an integer is zero."""
    height, width = model.matrix.shape
    rows, columns, logs = _entries(model.matrix)
    discrete = model.integer[columns]
    steps = _largest(rows[discrete], logs[discrete], height)
    rows, columns, logs = rows[~discrete], columns[~discrete], logs[~discrete]
    peers = np.minimum(_largest(rows, logs, height)[rows], _largest(columns, logs, width)[columns])
    telling = logs > peers - _NEGLIGIBLE
    rows, columns, logs = rows[telling], columns[telling], logs[telling]

    of_row, of_column = _balance(rows, columns, logs, height, width)
    block = _blocks(rows, columns, height, width)
    linked, first = np.unique(rows, return_index=True)
    bounds = [logarithms(bound) for bound in (model.lower, model.upper)]
    rhs = _rhs_sizes(model.row_lower, model.row_upper)
    votes = [(block[columns[first]], (size - of_row)[linked]) for size in (rhs, steps)]
    near, far = np.minimum(*bounds), np.maximum(*bounds)
    stands_in = (near >= SMALL) & (far > near + _NEGLIGIBLE)  # As in -1e18 <= y <= 7.
    votes += [(block, np.where(stands_in, near, far) - of_column)]
    voters, shifts = (np.concatenate(part) for part in zip(*votes, strict=True))
    least, most = _quartiles(voters[shifts > -np.inf], shifts[shifts > -np.inf], width)
    unmoved = (LOW + HIGH) / 2 - _mean(block, of_column, width)
    sizes = of_column + np.clip(unmoved, least, most)[block]

    boxed = np.maximum(abs(model.lower), abs(model.upper)) < INFINITE
    sizes = np.where(boxed, np.minimum(sizes, np.maximum(np.maximum(*bounds), SMALL)), sizes)
    sizes[model.integer] = 0.0
    return _in_line_with_costs(sizes, model, unknown=np.isinf(least)[block] & ~model.integer)


def _row_sizes(matrix: Sparse, rhs: Array, sizes: Array, integer: Array) -> tuple[Array, Array]:
    """The size at which each row must be resolved, and how far its integers' steps exceed that.

    `rhs` and `sizes` are those of the right-hand sides and of the variables.
    """
    height = matrix.shape[0]
    rows, columns, logs = _entries(matrix)
    discrete = integer[columns]
    flows = _largest(rows[~discrete], (logs + sizes[columns])[~discrete], height)
    steps = _largest(rows[discrete], logs[discrete], height)
    finest = -_largest(rows[discrete], -logs[discrete], height)
    finest = np.where(rhs > -np.inf, np.minimum(finest, rhs), finest)
    counted = np.where(steps < LOW, steps, np.maximum(finest, LOW))
    mixed = np.maximum(flows, np.maximum(np.minimum(rhs, LOW), steps - _NEGLIGIBLE))
    resolved = np.where(flows > -np.inf, mixed, np.where(steps > -np.inf, counted, LOW))
    # Without a continuous term, a step can only hide a limit, which the answer's check sees.
    excess = steps - np.where(flows > -np.inf, mixed, finest)
    return resolved, np.where(flows > -np.inf, excess, np.minimum(excess, LARGE))


def _entries(matrix: Sparse) -> tuple[Array, Array, Array]:
    stored = matrix.data != 0
    return entry_rows(matrix)[stored], matrix.indices[stored], np.log2(abs(matrix.data[stored]))


def _largest(groups: Array, values: Array, count: int) -> Array:
    largest = np.full(count, -np.inf)
    np.maximum.at(largest, groups, values)
    return largest


def _mean(groups: Array, values: Array, count: int) -> Array:
    return np.bincount(groups, values, count) / np.maximum(np.bincount(groups, None, count), 1)


def _balance(
    rows: Array, columns: Array, logs: Array, height: int, width: int
) -> tuple[Array, Array]:
    """Sizes at which each term is about as large as its row, by alternating least squares."""
    of_row, of_column = np.zeros(height), np.zeros(width)
    for pull in _SWEEPS:
        of_row += _mean(rows, (logs + of_column[columns] - of_row[rows]).clip(-pull, pull), height)
        step = _mean(columns, (of_row[rows] - logs - of_column[columns]).clip(-pull, pull), width)
        of_column += step
        if abs(step).max(initial=0) < 0.25:
            break
    return of_row, of_column


def _blocks(rows: Array, columns: Array, height: int, width: int) -> Array:
    """For each column, the last of the columns that a chain of rows joins it to."""
    block = np.arange(width)
    while True:
        reached = _largest(rows, block[columns].astype(float), height)[rows].astype(int)
        if np.array_equal(reached, block[columns]):
            return block
        np.maximum.at(block, block[columns], reached)
        while not np.array_equal(block, block[block]):
            block = block[block]


def _quartiles(groups: Array, values: Array, count: int) -> tuple[Array, Array]:
    """Each group's lower and upper quartile. An empty group's are infinite."""
    ordered = values[np.lexsort((values, groups))]
    lengths = np.bincount(groups, minlength=count)
    ends, inset, filled = np.cumsum(lengths), (lengths - 1) // 4, lengths > 0
    least, most = np.full(count, -np.inf), np.full(count, np.inf)
    least[filled] = ordered[(ends - lengths + inset)[filled]]
    most[filled] = ordered[(ends - 1 - inset)[filled]]
    return least, most


def _in_line_with_costs(sizes: Array, model: LinearModel, unknown: Array) -> Array:
    """Let the objective size the variables that nothing else does, such as an uncut epigraph."""
    rates = logarithms(model.cost)
    costly = rates > -np.inf
    terms = np.sort((rates + sizes)[costly & ~unknown])
    if not len(terms):
        return sizes
    typical = terms[(len(terms) - 1) // 2] - rates
    alone = np.bincount(model.matrix.indices, minlength=len(sizes)) == 0
    sizes = np.where(unknown & costly & alone, typical, sizes)
    return np.minimum(sizes, np.maximum(typical + _COST_SPREAD, HIGH))


def _rhs_sizes(lower: Array, upper: Array) -> Array:
    return np.maximum(logarithms(lower), logarithms(upper))


def _ordinary(sizes: Array) -> Array:
    return (sizes >= SMALL) & (sizes <= LARGE)


def _units(sizes: Array) -> Array:
    return np.exp2(np.round(sizes - np.clip(sizes, LOW, HIGH)))
