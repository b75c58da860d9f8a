"""Recourse that gives each job to one of several resources of limited capacity.

When the capacities are nearly full, a MIP solver takes long to find a packing at all, and
`batched_tabu` does not. The structure is read from the matrix, whatever the model calls it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neur2sp_jax._base.arrays import Array, entry_rows
from neur2sp_jax._base.tolerances import allowance
from neur2sp_jax.solvers import LinearModel

_MOST_JOBS = 120  # Many jobs pack easily, so a solver does well.
_COSTLY = 2.0  # Leaving a job out is a last resort if it costs this many times any other choice.


@dataclass(frozen=True, eq=False)
class Assignment:
    """`(jobs, resources + 1)` tables, whose first column is leaving a job out.

    Attributes:
        columns: The model's variable for each choice, or -1 if it needs none or is not allowed.
        cost: Infinite where the choice is not allowed.
    """

    columns: Array
    cost: Array
    size: Array
    capacity: Array

    @classmethod
    def of(cls, model: LinearModel) -> "Assignment | None":
        """The tables, if each binary is in one row that picks one, and at most one capacity."""
        if not (model.integer.all() and (model.lower == 0).all() and (model.upper == 1).all()):
            return None
        matrix, (count, width) = model.matrix, model.matrix.shape
        rows, stored = entry_rows(matrix), matrix.data != 0
        ones = np.bincount(rows, matrix.data != 1, count) == 0
        picks = ones & (np.maximum(model.row_lower, 0) <= 1) & (model.row_upper >= 1)
        picks &= (model.row_lower == 1) | (model.row_upper == 1)
        sign = np.where(np.isfinite(model.row_upper), 1.0, -1.0)
        capacity = np.where(sign > 0, model.row_upper, -model.row_lower)[~picks]
        chosen, uses = picks[rows], ~picks[rows] & stored
        sizes = (sign[rows] * matrix.data)[uses]
        if (
            picks.sum() > _MOST_JOBS
            or (np.bincount(matrix.indices[chosen], minlength=width) != 1).any()
            or np.bincount(matrix.indices[uses], minlength=1).max() != 1
            or (sizes < 0).any()
            or ((model.row_upper[picks] >= 2).any() and (model.cost < 0).any())
            or (model.row_lower[~picks & (sign > 0)] > 0).any()
        ):
            return None
        job, resource, size = np.zeros(width, int), np.zeros(width, int), np.zeros(width)
        job[matrix.indices[chosen]] = (np.cumsum(picks) - 1)[rows[chosen]]
        resource[matrix.indices[uses]] = np.cumsum(~picks)[rows[uses]]
        size[matrix.indices[uses]] = sizes
        columns = np.full((picks.sum(), len(capacity) + 1), -1)
        columns[job, resource] = np.arange(width)
        if (columns >= 0).sum() < width:
            return None
        cost = np.append(model.cost, np.inf)[columns]
        idle = (model.row_lower[picks] <= 0) & (cost[:, 0] > 0)
        columns[idle, 0], cost[idle, 0] = -1, 0.0
        return cls(columns, cost, np.append(size, 0.0)[columns], capacity)

    @cached_property
    def last_resorts(self) -> Array:
        """The variables that leave a job out, if that is far costlier than any other choice."""
        inside, outside = self.cost[:, 1:], self.cost[:, 0]
        costly = outside.min() > _COSTLY * abs(inside[np.isfinite(inside)]).max()
        return self.columns[np.isfinite(outside) & costly, 0]

    @cached_property
    def least_sizes(self) -> Array:
        """Each job's smallest size on a resource."""
        return np.where(np.isfinite(self.cost), self.size, np.inf)[:, 1:].min(axis=1)

    def fewest_left_out(self) -> int:
        """How many jobs would not fit even if the capacities were one."""
        room = self.capacity.sum() + allowance(abs(self.capacity)).sum()
        return int((np.cumsum(np.sort(self.least_sizes)) > room).sum())

    def bound(self, left_out: int) -> float:
        """The least cost if capacities do no more than to leave `left_out` jobs out."""
        cheapest = self.cost.min(axis=1)
        return float(cheapest.sum() + np.sort(self.cost[:, 0] - cheapest)[:left_out].sum())

    def solution(self, places: Array, width: int) -> Array:
        """The `width` variables of the model, with each job in its place."""
        values = np.zeros(width + 1)
        values[self.columns[np.arange(len(places)), places]] = 1
        return values[:-1]
