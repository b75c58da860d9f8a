"""Fitted value iteration: label states under the current policy, train on the labels, and repeat.

A label keeps the next states of its plan, so a later network gives it a new value without a solve.
Where a state is remembered for long, each round does that many times, as in modified policy
iteration (Puterman and Shin, 1978).
"""

import operator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax._base.errors import InfeasibleError
from neur2sp_jax.cost_to_go.dates import DatedLayer, with_calendar
from neur2sp_jax.cost_to_go.periods import Periods
from neur2sp_jax.cost_to_go.regression import BellmanRegression, Estimate, memory
from neur2sp_jax.cost_to_go.simulation import Policy, StateLabels, StateSpace, disposable, explore
from neur2sp_jax.learning.model.cost_to_go import Features
from neur2sp_jax.recourse.workers import Workers
from neur2sp_jax.solvers import SolverOptions

TASKS, RUN_LENGTH = 4, 4
"""A round is labelled in so many pieces, whatever the workers, by runs of so many periods."""

_SWEEPS = (0.0, 0.05, 0.125, 0.25, 0.5)  # The shares of the rounds at which networks start afresh.
_WINDOW = 0.4  # The share of the rounds so far whose labels are used.
_TOLERANCE = 1e-3  # On a period's cost-to-go, in the network's units and over the state's memory.
_LEAST_SPREADS, _NARROWING = (0.3, 0.005), 0.4  # Shares of the range, and of the rounds.
_TURNING = 0.3  # The share of the labels that go to rare periods in which a level changes.


@dataclass(frozen=True, eq=False)
class Progress:
    """All that the next round needs.

    Attributes:
        done, solves: The rounds so far, and the periods that they solved.
        states: Where each run stands.
        labels: Those of the last rounds, of which `sizes` has the numbers.
    """

    done: int
    solves: int
    states: Array
    labels: StateLabels
    sizes: tuple[int, ...]
    estimate: Estimate

    @property
    def settled(self) -> bool:
        """Whether the runs stand within one spread of where the network last started afresh."""
        units = self.estimate.units
        return bool((abs(self.states.mean(axis=0) - units.centre) <= units.spread).all())


@dataclass(frozen=True, eq=False)
class Iteration:
    """The fixed settings. The periods from `held_out` on are not trained on.

    There is one run for each of the states `starts`.
    """

    periods: Periods
    held_out: int
    space: StateSpace
    starts: Array
    discount: float
    rounds: int
    configs: int
    seed: int
    options: SolverOptions

    @cached_property
    def features(self) -> Features:
        """Of the context."""
        rows, dates = self.periods.realised.rows[:, 0], self.periods.dates
        found = Features.of(with_calendar(rows, dates), self.periods.context)
        return replace(found, kinks=DatedLayer(found.kinks.weight, found.kinks.bias, dates))

    def policy(self, progress: Progress | None, deadline: Deadline) -> Policy:
        """That of a round's network, or else the myopic one."""
        if progress is None:
            return Policy(None, 0.0, self.options, deadline)
        members, units = progress.estimate.members, progress.estimate.units
        tolerance = _TOLERANCE * units.cost / max(memory(progress.labels, self.discount), 3)
        return Policy(members.network(self.features, units), tolerance, self.options, deadline)

    def advanced(
        self, last: Progress | None, due: int, workers: Workers, deadline: Deadline
    ) -> Progress:
        """After the next round, or after the one numbered `due` if that is later."""
        first = last.done if last else 0
        done, rng = max(first, due), np.random.default_rng([self.seed, first])
        tasks = self._tasks(last, done, deadline, rng)
        found = dict(workers.map(operator.call, tasks, deadline))
        parts, ends = zip(*(found[k] for k in range(TASKS)), strict=True)
        new, states = sum(len(part.days) for part in parts), np.vstack(ends)
        sizes = (*(last.sizes if last else ()), new)[-2 - int(_WINDOW * done) :]
        if not sum(sizes):
            raise InfeasibleError(
                "No decision is feasible from the states that were tried. Check the bounds of the "
                "state's variables, or let the model's rows be violated at a cost."
            )
        labels = StateLabels.joined([*([last.labels] if last else []), *parts])
        labels = labels.take(np.arange(-sum(sizes), 0))
        afresh = any(first <= int(share * self.rounds) <= done for share in _SWEEPS)
        estimate = self._regression(labels, done, len(states)).fitted(
            last.estimate if last else None, self.configs * afresh, done / self.rounds, rng
        )
        solves = (last.solves if last else 0) + 2 * RUN_LENGTH * len(states)
        return Progress(done + 1, solves, states, labels, sizes, estimate)

    def _tasks(
        self, last: Progress | None, done: int, deadline: Deadline, rng: np.random.Generator
    ) -> list[partial]:
        """Each run keeps its place in the path, and goes on from the state in which it stood."""
        states, length = last.states if last else self.starts, len(self.periods) - 1
        runs = np.arange(len(states))
        shifts = np.random.default_rng(self.seed).uniform(size=len(runs))  # Or seasons may line up.
        firsts = ((runs + shifts) * length / len(runs)).astype(int) + done * RUN_LENGTH
        numbers = 1 + (firsts[:, None] + np.arange(RUN_LENGTH)) % length
        if self._turns.any():
            turning = rng.choice(np.flatnonzero(self._turns), numbers.shape)
            numbers = np.where(rng.uniform(size=numbers.shape) < _TURNING, turning, numbers)
        space = replace(self.space, spread=self._spread(states, done))
        task = partial(explore, self.policy(last, deadline), space=space)
        return [
            partial(task, days, numbers[own], states[own], seed=int(rng.integers(2**31)))
            for own in np.array_split(runs, TASKS)
            for days in [self.periods.planned.take(numbers[own].ravel())]
        ]

    def _regression(self, labels: StateLabels, done: int, runs: int) -> BellmanRegression:
        count, near = len(labels.days), labels.states[~labels.far | labels.far.all(), 0]
        places = np.arange(max(runs * RUN_LENGTH * (2 + int(_WINDOW * self.rounds)), count))
        labels, real = labels.take(places % count), places < count
        usable = real & (labels.days < self.held_out)
        odds = 1 - self._turns.mean() + self._turns[labels.days]
        masks, spread = (real, usable if usable.any() else real), self._spread(near, done)
        settings = self.periods, self.features, self._disposable, self.discount
        return BellmanRegression(*settings, labels, *masks, odds, spread)

    def _spread(self, states: Array, done: int) -> Array:
        """An early policy may stay in one corner, so at first a wide region counts as near."""
        widths = self.space.upper - self.space.lower
        share = np.exp(np.interp(done / self.rounds, (0, _NARROWING), np.log(_LEAST_SPREADS)))
        least = np.maximum(share * widths, self.space.integer | (widths == 0))
        return np.maximum(states.std(axis=0), least)

    @cached_property
    def _disposable(self) -> Array:
        rng = np.random.default_rng(self.seed)
        return disposable(self.periods.realised, self.space, self.policy(None, Deadline()), rng)

    @cached_property
    def _turns(self) -> Array:
        """How much more often each period is labelled, because a level such as the month changes.

        All that one month learns of the next passes through such periods, which may be rare.
        """
        levels = self.features(self.periods.realised.rows[:, 0])[:, ~self.features.graded]
        changes = np.diff(levels, axis=0, prepend=levels[:1]).any(axis=1) + 0.0
        share = float(changes.mean())
        return np.asarray(changes * (_TURNING / share if 0 < share < _TURNING else 0))
