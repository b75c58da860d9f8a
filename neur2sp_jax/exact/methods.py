"""The methods that a search shares its time among. Each `step` takes a second or two."""

import abc
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.clock import Deadline
from neur2sp_jax.exact.covering import Walk
from neur2sp_jax.exact.diving import dive
from neur2sp_jax.exact.engine import Engine
from neur2sp_jax.exact.extensive import as_start, decision_of, require_solvable
from neur2sp_jax.exact.flips import Flips
from neur2sp_jax.exact.lazy_tree import lazy_master, search_lazily
from neur2sp_jax.exact.lifting import lift
from neur2sp_jax.exact.moves import Move
from neur2sp_jax.exact.neighbourhoods import Neighbourhoods, Size
from neur2sp_jax.exact.root import Root
from neur2sp_jax.exact.tree import Tree
from neur2sp_jax.exact.whole import WholeSolve
from neur2sp_jax.solvers import LinearModel, SolverOptions, Status
from neur2sp_jax.tolerances import PROOF_GAP

_SLICE_SECONDS = 0.5
_TREE_TRIAL, _LAZY_SECONDS = 3.0, 4.0
_LAST_TURN = (
    3.0  # Each of Gurobi's turns starts anew, so with less than this many left it gets all.
)
_FLIP_TRIES = 10
_RECENT_SECONDS = 12.0
_LIFT_SECONDS = 10.0
_WALK_SHARE = 5.0  # If no decision that was tried had a recourse. The best paying method has 1.


class Method(abc.ABC):
    """Keeps an account of its seconds, and of how often it lately found a better decision."""

    name = ""

    def __init__(self, engine: Engine) -> None:
        self.engine, self.finished, self.failures = engine, False, 0
        self.seconds = self._recent_gain = self._recent_seconds = 0.0
        self._paid = time.perf_counter()

    @abc.abstractmethod
    def step(self, seconds: float) -> None:
        """Work for about so long."""

    @property
    def pay(self) -> float:
        """Its recent gain for each second."""
        fading = np.exp((self._paid - time.perf_counter()) / _RECENT_SECONDS)
        return float(fading * self._recent_gain / (self._recent_seconds + 1))

    @property
    def due(self) -> float:
        """A share of the time that it gets whether or not it pays."""
        return 0.0

    @property
    def idle(self) -> bool:
        """Whether it has nothing to do for now."""
        return self.finished

    def account(self, seconds: float, cost_before: float) -> None:
        """Record a step. Any gain counts, and one that is a good part of the gap counts most."""
        engine, now = self.engine, time.perf_counter()
        gain = float(np.isinf(cost_before) and engine.best is not None)
        if engine.cost < cost_before < np.inf:
            step = engine.relative(cost_before, engine.cost)
            gain = np.sqrt(step / (step + min(engine.gap, 0.01) + PROOF_GAP))
        fading, self._paid = np.exp((self._paid - now) / _RECENT_SECONDS), now
        self.seconds += seconds
        self._recent_gain = fading * self._recent_gain + gain
        self._recent_seconds = fading * self._recent_seconds + seconds


class Proving(Method):
    """The root, and then the tree. Gurobi takes over a slow tree whose master is the hard part."""

    name = "cuts"

    def __init__(self, engine: Engine, start: Array) -> None:
        super().__init__(engine)
        self.root = Root(engine, start)
        self.tree: Tree | None = None
        self.wanted = False
        """Whether the goal is a proof."""
        self._lifting = True
        self._lazy_seconds: float | None = _LAZY_SECONDS
        self._gains = [(0.0, 0.0)]  # After each step of a tree: its seconds, and the bound it won.

    @property
    def past_root(self) -> bool:
        """Whether the root has ended, well or badly."""
        return self.tree is not None or self.finished

    @property
    def seconds_to_go(self) -> float:
        """How long the gap would take to close at the pace of the tree's second half."""
        if len(self._gains) < 2 or self.finished:
            return np.inf
        now, gained = self._gains[-1]
        then, earlier = [at for at in self._gains if at[0] <= now / 2][-1]
        gap = self.engine.cost - self.engine.bound
        return gap * (now - then) / (gained - earlier) if gained > earlier else np.inf

    def step(self, seconds: float) -> None:
        engine, turn, started = self.engine, Deadline.after(_SLICE_SECONDS), time.perf_counter()
        if self.tree is None:
            return self._step_root(turn)
        (spent, gained), bound = self._gains[-1], engine.bound
        slow = spent > _TREE_TRIAL and self.seconds_to_go > 2 * spent and engine.best is not None
        hard = slow and self.tree.master_seconds > _TREE_TRIAL / 3
        if slow and self._lifting and (hard or spent > 2 * _TREE_TRIAL):
            self.root.bound()
            limit = engine.deadline.within(min(_LIFT_SECONDS, engine.deadline.left / 10))
            self._lifting = lift(engine, np.asarray(engine.relaxed_optimum), limit)
        elif hard and self._lazy_seconds and (model := lazy_master(engine)):
            self._step_lazily(model, self._lazy_seconds)
        else:
            self.finished = not self.tree.run(lambda: turn.passed)
        gained += engine.bound - bound if bound > -np.inf else 0.0
        self._gains.append((spent + time.perf_counter() - started, gained))

    def _step_lazily(self, model: LinearModel, seconds: float) -> None:
        """Gurobi's turns triple in length, and end if a later one does not raise the bound."""
        engine, bound, first = self.engine, self.engine.bound, seconds == _LAZY_SECONDS
        last = self.wanted and not first and engine.deadline.left < _LAST_TURN * seconds
        done = search_lazily(engine, model, np.inf if last else seconds)
        self._lazy_seconds = None if done or not (first or engine.bound > bound) else 3 * seconds

    def _step_root(self, turn: Deadline) -> None:
        while self.tree is None and not turn.passed:
            if not self.root.step():
                self.tree = Tree(self.engine)
                self.root.round()


class Moving(Method):
    """One kind of move."""

    def __init__(self, engine: Engine, move: Move) -> None:
        super().__init__(engine)
        self.move, self.name = move, type(move).__name__

    @property
    def idle(self) -> bool:
        return self.finished or (self.move.needs_best and self.engine.best is None)

    def step(self, seconds: float) -> None:
        self.move.make(
            replace(self.engine.evaluator.options, work_limit=None),
            self.engine.deadline.within(seconds),
        )


class LocalTree(Method):
    """Gurobi's tree around the best decision, which makes the cuts it needs as it goes."""

    name = "local tree"

    def __init__(self, engine: Engine, rng: np.random.Generator) -> None:
        super().__init__(engine)
        self._neighbourhoods = Neighbourhoods(engine, rng)
        self.size = Size(40, int(engine.problem.first.integer.sum()))

    @property
    def idle(self) -> bool:
        return self.finished or self.engine.best is None

    def step(self, seconds: float) -> None:
        engine, before = self.engine, self.engine.best
        if before is None or (model := lazy_master(engine)) is None:
            self.finished = True
            return
        free = self._neighbourhoods.draw(before.x, self.size.count)
        done = search_lazily(engine, model, seconds, free)
        self.size.adapt(stopped=not done, improved=engine.best is not before)


class Diving(Method):
    """One dive after another."""

    name = "dive"

    def __init__(self, engine: Engine, rng: np.random.Generator) -> None:
        super().__init__(engine)
        self._rng = rng

    def step(self, seconds: float) -> None:
        dive(self.engine, self._rng)


class Flipping(Method):
    """Steps and swaps."""

    name = "flips"

    def __init__(self, engine: Engine, rng: np.random.Generator) -> None:
        super().__init__(engine)
        self._flips = Flips(engine, rng)
        self._exhausted: object = None

    def step(self, seconds: float) -> None:
        turn = Deadline.after(_SLICE_SECONDS)
        best = self.engine.best
        if not self._flips.step(_FLIP_TRIES, lambda: turn.passed):
            self._exhausted = best

    @property
    def idle(self) -> bool:
        return self.finished or self.engine.best is self._exhausted


class Covering(Method):
    """The walk among feasibility cuts."""

    name = "walk"

    def __init__(self, engine: Engine, rng: np.random.Generator) -> None:
        super().__init__(engine)
        self._rng = rng
        self._walk: Walk | None = None
        first = engine.problem.first
        self.finished = not (first.binary & (first.lower < first.upper) & engine.linked).any()

    @property
    def idle(self) -> bool:
        return self.finished or self.engine.best is None or not self.engine.barred_passes

    @property
    def due(self) -> float:
        """It is slow to pay, as it must learn its cuts first."""
        return _WALK_SHARE * (self.engine.barred_passes / max(1, self.engine.passes)) ** 2

    def step(self, seconds: float) -> None:
        self._walk = self._walk or Walk(self.engine, self._rng)
        turn = self.engine.deadline.within(_SLICE_SECONDS)
        self._walk.run(lambda: turn.passed)


class Whole(Method):
    """The extensive form: beside the search on a spare core, or else in ever longer turns."""

    name = "extensive"

    def __init__(self, engine: Engine, model: Callable[[], LinearModel]) -> None:
        super().__init__(engine)
        self._model, self._turn = model, 0.0
        self.solve: WholeSolve | None = None
        self.bound, self._taken = -np.inf, np.inf

    def step(self, seconds: float) -> None:
        self._turn = max(seconds, 3 * self._turn)
        deadline = self.engine.deadline.within(min(self._turn, 0.8 * self.engine.deadline.left))
        try:
            self._begin(deadline, aside=False).wait()
            self.collect()
        finally:
            self.stop()

    def forget(self) -> None:
        """Be ready to run again, and to offer again what it finds."""
        self.finished, self._taken = self.finished and not self.seconds, np.inf

    def start_aside(self) -> None:
        """Start it in a process of its own."""
        self._begin(self.engine.deadline, aside=True)

    def stop(self) -> None:
        """End its process."""
        if self.solve is not None:
            self.solve.stop()
        self.solve = None

    def collect(self) -> None:
        """Take what it has found since the last call."""
        engine, options = self.engine, self.engine.evaluator.options
        assert self.solve is not None
        result = self.solve.poll()
        engine.solvers.add(result.solver)
        if (
            engine.best is None and result.status != Status.FAILED
        ) or result.status == Status.UNBOUNDED:
            require_solvable(engine.problem, result, options)
        if result.x is not None and result.objective < self._taken:
            self._taken, solution = result.objective, result.x.copy()
            # A stopped solve's recourse may be poor, so a dearer decision can still be better.
            if engine.relative(result.objective, engine.cost) < 0.01 or engine.best is None:
                x = decision_of(engine.problem, self._model(), solution, options)
                engine.suggest_plan(np.append(x, solution[len(x) :]), "extensive")
        if result.status in (Status.OPTIMAL, Status.LIMIT):
            self.bound = max(self.bound, result.bound)
            engine.incumbent.raise_bound(result.bound)
        if result.status == Status.FAILED:
            engine.evaluator.failures.add(self.name)
        self.finished = result.status != Status.LIMIT

    def _begin(self, deadline: Deadline, *, aside: bool) -> WholeSolve:
        best = self.engine.best
        options: SolverOptions = replace(
            self.engine.evaluator.options, gap=PROOF_GAP / 4, work_limit=None
        )
        self.solve = WholeSolve(self._model(), options, deadline, as_start(best), aside=aside)
        return self.solve
