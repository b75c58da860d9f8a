"""What is left of a model once some of its variables are fixed."""

from dataclasses import dataclass, replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.solvers import LinearModel
from neur2sp_jax.solvers.numerics.checking import with_values

_ROUNDS = 4
_SLACK = 1e-7  # Relative to a row's terms.


@dataclass(frozen=True, eq=False)
class Restriction:
    """`model` is over the columns `free`. The others have their `values`, which cost `offset`."""

    model: LinearModel
    free: Array
    values: Array
    offset: float

    def expanded(self, solution: Array) -> Array:
        """A solution of the original model."""
        values = self.values.copy()
        values[self.free] = solution
        return values


def restrict(model: LinearModel, held: Array) -> Restriction | None:
    """Fix the variables where `held` is not NaN, and drop what that decides.

    A solver's presolve would do as much, but a small model may fit Gurobi's bundled licence.
    Returns `None` if the fixed values plainly leave no solution.
    """
    cost, free, values = model.cost, np.arange(len(held)), np.zeros(len(held))
    lower, upper = (np.where(np.isnan(held), own, held) for own in (model.lower, model.upper))
    if model.hessian is not None:
        return Restriction(replace(model, lower=lower, upper=upper), free, values, 0.0)
    for number in range(_ROUNDS):
        fixed = lower == upper
        if number and not fixed.any():
            break
        point = np.where(fixed, lower, 0.0)
        values[free[fixed]], free = lower[fixed], free[~fixed]
        noise = _SLACK * (abs(model.matrix) @ abs(point))
        model = with_values(replace(model, lower=lower, upper=upper), point, fixed)
        model.matrix.eliminate_zeros()
        smaller = _without_plain_rows(model, noise)
        if smaller is None:
            return None
        model, lower, upper = smaller, smaller.lower, smaller.upper
    return Restriction(model, free, values, float(cost @ values))


def _without_plain_rows(model: LinearModel, noise: Array) -> LinearModel | None:
    """Drop the rows that always hold, and turn those with one variable or no room into bounds."""
    matrix, lower, upper = model.matrix, model.lower.copy(), model.upper.copy()
    lengths = np.diff(matrix.indptr)
    rows, columns, data = np.repeat(np.arange(len(lengths)), lengths), matrix.indices, matrix.data
    low_end, high_end = (np.where(s * data > 0, lower[columns], upper[columns]) for s in (1, -1))
    least, most = (np.bincount(rows, data * end, len(lengths)) for end in (low_end, high_end))
    noise = noise + _SLACK * sum(
        abs(np.nan_to_num(end, posinf=0, neginf=0)) for end in (least, most)
    )
    if ((least > model.row_upper + noise) | (most < model.row_lower - noise)).any():
        return None
    for tight, end in ((least >= model.row_upper, low_end), (most <= model.row_lower, high_end)):
        lower[columns[tight[rows]]] = upper[columns[tight[rows]]] = end[tight[rows]]
    single = lengths[rows] == 1
    ends = np.array([model.row_lower, model.row_upper])[:, rows[single]] / data[single]
    np.maximum.at(lower, columns[single], ends.min(axis=0))
    np.minimum.at(upper, columns[single], ends.max(axis=0))
    lower = np.where(model.integer, np.ceil(lower - _SLACK), lower)
    upper = np.where(model.integer, np.floor(upper + _SLACK), upper)
    crossed = lower > upper
    if (lower[crossed] - upper[crossed] > _SLACK * (abs(lower) + abs(upper))[crossed]).any():
        return None
    kept = (lengths > 1) & ((least < model.row_lower) | (most > model.row_upper))
    return replace(model.keeping_rows(kept), lower=lower, upper=np.maximum(lower, upper))
