"""The root, and then the tree. Gurobi takes over a slow tree whose master is the hard part."""

from dataclasses import replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.exact.benders.engine import Engine
from neur2sp_jax.exact.bounding.lazy_callback import lazy_master, search_lazily
from neur2sp_jax.exact.bounding.root import Root
from neur2sp_jax.exact.bounding.tree import Tree
from neur2sp_jax.exact.budget import Budget
from neur2sp_jax.exact.extensive.form import extensive_form
from neur2sp_jax.exact.method import SLICE, Method
from neur2sp_jax.problem import ScenarioSet
from neur2sp_jax.problem.cuts import Cuts
from neur2sp_jax.solvers import LinearModel, Session, Status

_TREE_TRIAL, _LAZY_TURN, _STRENGTHENING_TURN = 3.0, 4.0, 10.0
_LAST_TURN = 3.0  # Each of Gurobi's turns starts anew, so with fewer than this left it gets all.

_TRIAL_SCENARIOS = 3
_MIP_WORK = 0.1
_WORTH = 0.1  # The share of the gap that a round must promise to close.


class BranchAndCut(Method):
    """It chooses the length of its own turns, so its budget is all that the search has left."""

    name = "branch and cut"

    def __init__(self, engine: Engine, root: Root) -> None:
        self._engine, self.root = engine, root
        self.tree: Tree | None = None
        self.wanted = False
        """Whether the goal is a proof."""
        self._strengthening = engine.options.uses("strengthened cuts")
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
        if slow and self._strengthening and (hard or spent > 2 * _TREE_TRIAL):
            self.root.bound()
            turn = budget.within(min(_STRENGTHENING_TURN, budget.left / 10))
            self._strengthening = strengthen(
                engine, np.asarray(engine.master.relaxed_optimum), turn
            )
        elif hard and self._lazy_turn and (model := lazy_master(engine)):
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
        done = search_lazily(engine, model, budget, prove=engine.raise_bound)
        self._lazy_turn = None if done or not (first or engine.bound > bound) else 3 * turn

    def _step_root(self, turn: Budget) -> None:
        while self.tree is None and not turn.exhausted():
            if not self.root.step():
                self.tree = Tree(self._engine)
                self.root.round()


def strengthen(engine: Engine, x: Array, budget: Budget) -> bool:
    """Raise the cuts at `x` if a few scenarios promise enough, in time. Says whether it did.

    A strengthened Benders cut (Zou, Ahmed and Sun, 2019) keeps its gradient, and its level rises to
    the proved minimum of one scenario's MIP over both the decision and the recourse. That costs a
    MIP a scenario, and often gains nothing.
    """
    if engine.problem.quadratic:
        return False
    cuts, count = engine.separate(x).separation.cuts, len(engine.scenarios)
    if not np.isfinite(cuts.levels).all() or engine.best is None or engine.subproblems.components:
        return False
    session = Session(replace(engine.evaluator.options, work_limit=_MIP_WORK, gap=1e-4))
    levels, started = cuts.levels.copy(), budget.meter.read()
    deadline = budget.deadline(engine.deadline)
    order = np.random.default_rng(engine.passes).permutation(count)
    for done, index in enumerate(order, 1):
        model = extensive_form(engine.problem, ScenarioSet(engine.scenarios.values[[index]]))
        cost = np.append(-cuts.gradients[index], model.cost[len(x) :])
        result = session.solve(replace(model, cost=cost), deadline=deadline)
        budget.meter.charge(_MIP_WORK)
        engine.solvers.add(result.solver)
        if result.status in (Status.OPTIMAL, Status.LIMIT):
            levels[index] = max(levels[index], result.bound)
        if done == min(_TRIAL_SCENARIOS, count) or budget.exhausted():
            gain = (levels - cuts.levels)[order[:done]].mean()
            slow = (budget.meter.read() - started) * (count / done - 1) > budget.left
            if slow or gain < _WORTH * (engine.cost - engine.bound):
                return False
    return bool(len(engine.master.add(x, Cuts(levels, cuts.gradients), cuts.take(order[:0]))))
