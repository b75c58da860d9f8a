"""The walk among feasibility cuts, on its own, against the extensive form."""

import contextlib
import itertools

import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax._base.clock import NEVER
from neur2sp_jax.exact.benders.engine import Engine
from neur2sp_jax.exact.heuristics import covering
from neur2sp_jax.recourse.evaluation import Evaluator
from tests.builders import optimum, true_objective


def supply(seed, *, closing, sites=14, towns=8):
    """Each site can serve a few towns, and all demand must be met. Sites 0 and 1 go together.

    With `closing`, a binary closes its site and earns the cost back.
    """
    rng = np.random.default_rng(seed)
    reach = rng.random((sites, towns)) < 0.45
    site, town = np.nonzero(reach)
    matrix = 1.0 * np.vstack([town == np.arange(towns)[:, None], site == np.arange(sites)[:, None]])
    capacity, cost, sign = rng.uniform(15, 30, sites), rng.uniform(80, 120, sites), 1 - 2 * closing
    second = n2.Stage(
        rng.uniform(0, 0.01, len(site)),
        matrix,
        row_lower=np.repeat([0, -np.inf], [towns, sites]),
        row_upper=np.append(np.full(towns, np.inf), closing * capacity),
    )
    together = np.eye(1, sites) - np.eye(1, sites, 1)
    first = n2.Stage(sign * cost, together, row_lower=0, row_upper=0, upper=1, integer=True)
    technology = np.vstack([np.zeros((towns, sites)), -sign * np.diag(capacity)])
    random = [n2.RandomEntry(f"need{row}", "rhs", row=row) for row in range(towns)]
    return n2.TwoStageProblem(first, second, technology, random, rng.uniform(4, 16, (5, towns)))


@pytest.mark.parametrize("rows", [20_000, 12])
@pytest.mark.parametrize("closing", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_the_walk_gets_from_everything_open_to_the_optimum(monkeypatch, seed, closing, rows):
    monkeypatch.setattr(covering, "_ROWS", (rows, rows))
    problem, steps = supply(seed, closing=closing), itertools.count()
    scenarios = problem.own_scenarios()
    best = optimum(problem, scenarios)
    with contextlib.closing(Engine(Evaluator(problem), scenarios, NEVER)) as engine:
        engine.consider(np.full(14, 1.0 - closing))
        assert engine.cost > best + 300
        walk = covering.Walk(engine, np.random.default_rng(seed))
        walk.run(lambda: next(steps) > 2000 or engine.cost < best + 0.5)
    assert problem.first.feasible(engine.best.x[None])[0]
    assert engine.cost == pytest.approx(true_objective(problem, engine.best.x, scenarios))
    assert engine.cost == pytest.approx(best, abs=0.5)
