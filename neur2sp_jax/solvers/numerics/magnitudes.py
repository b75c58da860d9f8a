"""Estimates how large a model's variables and rows are. Every size here is a base-2 logarithm.

The matrix tells how the continuous variables compare, up to one factor for each connected block.
Right-hand sides, bounds and the coefficients of integers then vote on that factor. Any of them can
mislead (a bound of 1e9 for "none", a big-M, a remainder from rounding), so no single one decides.
"""

import numpy as np

from neur2sp_jax._base.arrays import Array, Sparse, entry_rows
from neur2sp_jax._base.tolerances import INFINITE
from neur2sp_jax.solvers.model import LinearModel

SMALL, LARGE = -6, 20
"""Between these sizes, the solvers' absolute tolerances neither blur a value nor ask too much."""

LOW, HIGH = 0, 10
"""Where the sizes of a model that needs scaling are moved to."""

_SWEEPS = (np.inf,) * 4 + (3.0,) * 6  # The later sweeps limit the pull of a stray coefficient.
_NEGLIGIBLE = 30  # A coefficient so far below its row's and its column's largest tells nothing.
_COST_SPREAD = 24  # No variable is taken to be so large that it dwarfs the others' cost by more.


def logarithms(values: Array) -> Array:
    """The size of each value. Zero and "no limit" have the size minus infinity."""
    sizes = np.abs(values)
    telling = (sizes > 0) & (sizes < INFINITE)
    return np.log2(sizes, out=np.full(len(sizes), -np.inf), where=telling)


def column_sizes(model: LinearModel) -> Array:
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
    rhs = np.maximum(logarithms(model.row_lower), logarithms(model.row_upper))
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


def row_sizes(matrix: Sparse, rhs: Array, sizes: Array, integer: Array) -> tuple[Array, Array]:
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
