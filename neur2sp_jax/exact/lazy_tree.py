"""Branch and cut inside Gurobi, whose own cuts and branching suit a hard master problem."""

from dataclasses import replace

import numpy as np

from neur2sp_jax.clock import OutOfTime
from neur2sp_jax.exact.engine import Engine
from neur2sp_jax.solvers import LinearModel, Rows, Session, Status, Visit
from neur2sp_jax.solvers.licence import solver_for
from neur2sp_jax.tolerances import PROOF_GAP

_ROWS = 1500  # The rest of the pool comes in as lazy constraints.
_CUT_NODES = 30


def lazy_master(engine: Engine) -> LinearModel | None:
    """The model to start from, if Gurobi may take it and lazy cuts can close its gap."""
    problem, best = engine.problem, engine.best
    if best is None or engine.relaxed_optimum is None:
        return None
    if not (problem.recourse.continuous or problem.first.binary.all()):
        return None
    model = engine.master.model([engine.relaxed_optimum, best.x], _ROWS)
    automatic = engine.evaluator.options.solver != "highs"
    options = replace(engine.evaluator.options, solver="auto" if automatic else "highs")
    return model if solver_for(model, options) == "gurobi" else None


def search_lazily(engine: Engine, model: LinearModel, seconds: float) -> bool:
    """Search for at most so long. Returns whether the tree was finished."""
    first, master, width = engine.problem.first, engine.master, len(model.cost)
    floor, cutoff = np.inf, engine.cutoff  # The least bound of what was excluded.
    rounds = 0

    def visit(event: Visit) -> Rows | None:
        nonlocal floor, rounds
        engine.raise_bound(min(event.bound, floor, cutoff, engine.cost))
        if engine.proved:
            raise OutOfTime
        x = event.x[: first.size]
        x = first.snapped(x) if event.whole else np.clip(x, first.lower, first.upper)
        wanted = master.broken(event.x, np.zeros(0, int)) if event.whole or not event.nodes else []
        if not len(wanted) and (event.whole or (not event.nodes and rounds < _CUT_NODES)):
            rounds += not event.whole
            engine.price(x) if event.whole else engine.cut_at(x)
            wanted = master.broken(event.x, np.zeros(0, int))
        cuts = master.pool.cuts.take(np.asarray(wanted, int))
        rows = replace(model, matrix=cuts.rows(width), row_lower=cuts.levels, row_upper=cuts.levels)
        if event.whole and first.binary.all():
            promised = float(model.cost @ event.x)
            if master.estimate(x) < engine.cutoff or not len(cuts):
                cost = engine.consider(x, proving=True)
                if (
                    engine.relative(min(cost, cutoff + engine.cost - engine.bound), promised)
                    > PROOF_GAP / 10
                ):
                    floor = min(floor, cost)
                    rows = rows.with_rows((1 - 2 * x)[None], 1 - x.sum())
        return Rows(rows.matrix, rows.row_lower) if len(rows.row_lower) else None

    scale = engine.best.scale / max(abs(engine.cost), engine.best.scale) if engine.best else 1.0
    options = replace(engine.evaluator.options, gap=PROOF_GAP / 4 * scale, work_limit=None)
    try:
        result = Session(options).solve(
            model, deadline=engine.deadline.within(seconds), cutoff=cutoff, lazy=visit
        )
    except OutOfTime:
        engine.deadline.check()
        return True
    engine.solvers.add(result.solver)
    engine.raise_bound(min(result.bound, floor, cutoff, engine.cost))
    return result.status != Status.LIMIT
