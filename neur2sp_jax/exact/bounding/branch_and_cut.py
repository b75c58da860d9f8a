"""The root, and then the tree. Gurobi takes over a slow tree whose master is the hard part."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import OutOfTime
from neur2sp_jax._base.tolerances import FEASIBILITY, PROOF_GAP
from neur2sp_jax.exact.benders.engine import Engine
from neur2sp_jax.exact.bounding.root import Root
from neur2sp_jax.exact.bounding.tree import Tree
from neur2sp_jax.exact.budget import Budget
from neur2sp_jax.exact.method import SLICE, Method
from neur2sp_jax.solvers import LinearModel, Rows, Session, Status, Visit
from neur2sp_jax.solvers.licence import solver_for

_TREE_TRIAL, _LAZY_TURN = 3.0, 4.0
_LAST_TURN = 3.0  # Each of Gurobi's turns starts anew, so with fewer than this left it gets all.
_LAZY_ROWS = 800  # The rest of the store comes in as lazy constraints.
_ROOT_PASSES = 5


class BranchAndCut(Method):
    """It chooses the length of its own turns, so its budget is all that the search has left."""

    name = "branch and cut"

    def __init__(self, engine: Engine, root: Root) -> None:
        self._engine, self.root = engine, root
        self.tree: Tree | None = None
        self.wanted = False
        """Whether the goal is a proof."""
        self._lazy_turn = _LAZY_TURN if engine.options.uses("lazy constraints") else None
        self._gains = [(0.0, 0.0)]  # After each step of a tree: its effort, and the bound it won.

    @property
    def past_root(self) -> bool:
        """Whether the root has ended, well or badly."""
        return self.tree is not None or self.finished

    @property
    def effort_to_go(self) -> float:
        """What closing the gap would take at the pace of the tree's second half."""
        if len(self._gains) < 2 or self.finished:
            return np.inf
        now, gained = self._gains[-1]
        then, earlier = [at for at in self._gains if at[0] <= now / 2][-1]
        gap = self._engine.cost - self._engine.bound
        return gap * (now - then) / (gained - earlier) if gained > earlier else np.inf

    def restart(self) -> None:
        """Drop the tree, and begin again from the root."""
        self.tree, self.finished = None, False

    def step(self, budget: Budget) -> None:
        engine, turn, started = self._engine, budget.within(SLICE), budget.meter.read()
        if self.tree is None:
            return self._step_root(turn)
        (spent, gained), bound = self._gains[-1], engine.bound
        slow = spent > _TREE_TRIAL and self.effort_to_go > 2 * spent and engine.best is not None
        hard = slow and self.tree.master_effort > _TREE_TRIAL / 3
        if hard and self._lazy_turn and (model := lazy_master(engine)):
            self._step_lazily(model, self._lazy_turn, budget)
        else:
            self.finished = not self.tree.run(turn.exhausted)
        gained += engine.bound - bound if bound > -np.inf else 0.0
        self._gains.append((spent + budget.meter.read() - started, gained))

    def _step_lazily(self, model: LinearModel, turn: float, budget: Budget) -> None:
        """Gurobi's turns triple in length, and end if a later one does not raise the bound."""
        engine, bound, first = self._engine, self._engine.bound, turn == _LAZY_TURN
        last = self.wanted and not first and budget.left < _LAST_TURN * turn
        budget = budget if last else budget.within(turn)
        done = search_lazily(engine, model, budget)
        self._lazy_turn = None if done or not (first or engine.bound > bound) else 3 * turn

    def _step_root(self, turn: Budget) -> None:
        while self.tree is None and not turn.exhausted():
            if not self.root.step():
                self.tree = Tree(self._engine)
                self.root.round()


def lazy_master(engine: Engine) -> LinearModel | None:
    """The master for Gurobi's own tree, if Gurobi may take it and lazy cuts can close its gap."""
    problem, best, options = engine.problem, engine.best, engine.evaluator.options
    if best is None or engine.master.relaxed_optimum is None or options.solver == "highs":
        return None
    if problem.first.cones or not (problem.recourse.has_duals or problem.first.binary.all()):
        return None
    model = engine.master.model([engine.master.relaxed_optimum, best.x], _LAZY_ROWS)
    return model if solver_for(model, replace(options, solver="auto")) == "gurobi" else None


def search_lazily(engine: Engine, model: LinearModel, budget: Budget) -> bool:
    """Search within the budget, raising the bound, and say whether the tree was finished."""
    best, workers, visitor = engine.best, engine.evaluator.workers, _Visitor(engine, model)
    assert best is not None
    gap = PROOF_GAP / 4 * best.scale / max(abs(best.cost), best.scale)
    threads = 1 if workers.client else workers.count  # They get no other job until this returns.
    options = replace(engine.evaluator.options, gap=gap, bounding=True, threads=threads)
    options, deadline = budget.limits(options, engine.deadline)
    session = Session(options)
    try:
        result = session.solve(model, deadline=deadline, cutoff=engine.cutoff, lazy=visitor)
    except OutOfTime:
        engine.deadline.check()
        return True
    engine.solvers.add(result.solver)
    visitor.note(result.bound)
    return result.status != Status.LIMIT


class _Visitor:
    """Judges each of Gurobi's solutions, and cuts off those that promise too much."""

    def __init__(self, engine: Engine, model: LinearModel) -> None:
        self._engine, self._model, self._passes = engine, model, _ROOT_PASSES
        self._floor = engine.cutoff  # The least bound of what was excluded.

    def note(self, bound: float) -> None:
        self._engine.raise_bound(min(bound, self._floor, self._engine.cost))

    def __call__(self, visit: Visit) -> Rows | None:
        engine, first = self._engine, self._engine.problem.first
        self.note(visit.bound)
        if engine.proved:
            raise OutOfTime
        if not visit.integer and visit.nodes:
            return None
        x = np.clip(visit.x[: first.size], first.lower, first.upper)
        x, rows = first.snapped(x) if visit.integer else x, self._broken(visit.x)
        if visit.integer and first.feasible(x[None])[0]:
            promise = engine.master.estimate(x)
            if promise < engine.cutoff and (
                not self._removes(rows, visit.x) or promise < (engine.cost + visit.bound) / 2
            ):
                engine.evaluate(x)
                rows = self._broken(visit.x)
        elif rows is None and self._passes:
            self._passes -= 1
            engine.separate(x)
            rows = self._broken(visit.x)
        if visit.integer and first.binary.all() and not self._removes(rows, visit.x):
            return self._no_good_cut(x, visit.x) or rows
        return rows

    def _broken(self, point: Array) -> Rows | None:
        master = self._engine.master
        cuts = master.store.cuts.take(master.broken(point))
        return Rows(cuts.rows(len(point)), cuts.levels) if len(cuts) else None

    def _removes(self, rows: Rows | None, point: Array) -> bool:
        """Gurobi keeps a solution that breaks its rows only within its tolerance.

        It would then prune by a cost that no decision has, and the proof would be lost.
        """
        if rows is None:
            return False
        sizes = abs(rows.matrix) @ np.maximum(abs(point), self._model.integer)
        return bool((rows.lower - rows.matrix @ point > FEASIBILITY * sizes).any())

    def _no_good_cut(self, x: Array, point: Array) -> Rows | None:
        """Forbid a binary decision that costs more than the cuts can show."""
        engine, promised = self._engine, float(self._model.cost @ point)
        allowed = engine.problem.first.feasible(x[None])[0]
        cost = engine.consider(x, proving=True) if allowed else np.inf
        if engine.relative(cost, promised) <= PROOF_GAP / 10:
            return None
        self._floor = min(self._floor, cost)
        row = np.pad(1 - 2 * x, (0, len(point) - len(x)))
        return Rows(sp.csr_array(row[None]), np.array([1 - x.sum()]))
