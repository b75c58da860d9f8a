"""Gives a search's time, and its spare workers, to whichever method is paying."""

import contextlib
import functools
import logging
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.clock import Deadline
from neur2sp_jax.errors import SolverError
from neur2sp_jax.exact.engine import Engine
from neur2sp_jax.exact.extensive import entries_per_scenario, extensive_form
from neur2sp_jax.exact.methods import (
    Covering,
    Diving,
    Flipping,
    LocalTree,
    Method,
    Moving,
    Proving,
    Whole,
)
from neur2sp_jax.exact.moves import Proposal, make_moves
from neur2sp_jax.exact.whole import SMALL_ENTRIES
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.progress import Show
from neur2sp_jax.solvers import Result

_WHOLE_ENTRIES = 600_000  # A larger form takes most of a minute and a gigabyte at its root.
_HEAD_START = 2.0  # Seconds. Most easy proofs end before a second process would have started.
_MOVE_SECONDS = 0.5  # Many short moves gain more than a few long ones, until the search stalls.
_STALL_SECONDS, _STALL_GAIN = 15.0, 1e-4
_IDLE_SHARE = 0.15  # The time of a method that is not paying, against the one that pays best.
_PROVING_SHARE = 4.0  # That of the root, and of a tree whose proof is wanted or near.
_LEAST_PAY = 0.02  # Gains that have faded below this no longer earn a full share.
_TRIAL_SECONDS = 12.0  # What the root, and the extensive form, get before they must show results.
_ROOT_SECONDS = 60.0  # Methods that need the root's optimum wait no longer for it.
_QUEUE_SECONDS, _CREDIT_SECONDS = 0.2, 20.0
_MOST_FAILURES = 3
_LEAST_STEP = 0.02  # What a step is charged, so that one with nothing to do cannot spin.

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Goal:
    """Work until the `deadline`, for a proof or else for a better decision.

    A search that is not `patient` ends early once it stalls.
    """

    deadline: Deadline
    proving: bool = False
    patient: bool = True


@dataclass(frozen=True, eq=False)
class _Errand:
    method: Moving
    proposal: Proposal
    future: Future


class Schedule:
    """Close it to end what runs beside the main thread."""

    def __init__(self, engine: Engine, start: Array, rng: np.random.Generator) -> None:
        self._engine, self.proving = engine, Proving(engine, start)
        problem, scenarios, workers = engine.problem, engine.scenarios, engine.evaluator.workers
        model = functools.cache(lambda: extensive_form(problem, scenarios, engine.evaluator.risk))
        self._moving = [Moving(engine, move) for move in make_moves(engine, rng, model)]
        self._local = (
            [kind(engine, rng) for kind in (Diving, Flipping, LocalTree, Covering)]
            if problem.first.integer.any()
            else []
        )
        fits = len(scenarios) * entries_per_scenario(problem) <= _WHOLE_ENTRIES
        self._whole = Whole(engine, model)
        self._whole.finished = not fits
        self._small = len(scenarios) * entries_per_scenario(problem) <= SMALL_ENTRIES
        self._spare = workers.count - 1
        self._executor: Any = (
            ThreadPoolExecutor(max(1, self._spare))
            if workers.client is None
            else workers.client.get_executor(pure=False)
        )
        self._errands: list[_Errand] = []
        self._turns: dict[Method, float] = {self.proving: 0.0}
        self._started = self._improved = time.perf_counter()
        self._notable, self._whole_led = np.inf, 0.0

    def close(self) -> None:
        """End the extensive form and drop the errands."""
        self._whole.stop()
        self._executor.shutdown(wait=False)

    def run(self, goal: Goal, show: Show) -> None:
        """Search until the optimum is proved, nothing more can be done, or `OutOfTime`."""
        engine, self.proving.wanted = self._engine, goal.proving
        while not engine.proved and not self._stalled(goal):
            engine.deadline.check()
            show(standing_text(engine.problem, engine.cost, engine.bound))
            if not self._trusts_start(goal):
                self._tend_whole(goal)
                self._tend_errands(goal)
            method = self._next(self._on_main_thread(goal), goal)
            if engine.proved or (method is None and self._whole.solve is None):
                return
            if method is None:
                time.sleep(_LEAST_STEP)
                continue
            started, before = time.perf_counter(), engine.cost
            with self._guarded(method):
                method.step(self._move_seconds())
            self._charge(method, time.perf_counter() - started, before, goal)

    def restart(self) -> None:
        """Prove anew, after the oracle has refuted the decision that the tree pruned by."""
        self.proving.tree, self.proving.finished = None, False
        self._whole.forget()

    @contextlib.contextmanager
    def _guarded(self, method: Method) -> Iterator[None]:
        """A failed solve costs only this step. A method that keeps failing is dropped."""
        try:
            yield
        except SolverError as error:
            self._engine.evaluator.failures.add(method.name, error)
            method.failures += 1
            method.finished |= method.failures >= _MOST_FAILURES

    @property
    def _elapsed(self) -> float:
        return time.perf_counter() - self._started

    def _move_seconds(self) -> float:
        """Longer when the search has stalled, and when pricing the result takes long anyway."""
        engine = self._engine
        idle = time.perf_counter() - self._improved
        return max(_MOVE_SECONDS, idle / 6, 4 * engine.pass_seconds / max(1, engine.passes))

    def _heuristics(self) -> list[Method]:
        rooted = self.proving.past_root or self._elapsed > self._engine.deadline.left / 2
        rooted = rooted or self._elapsed > _ROOT_SECONDS
        moves = [m for m in self._moving if rooted or not m.move.needs_root]
        return [*moves[:1], *self._local * rooted, *moves[1:]]

    def _on_main_thread(self, goal: Goal) -> list[Method]:
        methods: list[Method] = [self.proving]
        near = self.proving.seconds_to_go < min(2 * self._elapsed, self._engine.deadline.left / 4)
        if near or self._trusts_start(goal):
            return methods
        if self.proving.past_root or self._elapsed > _TRIAL_SECONDS:
            busy = [errand.method for errand in self._errands]
            methods += [m for m in self._heuristics() if m not in busy]
        whole = self._whole
        if self._whole_due() and not (self._spare and (whole.seconds or not self._small)):
            methods.append(whole)
        return [method for method in methods if not method.idle]

    def _trusts_start(self, goal: Goal) -> bool:
        """A proof gets a trial on its own, for as long as the surrogate's decision is unbeaten."""
        unbeaten = (
            self._engine.incumbent.found_by in ("surrogate", "pool") and not self.proving.finished
        )
        trial = min(_TRIAL_SECONDS, goal.deadline.left / 10)
        return goal.proving and unbeaten and self._elapsed < trial

    def _whole_due(self) -> bool:
        waited = self._elapsed > (_HEAD_START / 4 if self._small else _HEAD_START)
        idle = not self._whole.finished and self._whole.solve is None
        return idle and (waited or self.proving.finished)

    def _next(self, methods: list[Method], goal: Goal) -> Method | None:
        """The method that has had least time for its share. Newcomers queue up in order."""
        least = min((self._turns[m] for m in methods if m in self._turns), default=0.0)
        for place, method in enumerate([m for m in methods if m not in self._turns], 1):
            self._turns[method] = least + place * _QUEUE_SECONDS
        for method in methods:  # One that was idle does not make up for it.
            self._turns[method] = max(
                self._turns[method], self._turns[self.proving] - _CREDIT_SECONDS
            )
        return min(methods, key=self._turns.__getitem__, default=None)

    def _share(self, method: Method, goal: Goal) -> float:
        best = max(m.pay for m in (self.proving, self._whole, *self._moving, *self._local))
        share = _IDLE_SHARE + method.due + method.pay / max(best, _LEAST_PAY)
        if method is not self.proving:
            return share / 2 if goal.proving else share
        if self.proving.tree is None or goal.proving or self._proof_in_sight():
            return _PROVING_SHARE
        return share + _IDLE_SHARE

    def _proof_in_sight(self) -> bool:
        """A bound rises ever more slowly, so there must be time to spare."""
        return bool(3 * self.proving.seconds_to_go < self._engine.deadline.left)

    def _charge(self, method: Method, seconds: float, before: float, goal: Goal) -> None:
        engine = self._engine
        seconds = max(seconds, _LEAST_STEP)
        method.account(seconds, before)
        self._turns[method] = self._turns.get(method, 0) + seconds / self._share(method, goal)
        if engine.best is not None and engine.relative(self._notable, engine.cost) >= _STALL_GAIN:
            self._notable, self._improved = engine.cost, time.perf_counter()
        _log.debug(
            "%.1f s: %s took %.2f s; best %.10g, bound %.10g",
            self._elapsed,
            method.name,
            seconds,
            engine.cost,
            engine.bound,
        )

    def _stalled(self, goal: Goal) -> bool:
        """Whether it has gone without real gain for a while, and for as long as it had gains."""
        engine, idle = self._engine, time.perf_counter() - self._improved
        if goal.patient and not (goal.proving and self.proving.finished):
            return False
        if engine.best is None or (goal.proving and self._proof_in_sight()):
            return False
        wait = _HEAD_START if engine.gap <= _STALL_GAIN and not goal.proving else _STALL_SECONDS
        return idle > max(wait, self._elapsed - idle)

    def _tend_whole(self, goal: Goal) -> None:
        """Run the extensive form on a spare core for as long as it leads in cost or in bound."""
        engine, whole, now = self._engine, self._whole, self._elapsed
        if whole.solve is None:
            if self._whole_due() and self._spare and (whole.seconds or not self._small):
                whole.start_aside()
                self._whole_led = now
            return
        before = engine.cost
        with self._guarded(whole):
            whole.collect()
        if engine.cost < before:
            self._charge(whole, 1.0, before, goal)
        leads = whole.bound >= engine.bound > -np.inf
        if engine.cost < before or leads or self.proving.finished or engine.best is None:
            self._whole_led = now
        patience = max(_TRIAL_SECONDS, min(engine.deadline.left + now, 600) / 8)
        if whole.finished or now - self._whole_led > patience:
            whole.stop()
            whole.finished = True

    def _tend_errands(self, goal: Goal) -> None:
        """Keep the spare workers on moves."""
        engine = self._engine
        for errand in [errand for errand in self._errands if errand.future.done()]:
            self._errands.remove(errand)
            started, before = time.perf_counter(), engine.cost
            result, seconds = errand.future.result()
            with self._guarded(errand.method):
                errand.method.move.absorb(errand.proposal, result)
            self._charge(errand.method, seconds + time.perf_counter() - started, before, goal)
        room = self._spare - (self._whole.solve is not None) - len(self._errands)
        sharing = engine.pass_seconds > self._elapsed / 2  # The passes use those workers.
        if self._elapsed < _HEAD_START or (sharing and (goal.proving or self._proof_in_sight())):
            return
        for _ in range(room):
            method = self._next(
                [m for m in self._heuristics() if isinstance(m, Moving) and not m.idle], goal
            )
            if not isinstance(method, Moving):
                return
            proposal = method.move.propose()
            if proposal is None:
                self._charge(method, 0.0, engine.cost, goal)
                continue
            options = replace(engine.evaluator.options, work_limit=None)
            deadline = engine.deadline.within(self._move_seconds())
            future = self._executor.submit(_timed, proposal, options, deadline)
            self._errands.append(_Errand(method, proposal, future))


def _timed(proposal: Proposal, *arguments: Any) -> tuple[Result, float]:
    started = time.perf_counter()
    return proposal.solve(*arguments), time.perf_counter() - started


def standing_text(problem: TwoStageProblem, cost: float, bound: float) -> str:
    """The incumbent and the bound, for a progress line."""
    best = f"best {problem.objective(cost):,.8g}" if np.isfinite(cost) else "no decision yet"
    return best + (f", bound {problem.objective(bound):,.8g}" if np.isfinite(bound) else "")
