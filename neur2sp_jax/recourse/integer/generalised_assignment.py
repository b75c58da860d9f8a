"""Recourse that gives each job to one of several resources of limited capacity.

When the capacities are nearly full, a MIP solver takes seconds to find a packing at all. A tabu
search that may overfill, with adaptive penalties, finds a good one in milliseconds (Yagiura,
Ibaraki and Glover, 2004). The structure is read from the matrix, whatever the model calls it.
"""

from collections import deque
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neur2sp_jax._base.arrays import Array, entry_rows
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax._base.tolerances import NOISE, allowance
from neur2sp_jax.solvers import LinearModel

_MOST_JOBS = 120  # A step rates every swap. Many jobs also pack easily, so a solver does well.
_COSTLY = 2.0  # Leaving a job out is a last resort if it costs this many times any other choice.
_RISE, _RELIEF, _FALL = 1.4, 0.995, 0.6  # Weights when stuck: if overfull, if not; and once packed.
_WEIGHT_RANGE = 1e9
_TABU = 4  # So many recent moves may not be undone.
_STEP_OVERHEAD = 4000  # A step costs as much as rating this many moves, beside its own.
_MOVES_PER_WORK_UNIT = 1.2e8
_STEPS_PER_JOB = 300  # In a work unit. More gain little where there are few jobs.
_FIRST_PATIENCE = 4  # The first solution is waited for this many times as long as a better one.
_CLOCK_STEPS = 64


@dataclass(frozen=True, eq=False)
class Tables:
    """An assignment as a search sees it: leaving a job out is the last resource.

    Attributes:
        unit: The mean size, which is also what a job takes of a rationed outside.
        left_out: How many jobs fit outside, or `None` if any number do.
    """

    cost: Array
    size: Array
    capacity: Array
    unit: float
    left_out: int | None

    @property
    def spread(self) -> float:
        """The deviation of the costs, or 1 if they are equal."""
        return float(self.cost[np.isfinite(self.cost)].std() or 1.0)

    def start(self) -> Array:
        """Each job's cheapest place, but with the largest outside if that is rationed."""
        if self.left_out is None:
            return self.cost.argmin(axis=1)
        inside, may_leave = self.cost[:, :-1], np.isfinite(self.cost[:, -1])
        sizes = np.where(np.isfinite(inside), self.size[:, :-1], np.inf).min(axis=1)
        leaving = np.isinf(sizes)
        leaving[np.argsort(np.where(may_leave, -sizes, np.inf))[: self.left_out]] = True
        return np.where(leaving & may_leave, inside.shape[1], inside.argmin(axis=1))


@dataclass(frozen=True, eq=False)
class Assignment:
    """`(jobs, resources + 1)` tables, whose last column is leaving a job out.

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
        job, size = np.zeros(width, int), np.zeros(width)
        resource = np.full(width, len(capacity))
        job[matrix.indices[chosen]] = (np.cumsum(picks) - 1)[rows[chosen]]
        resource[matrix.indices[uses]] = (np.cumsum(~picks) - 1)[rows[uses]]
        size[matrix.indices[uses]] = sizes
        columns = np.full((picks.sum(), len(capacity) + 1), -1)
        columns[job, resource] = np.arange(width)
        if (columns >= 0).sum() < width:
            return None
        cost = np.append(model.cost, np.inf)[columns]
        idle = (model.row_lower[picks] <= 0) & (cost[:, -1] > 0)
        columns[idle, -1], cost[idle, -1] = -1, 0.0
        return cls(columns, cost, np.append(size, 0.0)[columns], capacity)

    @cached_property
    def last_resorts(self) -> Array:
        """The variables that leave a job out, if that is far costlier than any other choice."""
        inside, outside = self.cost[:, :-1], self.cost[:, -1]
        costly = outside.min() > _COSTLY * abs(inside[np.isfinite(inside)]).max()
        return self.columns[np.isfinite(outside) & costly, -1]

    def steps(self, work: float) -> int:
        """How many steps of the search so much work pays for, and at least one a job."""
        jobs, resources = self.cost.shape
        affordable = _MOVES_PER_WORK_UNIT / (_STEP_OVERHEAD + jobs * (jobs + resources))
        return max(jobs, int(work * min(affordable, _STEPS_PER_JOB * jobs)))

    def fewest_left_out(self) -> int:
        """How many jobs would not fit even if the capacities were one."""
        sizes = np.where(np.isfinite(self.cost[:, :-1]), self.size[:, :-1], np.inf).min(axis=1)
        room = self.capacity.sum() + allowance(abs(self.capacity)).sum()
        return int((np.cumsum(np.sort(sizes)) > room).sum())

    def bound(self, left_out: int) -> float:
        """The least cost if capacities do no more than to leave `left_out` jobs out."""
        cheapest = self.cost.min(axis=1)
        return float(cheapest.sum() + np.sort(self.cost[:, -1] - cheapest)[:left_out].sum())

    def tables(self, left_out: int) -> Tables:
        """What a search works on. Last resorts are rationed to `left_out`, and no longer costly."""
        cost, size, capacity = self.cost.copy(), self.size.copy(), np.append(self.capacity, np.inf)
        unit = float(size[size > 0].mean())
        if rationed := len(self.last_resorts):
            cost[:, -1] -= cost[:, -1].min()
            size[:, -1], capacity[-1] = unit, unit * left_out
        capacity = np.minimum(capacity, size.sum()) + NOISE * unit
        return Tables(cost, size, capacity, unit, left_out if rationed else None)

    def solution(self, places: Array, width: int) -> Array:
        """The `width` variables of the model, with each job in its place."""
        values = np.zeros(width + 1)
        values[self.columns[np.arange(len(places)), places]] = 1
        return values[:-1]

    def search(self, near: Array, left_out: int, patience: int, deadline: Deadline) -> Array | None:
        """The best solution found from the model's point `near`, which may be fractional.

        It ends after `patience` steps without a better one. At most `left_out` last resorts are
        used, or one more for each time that its patience ends with no solution at all.
        """
        places = (np.append(near, 0.0)[self.columns] - np.isinf(self.cost)).argmax(axis=1)
        for more in range(3 if len(self.last_resorts) else 1):
            found = _tabu_search(self.tables(left_out + more), places, patience, deadline)
            if found is not None:
                return self.solution(found, len(near))
        return None


def _tabu_search(tables: Tables, start: Array, patience: int, deadline: Deadline) -> Array | None:
    """Each step moves one job or swaps two, whichever is cheapest with overfilling penalised."""
    cost, size, capacity = tables.cost, tables.size, tables.capacity
    (count, resources), at = cost.shape, start.copy()
    jobs, allowed = np.arange(count), cost.copy()
    first_weight = tables.spread / size[size > 0].mean() / 2
    weights = np.full(resources, first_weight)
    barred: deque[tuple[int, int]] = deque()
    best, least, step, end = None, np.inf, 0, _FIRST_PATIENCE * patience
    while step < end and (step % _CLOCK_STEPS or not deadline.passed):
        step += 1
        own, used = cost[jobs, at], size[jobs, at]
        over = np.bincount(at, used, resources) - capacity
        fines = weights * np.maximum(over, 0)
        if not fines.any():
            if own.sum() < least:
                best, least, end = at.copy(), own.sum(), step + patience
            weights = np.maximum(_FALL * weights, first_weight / _WEIGHT_RANGE)
        without, weight, now = over[at] - used, weights[at], own + fines[at]
        shifts = allowed + weights * np.maximum(over + size, 0) - fines
        shifts += (weight * np.maximum(without, 0) - now)[:, None]
        shifts[jobs, at] = np.inf
        halves = allowed[:, at] + weight * np.maximum(size[:, at] + without, 0) - now
        swaps = halves + halves.T
        swaps[at[:, None] == at] = np.inf
        shift, swap = int(shifts.argmin()), int(swaps.argmin())
        change = min(shifts.flat[shift], swaps.flat[swap])
        if change == np.inf:
            break
        if change >= 0:
            weights *= np.where(over > 0, _RISE, _RELIEF)
            np.minimum(weights, first_weight * _WEIGHT_RANGE, out=weights)
        one, other = divmod(swap, count)
        moves = [(one, at[other]), (other, at[one])]
        for job, resource in [divmod(shift, resources)] if shifts.flat[shift] == change else moves:
            barred.append((job, at[job]))
            allowed[job, at[job]], at[job] = np.inf, resource
        while len(barred) > _TABU:
            freed = barred.popleft()
            allowed[freed] = cost[freed]
    return best
