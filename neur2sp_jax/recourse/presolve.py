"""Shrinks integer recourse problems before a solver sees them. Every step keeps the optimum."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, entry_rows
from neur2sp_jax._base.tolerances import NOISE, allowance, forgiven, integer_bounds
from neur2sp_jax.problem.recourse import Realised, Recourse
from neur2sp_jax.solvers import LinearModel


@dataclass(frozen=True, eq=False)
class Structure:
    """What can be known about a recourse matrix before any decision or scenario.

    Attributes:
        rows: The row of each stored entry.
        single: Rows with one fixed coefficient, which are really bounds.
        whole: Rows whose left side is always an integer.
        linked: Rows in which the decision takes part.
    """

    matrix: Sparse
    rows: Array
    single: Array
    whole: Array
    linked: Array


def analyse(recourse: Recourse) -> Structure:
    """Classify the rows."""
    matrix = recourse.matrix
    rows, count = entry_rows(matrix), matrix.shape[0]
    fixed = np.bincount(recourse.targets["recourse"].rows, minlength=count) == 0
    fractional = ~recourse.integer[matrix.indices] | (matrix.data != np.round(matrix.data))
    return Structure(
        matrix=matrix,
        rows=rows,
        single=fixed & (np.diff(matrix.indptr) == 1),
        whole=fixed & (np.bincount(rows, fractional, count) == 0),
        linked=np.diff(recourse.technology.indptr) > 0,
    )


def round_rhs(data: Realised, structure: Structure) -> Realised:
    """Round the sides of integer-valued rows inwards, so that more subproblems are equal."""
    low, high = integer_bounds(data.row_lower, data.row_upper, structure.whole)
    return replace(data, row_lower=low, row_upper=high)


def reduce(model: LinearModel, structure: Structure) -> tuple[LinearModel, Array] | None:
    """Turn one-entry rows into bounds, and drop the columns that the decision forces to zero.

    Returns the smaller model and the mask of the columns it keeps, or `None` if infeasible.
    """
    lower, upper = _tightened_bounds(model, structure)
    if (crossed := (lower > upper).nonzero()[0]).size:
        excess, sizes = (lower - upper)[crossed], abs(lower[crossed])
        if model.integer[crossed].any() or (excess > allowance(sizes)).any():
            return None
        upper = np.maximum(lower, upper)
    kept = ~((lower == 0) & (upper == 0)) & ~_forced_to_zero(model, structure, lower)
    matrix, entries, rows, emptied = _submatrix(structure, kept.tobytes())
    if emptied.size and np.maximum(model.row_lower, -model.row_upper)[emptied].max() > NOISE:
        return None
    if model.matrix is not structure.matrix:
        values = model.matrix.data[entries]
        matrix = sp.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)
    sides, bounds = (model.row_lower[rows], model.row_upper[rows]), (lower[kept], upper[kept])
    return LinearModel(model.cost[kept], matrix, *sides, *bounds, model.integer[kept]), kept


@functools.lru_cache(maxsize=8)
def _submatrix(structure: Structure, columns: bytes) -> tuple[Sparse, Array, Array, Array]:
    """The matrix on a mask of columns, with the entries and rows it keeps and the rows emptied.

    One decision meets many scenarios, and a `Session` skips a matrix that it already holds.
    """
    matrix, kept = structure.matrix, np.frombuffer(columns, bool)
    entries = kept[matrix.indices] & ~structure.single[structure.rows]
    lengths = np.bincount(structure.rows[entries], minlength=matrix.shape[0])
    rows = lengths > 0
    starts = np.append(0, np.cumsum(lengths[rows]))
    places = (np.cumsum(kept) - 1)[matrix.indices[entries]]
    smaller = sp.csr_array((matrix.data[entries], places, starts), (rows.sum(), kept.sum()))
    return smaller, entries, rows, np.flatnonzero(~rows & ~structure.single)


def _tightened_bounds(model: LinearModel, structure: Structure) -> tuple[Array, Array]:
    lower, upper = integer_bounds(model.lower, model.upper, model.integer)
    if (rows := structure.single.nonzero()[0]).size:
        entries = model.matrix.indptr[rows]
        columns, factor = model.matrix.indices[entries], model.matrix.data[entries]
        sides = np.array([model.row_lower[rows], model.row_upper[rows]])
        low, high = ends = np.where(factor > 0, sides, sides[::-1]) / factor
        if (whole := model.integer[columns] & ~structure.whole[rows]).any():
            # What the row forgives, and no more: a large factor must not round a small need away.
            slack = np.minimum(forgiven(ends), forgiven(ends * factor) / abs(factor))
            low, high = low - whole * slack[0], high + whole * slack[1]
        np.maximum.at(lower, columns, low)
        np.minimum.at(upper, columns, high)
    np.ceil(lower, out=lower, where=model.integer)
    np.floor(upper, out=upper, where=model.integer)
    return lower + 0.0, upper


def _forced_to_zero(model: LinearModel, structure: Structure, lower: Array) -> Array:
    """Columns in a linked row that holds a sum of non-negative terms at or below zero."""
    matrix, forced = model.matrix, np.zeros(len(lower), bool)
    for sign, side in ((1, model.row_upper), (-1, model.row_lower)):
        closed = structure.linked & (side == 0)
        if closed.any():
            spoils = (sign * matrix.data < 0) | (lower[matrix.indices] != 0)
            closed &= np.bincount(structure.rows, spoils, len(side)) == 0
            forced[matrix.indices[closed[structure.rows] & (matrix.data != 0)]] = True
    return forced
