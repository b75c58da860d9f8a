"""The root, and then the tree. Gurobi takes over a slow tree whose master is the hard part."""

import numpy as np

from neur2sp_jax.exact.benders.engine import Engine
from neur2sp_jax.exact.bounding.lazy_callback import lazy_master, search_lazily
from neur2sp_jax.exact.bounding.root import Root
from neur2sp_jax.exact.bounding.tree import Tree
from neur2sp_jax.exact.budget import Budget
from neur2sp_jax.exact.method import SLICE, Method
from neur2sp_jax.solvers import LinearModel

_TREE_TRIAL, _LAZY_TURN = 3.0, 4.0
_LAST_TURN = 3.0  # Each of Gurobi's turns starts anew, so with fewer than this left it gets all.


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
