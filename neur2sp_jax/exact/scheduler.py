"""Shares a search's budget and its spare workers among the methods, by their recent gains."""

import contextlib
import logging
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from neur2sp_jax._base.clock import Deadline, OutOfTime
from neur2sp_jax._base.progress import Show
from neur2sp_jax._base.tolerances import PROOF_GAP
from neur2sp_jax.exact.benders.engine import Engine
from neur2sp_jax.exact.bounding.branch_and_cut import BranchAndCut
from neur2sp_jax.exact.bounding.extensive import ExtensiveMethod
from neur2sp_jax.exact.bounding.root import Root
from neur2sp_jax.exact.budget import Budget
from neur2sp_jax.exact.heuristics import HEURISTICS
from neur2sp_jax.exact.heuristics.lns import MasterLNS, SubMIP
from neur2sp_jax.exact.method import SLICE, Heuristic, Method
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.recourse.failures import SOLVE_ERRORS
from neur2sp_jax.solvers import Result

# Efforts are in the meter's units: seconds, or work that takes about as long.
_HEAD_START = 2.0  # Most easy proofs end before a second process would have started.
_STALL, _STALL_GAIN = 15.0, 1e-4
_IDLE_SHARE = 0.15  # That of a method that is not paying, against the one that pays best.
_PROVING_SHARE = 4.0  # That of the root, and of a tree whose proof is wanted or near.
_LEAST_PAY = 0.02  # Gains that have faded below this no longer earn a full share.
_FADING = 12.0
_TRIAL = 12.0  # What the root, and the extensive form, get before they must show results.
_ROOT_WAIT = 60.0  # Heuristics wait no longer for the root's optimum.
_QUEUE, _CREDIT = 0.2, 20.0
_LEAST_STEP = 0.02  # What a step is charged, so that one with nothing to do cannot spin.
_MOST_FAILURES = 3

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Goal:
    """Work until the `deadline`, for a proof or else for a better decision.

    A search that is not `patient` ends early once it stalls. Any search ends once a decision costs
    at most the `target`.
    """

    deadline: Deadline
    proving: bool = False
    patient: bool = True
    target: float = -np.inf


@dataclass
class Account:
    """A method's effort, and the better decisions that it found. `turn` is effort over shares."""

    turn: float | None = None
    effort: float = 0.0
    finds: int = 0
    recent_effort: float = 0.0
    recent_gain: float = 0.0
    updated: float = 0.0
    failures: int = 0

    def pay(self, now: float) -> float:
        """Its gains for each unit of effort. Both fade with time."""
        return self._fading(now) * self.recent_gain / (self.recent_effort + 1)

    def enter(self, now: float, effort: float, gain: float) -> None:
        """Note a step."""
        self.effort, self.finds = self.effort + effort, self.finds + bool(gain)
        fading, self.updated = self._fading(now), now
        self.recent_gain = fading * self.recent_gain + gain
        self.recent_effort = fading * self.recent_effort + effort

    def _fading(self, now: float) -> float:
        return float(np.exp((self.updated - now) / _FADING))


class Scheduler:
    """Close it to end what runs beside the main thread."""

    def __init__(self, engine: Engine, root: Root, rng: np.random.Generator) -> None:
        self._engine, workers = engine, engine.evaluator.workers
        self.branch_and_cut, self._extensive = BranchAndCut(engine, root), ExtensiveMethod(engine)
        kinds = [kind for kind in HEURISTICS if engine.options.uses(kind.name)]
        self._heuristics = [kind(engine, rng) for kind in kinds if kind.applies(engine.problem)]
        methods: list[Method] = [self.branch_and_cut, self._extensive, *self._heuristics]
        self._accounts = {method: Account() for method in methods}
        self._accounts[self.branch_and_cut].turn = 0.0
        self._spare = workers.count - 1
        self._executor: Any = (
            ThreadPoolExecutor(max(1, self._spare))
            if workers.client is None
            else workers.client.get_executor(pure=False)
        )
        self._jobs: dict[Future, tuple[MasterLNS, SubMIP]] = {}
        self._budget, self._goal = Budget(engine.meter), Goal(engine.deadline)
        self._started, self._improved = engine.meter.read(), 0.0
        self._notable, self._extensive_led = np.inf, 0.0

    def close(self) -> None:
        """End the extensive form and drop the background jobs."""
        self._extensive.stop()
        self._executor.shutdown(wait=False)

    @property
    def accounts(self) -> dict[str, Account]:
        """What each method has taken and gained, by its name."""
        return {method.name: account for method, account in self._accounts.items()}

    def restart(self) -> None:
        """Prove anew, after the oracle has refuted the decision that the tree pruned by."""
        self.branch_and_cut.restart()
        self._extensive.restart()

    def run(self, goal: Goal, budget: Budget, show: Show = lambda text: None) -> None:
        """Search until the optimum is proved, nothing more can be done, or `OutOfTime`."""
        engine, self._goal, self._budget = self._engine, goal, budget
        self.branch_and_cut.wanted = goal.proving
        while not engine.proved and not self._stalled():
            if budget.exhausted():
                raise OutOfTime
            show(progress_text(engine.problem, engine.cost, engine.bound))
            if not (self._trusts_start() or self._extensive.goes_first):
                self._tend_extensive()
                self._tend_jobs()
            method = self._next(self._on_main_thread())
            if engine.proved or (method is None and self._extensive.solve is None):
                return
            if method is None:
                time.sleep(_LEAST_STEP)
                continue
            with self._accounted(method):
                method.step(self._turn() if isinstance(method, Heuristic) else budget)

    @property
    def _elapsed(self) -> float:
        return self._engine.meter.read() - self._started

    def _turn(self) -> Budget:
        """Short turns gain most, until the search stalls or evaluating the result takes long."""
        engine, idle = self._engine, self._elapsed - self._improved
        idle *= engine.options.uses("growing turns")
        evaluating = engine.pass_effort / max(1, engine.passes)
        return self._budget.within(max(SLICE, idle / 6, 4 * evaluating))

    def _ready_heuristics(self) -> list[Method]:
        patience = min(self._budget.left / 2, _ROOT_WAIT)
        if not (self.branch_and_cut.past_root or self._elapsed > patience):
            return []
        return [each for each in self._heuristics if not (each.finished or each.idle)]

    def _on_main_thread(self) -> list[Method]:
        if self._extensive.goes_first:
            return [self._extensive]
        methods: list[Method] = [] if self.branch_and_cut.finished else [self.branch_and_cut]
        if self._trusts_start():
            return methods
        if self.branch_and_cut.past_root or self._elapsed > _TRIAL:
            busy = [method for method, _ in self._jobs.values()]
            methods += [each for each in self._ready_heuristics() if each not in busy]
        if self._extensive_due() and not self._extensive_goes_aside():
            methods.append(self._extensive)
        return methods

    def _trusts_start(self) -> bool:
        """A proof gets a trial on its own, for as long as the surrogate's decision is unbeaten."""
        unbeaten = self._engine.found_by in ("surrogate", "pool")
        in_trial = self._elapsed < min(_TRIAL, self._budget.left / 10)
        return self._goal.proving and unbeaten and in_trial and not self.branch_and_cut.finished

    def _extensive_due(self) -> bool:
        extensive = self._extensive
        waited = self._elapsed > (_HEAD_START / 4 if extensive.small else _HEAD_START)
        free = not extensive.finished and extensive.solve is None
        return free and (waited or self.branch_and_cut.finished)

    def _extensive_goes_aside(self) -> bool:
        """A small one first gets a turn here, which may be all that it needs."""
        tried = self._accounts[self._extensive].effort > 0
        return self._spare > 0 and (tried or not self._extensive.small)

    def _next(self, methods: list[Method]) -> Method | None:
        """The method that has had least for its share. Newcomers queue up in order."""
        known = [turn for each in methods if (turn := self._accounts[each].turn) is not None]
        turns, queue = {}, min(known, default=0.0)
        floor = (self._accounts[self.branch_and_cut].turn or 0.0) - _CREDIT
        for method in methods:
            account = self._accounts[method]
            if account.turn is None:
                account.turn = queue = queue + _QUEUE
            turns[method] = account.turn = max(account.turn, floor)  # Idling earns no more.
        return min(turns, key=turns.__getitem__, default=None)

    def _share(self, method: Method) -> float:
        now, proving = self._elapsed, self._goal.proving
        best = max(_LEAST_PAY, *(account.pay(now) for account in self._accounts.values()))
        paying = self._accounts[method].pay(now) / best
        paying = paying if self._engine.options.uses("adaptive shares") else 0.35
        share = _IDLE_SHARE + method.due + paying
        if method is not self.branch_and_cut:
            return share / 2 if proving else share
        if self.branch_and_cut.tree is None or proving or self._proof_in_sight():
            return _PROVING_SHARE
        return share + _IDLE_SHARE

    def _proof_in_sight(self) -> bool:
        """A bound rises ever more slowly, so there must be time to spare."""
        return bool(3 * self.branch_and_cut.effort_to_go < self._budget.left)

    @contextlib.contextmanager
    def _accounted(self, method: Method, elsewhere: float = 0.0) -> Iterator[None]:
        """Charge a step to its method, with the effort that it took `elsewhere`."""
        started, before = self._elapsed, self._engine.cost
        with self._guarded(method):
            yield
        effort = elsewhere + self._elapsed - started
        self._engine.meter.charge(max(_LEAST_STEP - effort, 0.0))
        self._charge(method, max(effort, _LEAST_STEP), before)

    @contextlib.contextmanager
    def _guarded(self, method: Method) -> Iterator[None]:
        """A failed solve costs only its step. A method that keeps failing is dropped."""
        try:
            yield
        except SOLVE_ERRORS as error:
            self._engine.evaluator.failures.add(method.name, error)
            self._accounts[method].failures += 1
            method.finished |= self._accounts[method].failures >= _MOST_FAILURES

    def _charge(self, method: Method, effort: float, before: float) -> None:
        """Any gain counts, and one that is a good part of the gap counts most."""
        engine, account, now = self._engine, self._accounts[method], self._elapsed
        gain = float(np.isinf(before) and engine.best is not None)
        if engine.cost < before < np.inf:
            step = engine.relative(before, engine.cost)
            gain = np.sqrt(step / (step + min(engine.gap, 0.01) + PROOF_GAP))
        account.enter(now, effort, gain)
        account.turn = (account.turn or 0.0) + effort / self._share(method)
        if engine.best is not None and engine.relative(self._notable, engine.cost) >= _STALL_GAIN:
            self._notable, self._improved = engine.cost, now
        news = now, method.name, effort, engine.cost, engine.bound
        _log.debug("%.1f: %s took %.2f; best %.10g, bound %.10g", *news)

    def _stalled(self) -> bool:
        """Whether it met its target, or has had no real gain for as long as it had gains."""
        engine, goal, idle = self._engine, self._goal, self._elapsed - self._improved
        if engine.cost <= goal.target:
            return True
        if goal.patient and not (goal.proving and self.branch_and_cut.finished):
            return False
        if engine.best is None or (goal.proving and self._proof_in_sight()):
            return False
        if goal.proving and self._extensive.due and not self._extensive.finished:
            return False
        wait = _HEAD_START if engine.gap <= _STALL_GAIN and not goal.proving else _STALL
        return idle > max(wait, self._improved)

    def _tend_extensive(self) -> None:
        """Run the extensive form on a spare core for as long as it leads in cost or in bound."""
        engine, extensive, now = self._engine, self._extensive, self._elapsed
        if extensive.solve is None:
            if self._extensive_due() and self._extensive_goes_aside():
                with self._guarded(extensive):
                    extensive.begin(Budget(engine.meter), aside=True)
                self._extensive_led = now
            return
        before = engine.cost
        with self._guarded(extensive):
            extensive.collect()
        if engine.cost < before:
            self._charge(extensive, 1.0, before)
        only_hope = self.branch_and_cut.finished or engine.best is None
        if engine.cost < before or extensive.leads or only_hope:
            self._extensive_led = now
        patience = max(_TRIAL, min(self._budget.left + now, 600) / 8)
        if extensive.finished or now - self._extensive_led > patience:
            extensive.stop()
            extensive.finished = True

    def _tend_jobs(self) -> None:
        """Keep the spare workers on neighbourhoods."""
        engine = self._engine
        for future in [future for future in self._jobs if future.done()]:
            method, proposal = self._jobs.pop(future)
            if future.cancelled() or future.exception() is not None:
                engine.evaluator.failures.add(method.name)
                continue
            result, seconds = future.result()
            with self._accounted(method, seconds):
                method.absorb(proposal, result)
        room = self._spare - (self._extensive.solve is not None) - len(self._jobs)
        needed = engine.pass_effort > self._elapsed / 2  # The passes use those workers.
        proving = self._goal.proving or self._proof_in_sight()
        for _ in range(0 if self._elapsed < _HEAD_START or (needed and proving) else room):
            chosen = self._next([m for m in self._ready_heuristics() if isinstance(m, MasterLNS)])
            if not isinstance(chosen, MasterLNS):
                return
            if (proposed := chosen.propose()) is None:
                self._charge(chosen, _LEAST_STEP, engine.cost)
                continue
            limits = self._turn().limits(engine.evaluator.options, engine.deadline)
            self._jobs[self._executor.submit(_timed, proposed, *limits)] = chosen, proposed


def _timed(proposal: SubMIP, *arguments: Any) -> tuple[Result, float]:
    started = time.perf_counter()
    return proposal.solve(*arguments), time.perf_counter() - started


def progress_text(problem: TwoStageProblem, cost: float, bound: float) -> str:
    """The incumbent and the bound, for a progress line."""
    best = f"best {problem.objective(cost):,.8g}" if np.isfinite(cost) else "no decision yet"
    return best + (f", bound {problem.objective(bound):,.8g}" if np.isfinite(bound) else "")
