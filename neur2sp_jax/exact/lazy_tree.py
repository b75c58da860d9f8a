"""Branch and cut inside Gurobi, whose own cuts and branching suit a hard master problem."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax.arrays import Array
from neur2sp_jax.clock import OutOfTime
from neur2sp_jax.exact.engine import Engine
from neur2sp_jax.solvers import LinearModel, Rows, Session, Status, Visit
from neur2sp_jax.solvers.licence import solver_for
from neur2sp_jax.tolerances import PROOF_GAP

_ROWS = 800  # The rest of the pool comes in as lazy constraints.
_ROOT_PASSES = 5


def lazy_master(engine: Engine) -> LinearModel | None:
    """The model to start from, if Gurobi may take it and lazy cuts can close its gap."""
    problem, best, options = engine.problem, engine.best, engine.evaluator.options
    if best is None or engine.relaxed_optimum is None or options.solver == "highs":
        return None
    if not (problem.recourse.continuous or problem.first.binary.all()):
        return None
    model = engine.master.model([engine.relaxed_optimum, best.x], _ROWS)
    return model if solver_for(model, replace(options, solver="auto")) == "gurobi" else None


def search_lazily(
    engine: Engine, model: LinearModel, seconds: float, free: Array | None = None
) -> bool:
    """Search for at most so long, and say whether the tree was finished.

    With a mask `free`, the other variables stay as in the best decision, and nothing is proved.
    """
    best = engine.best
    assert best is not None
    if free is not None:
        held, values = np.flatnonzero(~free), best.x[~free]
        lower, upper = model.lower.copy(), model.upper.copy()
        lower[held] = upper[held] = values
        model = replace(model, lower=lower, upper=upper)
    visitor = _Visitor(engine, model, proving=free is None)
    gap = PROOF_GAP / 4 * best.scale / max(abs(best.cost), best.scale) if free is None else 1e-4
    options = replace(engine.evaluator.options, gap=gap, work_limit=None)
    if free is None:  # The other cores get no errands until this returns.
        workers = engine.evaluator.workers
        options = replace(options, bounding=True, threads=1 if workers.client else workers.count)
    session = Session(options)
    try:
        result = session.solve(
            model, deadline=engine.deadline.within(seconds), cutoff=engine.cutoff, lazy=visitor
        )
    except OutOfTime:
        engine.deadline.check()
        return True
    engine.solvers.add(result.solver)
    visitor.note(result.bound)
    return result.status != Status.LIMIT


class _Visitor:
    """Judges each of Gurobi's solutions, and cuts off those that promise too much."""

    def __init__(self, engine: Engine, model: LinearModel, *, proving: bool) -> None:
        self._engine, self._model, self._proving = engine, model, proving
        self._floor = engine.cutoff  # The least bound of what was excluded.
        self._passes = _ROOT_PASSES * proving

    def note(self, bound: float) -> None:
        if self._proving:
            self._engine.incumbent.raise_bound(min(bound, self._floor, self._engine.cost))

    def __call__(self, visit: Visit) -> Rows | None:
        engine, first = self._engine, self._engine.problem.first
        self.note(visit.bound)
        if engine.proved:
            raise OutOfTime
        if not visit.whole and (visit.nodes or not self._proving):
            return None
        x = np.clip(visit.x[: first.size], first.lower, first.upper)
        x, wanted = first.snapped(x) if visit.whole else x, engine.master.broken(visit.x)
        if visit.whole and first.feasible(x[None])[0]:
            promise = engine.master.estimate(x)
            if promise < engine.cutoff and (
                not len(wanted) or promise < (engine.cost + visit.bound) / 2
            ):
                engine.price(x)
                wanted = engine.master.broken(visit.x)
        elif not len(wanted) and self._passes:
            self._passes -= 1
            engine.cut_at(x)
            wanted = engine.master.broken(visit.x)
        cuts = engine.master.pool.cuts.take(wanted)
        if len(cuts):
            return Rows(cuts.rows(len(visit.x)), cuts.levels)
        return self._exclusion(x, visit.x) if visit.whole and first.binary.all() else None

    def _exclusion(self, x: Array, point: Array) -> Rows | None:
        """Forbid a binary decision that costs more than the cuts can show."""
        engine, promised = self._engine, float(self._model.cost @ point)
        cost = (
            engine.consider(x, proving=self._proving)
            if engine.problem.first.feasible(x[None])[0]
            else np.inf
        )
        if engine.relative(cost, promised) <= PROOF_GAP / 10:
            return None
        self._floor = min(self._floor, cost)
        row = np.pad(1 - 2 * x, (0, len(point) - len(x)))
        return Rows(sp.csr_array(row[None]), np.array([1 - x.sum()]))
