"""Mixed-integer rounding (Nemhauser and Wolsey, 1990): a need for 2.3 units is one for 3."""

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.problem import Recourse, Stage
from neur2sp_jax.problem.recourse import Realised
from neur2sp_jax.problem.stack import Stack

LEAST_FRACTION = 1e-3
"""A right-hand side closer above an integer may be there by noise, and gives steep cuts."""

MOST_UNITS = 1e6
"""The fraction of a larger right-hand side has too few digits left to be divided by."""


def rounded(coefficients: Array, integer: Array, fraction: Array) -> Array:
    """For `a @ z >= b` with `z >= 0` and `b % 1 == fraction`: the row that is `>= ceil(b)`."""
    up = np.floor(coefficients) + np.minimum(coefficients % 1 / fraction, 1)
    return np.where(integer, up, np.maximum(coefficients, 0) / fraction)


def dual_rows(recourse: Recourse) -> int:
    """How many rows can have a dual: the recourse's, and a rounding of each of their limits."""
    return recourse.matrix.shape[0] * (1 if recourse.continuous else 3)


def rounded_rows(
    data: Realised, inner: Stack, linking: Stack, integer: Array, first: Stage
) -> tuple[Array, Stack, Stack, Array]:
    """Rounded rows `inner @ y + linking @ x >= rhs`, after their numbers among `dual_rows`.

    A row is divided by the most common coefficient of its integer recourse variables.
    """
    count, fit = inner.shape[0], inner.count(integer[inner.columns] & (inner.data[0] != 0)) > 0
    for stack, lower in ((inner, data.lower.min(axis=0)), (linking, first.lower)):
        fit &= stack.count((np.ptp(stack.data, axis=0) > 0) | (lower[stack.columns] < 0)) == 0
    divisors = np.ones(count)
    for row in np.flatnonzero(fit):
        entries = slice(*inner.starts[row : row + 2])
        sizes = abs(inner.data[0, entries][integer[inner.columns[entries]]])
        values, repeats = np.unique(-sizes[sizes > 0], return_counts=True)
        divisors[row] = -values[repeats.argmax()]
    needs = np.hstack([data.row_lower, -data.row_upper]) / np.tile(divisors, 2)
    fraction = np.where(np.isfinite(needs), needs, 0.0) % 1
    useful = (fraction > LEAST_FRACTION) & (abs(needs) < MOST_UNITS)
    chosen = np.flatnonzero(np.tile(fit, 2) & useful.any(axis=0))
    rows, fraction = chosen % count, np.where(useful, fraction, 1.0)[:, chosen]
    factors = np.where(chosen < count, 1, -1)[None] / divisors[rows]

    def scaled(stack: Stack, integer: Array) -> Stack:
        part = stack.take(rows, factors)
        values = rounded(part.data, integer[part.columns], fraction[:, part.rows])
        return Stack(part.shape, part.rows, part.columns, values)

    rhs = np.where(useful, np.ceil(needs), -np.inf)[:, chosen]
    return count + chosen, scaled(inner, integer), scaled(linking, first.integer), rhs
