"""Packs many assignment problems at once, by a tabu search that may overfill a resource.

Its penalties adapt (Yagiura, Ibaraki and Glover, 2004). One search would spend most of its time
calling numpy, so each call serves every problem, and a step looks at one job of each. No problem's
result depends on the others.
"""

from collections.abc import Sequence

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax._base.tolerances import NOISE
from neur2sp_jax.recourse.integer.generalised_assignment import Assignment

_FIRST_WEIGHT = 40.0  # Of overfilling by a mean job, in deviations of the costs: packing is first.
_RISE, _RELIEF, _FALL = 1.5, 0.998, 0.85  # A stuck resource's weight; the others'; all once packed.
_LEAST_WEIGHT, _MOST_WEIGHT = 1e-6, 1e9
_REST = 2  # A job that moved stays for this many steps.
_WAITS = (0.45, 0.65, 0.8, 0.9)  # At these shares of the steps, the unpacked leave out one more.
_CLOCK_STEPS = 64


def pack(
    problems: Sequence[Assignment], left_out: Sequence[int], steps: int, deadline: Deadline
) -> list[Array | None]:
    """Each job's place in the best packing found of each problem. All have equally many jobs.

    Last resorts are rationed: at first a problem may use only as many as it has `left_out`.
    """
    search, rng = _TabuState(problems, left_out), np.random.default_rng(0)
    waits = {int(share * steps) for share in _WAITS}
    for step in range(steps):
        if step % _CLOCK_STEPS == 0 and deadline.passed:
            break
        if step in waits:
            search.over[np.isinf(search.least), 0] -= 1
        search.advance(step, rng.random(len(problems[0].cost)))
    found = zip(search.best, search.least, strict=True)
    return [places if cost < np.inf else None for places, cost in found]


def _tables(problem: Assignment, left_out: int) -> tuple[Array, Array, Array, Array]:
    """Costs in deviations, sizes and capacities in mean jobs, and each job's cheapest place.

    Where last resorts are rationed they are no longer costly, and the largest jobs start there.
    """
    unit, cost = problem.size[problem.size > 0].mean(), problem.cost.copy()
    size, capacity = problem.size / unit, np.append(np.inf, problem.capacity / unit)
    places = cost.argmin(axis=1)
    if len(problem.last_resorts):
        cost[:, 0] -= cost[:, 0].min()
        size[:, 0], capacity[0] = 1, left_out
        leaving, may_leave = np.isinf(problem.least_sizes), np.isfinite(cost[:, 0])
        leaving[np.argsort(np.where(may_leave, -problem.least_sizes, np.inf))[:left_out]] = True
        places = np.where(leaving & may_leave, 0, 1 + cost[:, 1:].argmin(axis=1))
    spread = cost[np.isfinite(cost)].std() or 1.0
    return cost / spread, size, np.minimum(capacity, size.sum()) + NOISE, places


class _TabuState:
    """Arrays with a row for each problem. Place 0 is leaving a job out, and padding comes last."""

    def __init__(self, problems: Sequence[Assignment], left_out: Sequence[int]) -> None:
        count, jobs = len(problems), len(problems[0].cost)
        places = 1 + max(len(problem.capacity) for problem in problems)
        self.cost, self.at = np.full((count, jobs, places), np.inf), np.zeros((count, jobs), int)
        self.size, self.over = np.zeros(self.cost.shape), np.zeros((count, places))
        for row, problem in enumerate(problems):
            cost, size, capacity, self.at[row] = _tables(problem, left_out[row])
            end = len(capacity)
            self.cost[row, :, :end], self.size[row, :, :end] = cost, size
            self.over[row, :end] = -capacity
        self.cost_by_place, self.size_by_place = (
            table.transpose(0, 2, 1).copy() for table in (self.cost, self.size)
        )
        self.rows = np.arange(count)
        self.own, self.used = (
            table[self.rows[:, None], np.arange(jobs), self.at] for table in (self.cost, self.size)
        )
        np.add.at(self.over, (self.rows[:, None], self.at), self.used)
        self.weights = np.full(self.over.shape, _FIRST_WEIGHT)
        self.moved = np.full(self.at.shape, -_REST - 1)
        self.best, self.least = self.at.copy(), np.full(count, np.inf)

    def advance(self, step: int, noise: Array) -> None:
        """Shift or swap one job, an overfilling one if there is any, or else raise its weight."""
        rows, at, over, weights = self.rows, self.at, self.over, self.weights
        flat = at + over.shape[1] * rows[:, None]
        excess, free = over.take(flat), self.moved < step - _REST
        overfull = excess > 0
        self._record(np.flatnonzero(~overfull.any(axis=1)))
        job = ((overfull & free) + noise).argmax(axis=1)
        home, cost, size = at[rows, job], self.cost[rows, job], self.size[rows, job]
        weight, beyond = weights[rows, home], over[rows, home]
        without = beyond - self.used[rows, job]
        fines = weights * np.maximum(over, 0)
        shifts = cost - fines + weights * np.maximum(over + size, 0)
        shifts[rows, home] = np.inf
        swaps = weights.take(flat) * np.maximum(excess - self.used + size.take(flat), 0)
        swaps += weight[:, None] * np.maximum(without[:, None] + self.size_by_place[rows, home], 0)
        swaps += (cost - fines).take(flat) + self.cost_by_place[rows, home] - self.own
        swaps[(at == home[:, None]) | ~free] = np.inf
        target, partner = shifts.argmin(axis=1), swaps.argmin(axis=1)
        shift, swap = shifts[rows, target] + weight * np.maximum(without, 0), swaps[rows, partner]
        gains = np.minimum(shift, swap) < self.own[rows, job] + fines[rows, home]
        stuck = np.flatnonzero(~gains & (beyond > 0))
        weights[stuck] *= _RELIEF
        weights[stuck, home[stuck]] = np.minimum(_RISE * weight[stuck], _MOST_WEIGHT)
        target = np.where(swap < shift, at[rows, partner], target)
        self._move(np.flatnonzero(gains), job, target, step)
        self._move(np.flatnonzero(gains & (swap < shift)), partner, home, step)

    def _record(self, packed: Array) -> None:
        totals = self.own[packed].sum(axis=1)
        better = totals < self.least[packed]
        improved = packed[better]
        self.best[improved], self.least[improved] = self.at[improved], totals[better]
        self.weights[packed] = np.maximum(_FALL * self.weights[packed], _LEAST_WEIGHT)

    def _move(self, rows: Array, jobs: Array, places: Array, step: int) -> None:
        which, place = (rows, jobs[rows]), places[rows]
        size = self.size[(*which, place)]
        self.over[rows, self.at[which]] -= self.used[which]
        self.over[rows, place] += size
        self.at[which], self.moved[which] = place, step
        self.own[which], self.used[which] = self.cost[(*which, place)], size
