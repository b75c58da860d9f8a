"""Mends and improves one decision on the true recourse, with a small, reproducible effort."""

import contextlib
from collections.abc import Iterator

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import OutOfTime
from neur2sp_jax._base.errors import RecourseError, SolverError
from neur2sp_jax.exact.benders.engine import Engine
from neur2sp_jax.exact.bounding.root import Root
from neur2sp_jax.exact.budget import Budget
from neur2sp_jax.exact.extensive.form import entries_per_scenario, extensive_form, with_fixed
from neur2sp_jax.exact.heuristics import MasterLNS
from neur2sp_jax.exact.search import LNS_WORK, work_through
from neur2sp_jax.problem import ScenarioSet
from neur2sp_jax.recourse.evaluation import Evaluation, Evaluator
from neur2sp_jax.solvers.interrupts import GRACE_SECONDS

MAX_POLISHED_ENTRIES = 3_000_000
_ROUNDS = 10
_CUT_SOLVES, _CUT_PASSES = 15_000, (3, 60)
_PASSES_PER_RATIO = 20
_EFFORT_SOLVES = 60  # A search of effort 1 is affordable on this many scenarios.
_REFIT_STEPS = 12
_REPAIR_EFFORTS = (1, 3, 9)


def polish(
    evaluator: Evaluator, scenarios: ScenarioSet, start: Evaluation, effort: float = 1.0
) -> Evaluation:
    """A few steps of the cut engine. The result is never worse than `start`.

    With only continuous variables, a sample with few scenarios for each gets few steps. Its exact
    optimum fits the sample's noise, and on other scenarios does worse than the surrogate's.
    """
    problem, passes = evaluator.problem, _CUT_SOLVES / len(scenarios)
    if problem.distribution.outcomes != len(scenarios):
        passes = min(passes, _PASSES_PER_RATIO * len(scenarios) / problem.first.size)
    with _engine(evaluator, scenarios, "polish") as engine:
        engine.offer(start)
        engine.evaluate(start.x)
        if problem.first.integer.any():
            effort *= float(np.clip(_EFFORT_SOLVES / len(scenarios), 0.1, 1))
            rng = np.random.default_rng(0)
            work_through(engine, start.x, rng, effort)
            if (engine.linked & ~problem.first.integer).any():
                _refit(engine, rng, effort)
        else:
            root = Root(engine, start.x)
            while engine.passes < np.clip(passes, *_CUT_PASSES) and root.step():
                pass
    return engine.best or start


def _refit(engine: Engine, rng: np.random.Generator, effort: float) -> None:
    """Flips hold the continuous variables still, so those need LNS on the master to follow."""
    lns = MasterLNS(engine, rng)
    for _ in range(round(effort * _REFIT_STEPS)):
        if not engine.proved:
            lns.step(Budget(engine.meter).within(LNS_WORK))


def repair(evaluator: Evaluator, scenarios: ScenarioSet, x: Array) -> Evaluation | None:
    """A good decision with a recourse in every scenario, from one that has none."""
    rng = np.random.default_rng(0)
    with _engine(evaluator, scenarios, "repair") as engine:
        engine.consider(x)
        for effort in _REPAIR_EFFORTS:
            if engine.best is None:
                work_through(engine, x, rng, effort)
    return engine.best


@contextlib.contextmanager
def _engine(evaluator: Evaluator, scenarios: ScenarioSet, purpose: str) -> Iterator[Engine]:
    """An engine whose best decision outlasts a failed solve, and ends evaluated by the oracle."""
    engine = Engine(evaluator, scenarios, evaluator.deadline)
    with contextlib.closing(engine):
        with evaluator.failures.tolerated(purpose), contextlib.suppress(OutOfTime):
            yield engine
        engine.confirm(evaluator.deadline.shifted(GRACE_SECONDS))


def polish_by_fixing(evaluator: Evaluator, scenarios: ScenarioSet, start: Evaluation) -> Evaluation:
    """For integer recourse: fix its integers as found, re-optimise the rest, and repeat."""
    problem = evaluator.problem
    if len(scenarios) * entries_per_scenario(problem) > MAX_POLISHED_ENTRIES:
        return start
    model, options = extensive_form(problem, scenarios, evaluator.risk), evaluator.options
    held = model.integer & (np.arange(len(model.cost)) >= problem.first.size)
    best = start
    if best.outcomes.solutions is None:
        best = evaluator.evaluate(start.x, scenarios, solutions=True)
    for _ in range(_ROUNDS):
        solution = np.append(best.x, np.asarray(best.outcomes.solutions))
        solution = np.pad(solution, (0, len(held) - len(solution)))
        x = with_fixed(model, solution, held, problem.first.size, options)
        if x is None or np.allclose(x, best.x, rtol=1e-9, atol=1e-9 * abs(best.x).max()):
            break
        if not problem.first.feasible(x[None])[0]:
            break
        try:
            moved = evaluator.evaluate(problem.first.snapped(x), scenarios, solutions=True)
        except RecourseError:  # The LP's tolerance can leave x a hair outside what has a recourse.
            break
        except SolverError as error:
            evaluator.failures.add("polish", error)
            break
        if moved.cost >= best.cost - 1e-9 * abs(best.cost):
            break
        best = moved
    return best if best.cost <= start.cost else start
