"""Strengthened Benders cuts (Zou, Ahmed and Sun, 2019), where a trial shows that they pay.

A cut keeps its gradient, and its level rises to the proved minimum of one scenario's MIP over both
the decision and the recourse. That costs a MIP a scenario, and often gains nothing.
"""

from dataclasses import replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.exact.benders.engine import Engine
from neur2sp_jax.exact.budget import Budget
from neur2sp_jax.exact.extensive.form import extensive_form
from neur2sp_jax.problem import ScenarioSet
from neur2sp_jax.problem.cuts import Cuts
from neur2sp_jax.solvers import Session, Status

_TRIAL = 3
_WORK = 0.1
_WORTH = 0.1  # The share of the gap that a round must promise to close.


def strengthen(engine: Engine, x: Array, budget: Budget) -> bool:
    """Raise the cuts at `x` if a few scenarios promise enough, in time. Says whether it did."""
    if engine.problem.quadratic:
        return False
    cuts, count = engine.separate(x).separation.cuts, len(engine.scenarios)
    if not np.isfinite(cuts.levels).all() or engine.best is None or engine.subproblems.components:
        return False
    session = Session(replace(engine.evaluator.options, work_limit=_WORK, gap=1e-4))
    levels, started = cuts.levels.copy(), budget.meter.read()
    deadline = budget.deadline(engine.deadline)
    order = np.random.default_rng(engine.passes).permutation(count)
    for done, index in enumerate(order, 1):
        model = extensive_form(engine.problem, ScenarioSet(engine.scenarios.values[[index]]))
        cost = np.append(-cuts.gradients[index], model.cost[len(x) :])
        result = session.solve(replace(model, cost=cost), deadline=deadline)
        budget.meter.charge(_WORK)
        engine.solvers.add(result.solver)
        if result.status in (Status.OPTIMAL, Status.LIMIT):
            levels[index] = max(levels[index], result.bound)
        if done == min(_TRIAL, count) or budget.exhausted():
            gain = (levels - cuts.levels)[order[:done]].mean()
            slow = (budget.meter.read() - started) * (count / done - 1) > budget.left
            if slow or gain < _WORTH * (engine.cost - engine.bound):
                return False
    return bool(len(engine.master.add(x, Cuts(levels, cuts.gradients), cuts.take(order[:0]))))
