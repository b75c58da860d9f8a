"""Quadratic costs, `v @ hessian @ v / 2`. A linear cost has the Hessian `None`."""

import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import (
    Array,
    Sparse,
    as_floats,
    as_graph,
    as_sparse,
    as_vector,
    entry_rows,
)
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import listed
from neur2sp_jax.problem.stack import Stack, refilled

LINEAR_ROWS = "Only the objective may be quadratic: move the term there, or use linear pieces."
"""The remedy for a quadratic row."""

_SHIFTS = (1e-14, 1e-12, 1e-10, 1e-8)
"""Added in turn to a unit diagonal. A matrix that needs more to be definite is not convex."""

_NEGLIGIBLE = 100  # A square below so many times the shift is only the shift's own.
_NOISE = 1e-10  # Elimination leaves such entries of zeros, and they would mislead a row's scaling.


class NotConvex(InputError):
    """The quadratic terms on these `columns` are not convex."""

    def __init__(self, columns: Array) -> None:
        super().__init__("A quadratic cost is not convex. Check the signs of its terms.")
        self.columns = columns

    def __reduce__(self) -> tuple[Any, ...]:
        return NotConvex, (self.columns,)

    def named(self, names: Sequence[str], where: str = "") -> InputError:
        """The error in the user's words. Columns beyond the `names` are those of further copies."""
        own = (names[column % len(names)] for column in self.columns)
        shown = listed(dict.fromkeys(re.sub(r"^~aux:(.*)\.copy$", r"\1", name) for name in own))
        return InputError(
            f"The quadratic cost on {shown} is not convex{where}. A minimised cost must curve "
            "upwards in every direction, and a maximised one downwards. Check the signs, or write "
            "a product or a discount with binary variables and linear rows."
        )


def as_hessian(value: Any, size: int) -> Sparse | None:
    """The symmetric part of a matrix, or the matrix with this diagonal."""
    if value is None:
        return None
    if not sp.issparse(value) and as_floats(value, "hessian").ndim < 2:
        value = sp.diags_array(as_vector(value, size, "hessian"))
    matrix = as_sparse(value, size, "hessian")
    if matrix.shape[0] != size:
        raise InputError(f"hessian has shape {matrix.shape}; expected ({size}, {size}).")
    matrix = as_sparse((matrix + matrix.T) / 2, size, "hessian")
    return matrix if matrix.nnz else None


def of_products(first: Any, second: Any, coefficients: Any, size: int) -> Sparse | None:
    """The Hessian of `sum(coefficients * v[first] * v[second])`."""
    places = np.asarray(first, int), np.asarray(second, int)
    entries = 2 * np.asarray(coefficients, float)
    return as_hessian(sp.csr_array((entries, places), (size, size)), size) if len(entries) else None


def padded(hessian: Sparse | None, size: int) -> Sparse | None:
    """With linear variables after its own, up to `size`."""
    if hessian is None:
        return None
    starts = np.pad(hessian.indptr, (0, size - hessian.shape[0]), "edge")
    return sp.csr_array((hessian.data, hessian.indices, starts), (size, size))


def among(hessian: Sparse | None, columns: Array) -> Sparse | None:
    """The terms that have only these variables."""
    return None if hessian is None else hessian[columns][:, columns]


def curved(hessian: Sparse | None, size: int) -> Array:
    """Which variables are in a quadratic term."""
    return np.zeros(size, bool) if hessian is None else np.diff(hessian.indptr) > 0


def cost_at(cost: Array, hessian: Sparse | None, points: Array) -> Array:
    """The cost of points `(..., n)`."""
    if hessian is None:
        return points @ cost
    flat = points.reshape(-1, len(cost))
    return points @ cost + ((hessian @ flat.T).T * flat).sum(axis=1).reshape(points.shape[:-1]) / 2


def gradient_at(cost: Array, hessian: Sparse | None, point: Array) -> Array:
    """The cost's gradient at one point."""
    return cost if hessian is None else cost + hessian @ point


def blocks(pattern: Sparse) -> Array:
    """A label for each variable, shared by those that a chain of stored entries joins."""
    from scipy.sparse.csgraph import connected_components

    ones = refilled(pattern, np.ones(pattern.nnz))
    return connected_components(as_graph(ones), directed=False)[1]


def squares(hessian: Sparse) -> Sparse:
    """A sparse `F` with `F.T @ F == hessian`, so that the cost is a sum of squares.

    Raises `NotConvex` if there is none.
    """
    diagonal, rows = hessian.diagonal(), entry_rows(hessian)
    joined = np.zeros(len(diagonal), bool)
    joined[rows[(rows != hessian.indices) & (hessian.data != 0)]] = True
    if (wrong := (diagonal < 0) | (joined & (diagonal == 0))).any():
        labels = blocks(hessian)
        raise NotConvex(np.flatnonzero(np.isin(labels, labels[wrong])))
    roots = sp.diags_array(np.sqrt(diagonal), format="csr")
    alone = roots[np.flatnonzero(~joined & (diagonal > 0))]
    if not joined.any():
        return alone
    columns = np.flatnonzero(joined)
    scale = sp.diags_array(1 / np.sqrt(diagonal[columns]))
    factor = _cholesky(sp.csr_array(scale @ hessian[columns][:, columns] @ scale), columns)
    return sp.vstack([alone, factor @ roots[columns]], format="csr")


def _cholesky(unit: Sparse, columns: Array) -> Sparse:
    """Of a matrix with a unit diagonal, which may be singular, over the model's `columns`."""
    from scipy.sparse.linalg import splu

    wrong = np.ones(len(columns), bool)
    for shift in _SHIFTS:
        shifted = as_graph(sp.csr_array(unit + shift * sp.eye_array(len(columns)))).tocsc()
        try:
            found = splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError:  # A pivot of exactly zero.
            continue
        pivots = found.U.diagonal()
        wrong = (pivots[found.perm_c] <= 0) | (found.perm_r != found.perm_c)
        if not wrong.any():
            factor = sp.csr_array(sp.diags_array(1 / np.sqrt(pivots)) @ found.U)[:, found.perm_c]
            largest = np.maximum.reduceat(abs(factor.data), factor.indptr[:-1])
            factor.data[abs(factor.data) < max(_NOISE, shift)] = 0.0
            factor.eliminate_zeros()
            return factor[np.flatnonzero(largest**2 > _NEGLIGIBLE * shift)]
    labels = blocks(unit)
    raise NotConvex(columns[np.isin(labels, labels[wrong])])


def require_convex(hessian: Sparse | None, names: Sequence[str], where: str = "") -> None:
    """Refuse, by the variables' `names`, a minimised cost that is not convex."""
    try:
        if hessian is not None:
            squares(hessian)
    except NotConvex as error:
        raise error.named(names, where) from None


class Hessians(Stack):
    """One Hessian for each scenario. They are symmetric, so `weighted` multiplies by them."""

    @cached_property
    def coupled(self) -> Array:
        """Which variables are in a product with another."""
        return self.count(self.rows != self.columns) > 0

    @cached_property
    def diagonals(self) -> Array:
        """The diagonal for each row of `data`."""
        return self.row_sums(self.data * (self.rows == self.columns))


def costs_at(costs: Array, hessians: Hessians | None, points: Array) -> Array:
    """Each scenario's cost at its row of `points`."""
    rates = costs if hessians is None else costs + hessians.weighted(points) / 2
    return (rates * points).sum(axis=1)
