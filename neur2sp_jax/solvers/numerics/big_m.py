"""Shrinks the coefficients of integers to what their rows can need.

With a big-M a hundred million times its flow, both solvers return wrong proofs at any tolerance,
and no check of a solution can show that. So such a model is changed before they see it.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, entry_rows
from neur2sp_jax._base.tolerances import INFINITE, integer_bounds
from neur2sp_jax.problem.stack import refilled
from neur2sp_jax.solvers.model import LinearModel
from neur2sp_jax.solvers.numerics.presolve import Reduced, Reduction

_ROUNDS = 8  # Bounds pass along one row in each.
_MARGIN = 2.0  # A coefficient stays this many times what is needed, so that rounding cannot matter.


@dataclass(frozen=True)
class BigM(Reduction):
    """Admits no new solution, and keeps an optimum if one costs at most `ceiling`."""

    ceiling: float = np.inf

    def accepts(self, model: LinearModel) -> bool:
        return model.hessian is None and bool(model.integer.any())

    def apply(self, model: LinearModel) -> Reduced:
        return Reduced.in_place(_shrunk(model, self.ceiling))


def _shrunk(model: LinearModel, ceiling: float) -> LinearModel:
    lower, upper = implied_bounds(model, ceiling)
    upper = np.minimum(upper, _most_useful(model, lower, upper))
    matrix, height = model.matrix, len(model.row_lower)
    rows, columns = entry_rows(matrix), matrix.indices
    signs = np.where(model.row_lower > -INFINITE, 1.0, -1.0)
    one_sided = (model.row_lower > -INFINITE) != (model.row_upper < INFINITE)
    values = signs[rows] * matrix.data
    rhs = np.where(signs > 0, model.row_lower, -model.row_upper)
    # Each row now reads `values @ v >= rhs`, and is hardest to meet with `v` at `worst`.
    worst = np.where(values > 0, lower[columns], upper[columns])
    worst[values == 0] = 0.0
    with np.errstate(invalid="ignore"):
        needs = _MARGIN * (rhs - np.bincount(rows, values * worst, height))
    cut = model.integer[columns] & (one_sided & (needs > 0))[rows] & (abs(values) > needs[rows])
    if not cut.any():
        return model
    # The old term goes before the new one comes, since a right-hand side may hold the big-M too.
    rhs = rhs - np.bincount(rows[cut], values[cut] * worst[cut], height)
    values[cut] = np.sign(values[cut]) * needs[rows[cut]]
    rhs = rhs + np.bincount(rows[cut], values[cut] * worst[cut], height)
    return replace(
        model,
        matrix=refilled(matrix, signs[rows] * values),
        row_lower=np.where(one_sided & (signs > 0), rhs, model.row_lower),
        row_upper=np.where(one_sided & (signs < 0), -rhs, model.row_upper),
    )


def _one_sided(model: LinearModel) -> tuple[Sparse, Array]:
    """The rows as `matrix @ v >= rhs`."""
    matrix = sp.vstack([model.matrix, -model.matrix], format="csr")
    rhs = np.append(model.row_lower, -model.row_upper)
    matrix = matrix[rhs > -INFINITE]
    matrix.eliminate_zeros()
    return matrix, rhs[rhs > -INFINITE]


def _most_useful(model: LinearModel, lower: Array, upper: Array) -> Array:
    """More of a variable that earns nothing is useless once it alone meets the rows it helps."""
    matrix, rhs = _one_sided(model)
    helps, enough = matrix.data > 0, lower.copy()
    limits = _limits(-matrix, -rhs, lower, upper)
    np.maximum.at(enough, matrix.indices[helps], limits[helps])
    return np.where(~model.integer & (model.cost >= 0) & (enough > -np.inf), enough, np.inf)


def implied_bounds(model: LinearModel, ceiling: float = np.inf) -> tuple[Array, Array]:
    """Bounds that the rows and the ceiling put on the continuous variables."""
    matrix, rhs = _one_sided(model.with_rows(model.cost[None], upper=ceiling))
    lower, upper = integer_bounds(model.lower, model.upper, model.integer)
    lower[lower <= -INFINITE], upper[upper >= INFINITE] = -np.inf, np.inf
    flowing = ~model.integer[matrix.indices]
    rising, falling = flowing & (matrix.data > 0), flowing & (matrix.data < 0)
    for _ in range(_ROUNDS):
        limits, before = _limits(matrix, rhs, lower, upper), np.append(lower, upper)
        np.maximum.at(lower, matrix.indices[rising], limits[rising])
        np.minimum.at(upper, matrix.indices[falling], limits[falling])
        if np.allclose(before, np.append(lower, upper), rtol=0.1, atol=0):
            break
    return np.minimum(lower, upper), np.maximum(lower, upper)


def _limits(matrix: Sparse, rhs: Array, lower: Array, upper: Array) -> Array:
    """For each entry of `matrix @ v >= rhs`, the bound that the rest of its row implies."""
    rows, values, height = entry_rows(matrix), matrix.data, len(rhs)
    most = values * np.where(values > 0, upper[matrix.indices], lower[matrix.indices])
    endless = np.isinf(most)
    most[endless] = 0.0
    rounding = 4 * np.finfo(float).eps * np.bincount(rows, abs(most), height)
    others = (np.bincount(rows, most, height) + rounding)[rows] - most
    others[np.bincount(rows, endless, height)[rows] > endless] = np.inf
    return (rhs[rows] - others) / values
