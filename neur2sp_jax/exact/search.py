"""A short search whose result depends on its seed alone: it is limited by work, not by time."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.clock import NEVER, Deadline, OutOfTime
from neur2sp_jax.exact.diving import dive
from neur2sp_jax.exact.engine import Engine
from neur2sp_jax.exact.flips import Flips
from neur2sp_jax.exact.foresight import first_decision
from neur2sp_jax.exact.memory import Memory
from neur2sp_jax.exact.moves import MasterMove, SampleMove
from neur2sp_jax.exact.root import Root
from neur2sp_jax.exact.tree import Tree
from neur2sp_jax.problem import NEUTRAL, CVaR, ScenarioSet, TwoStageProblem
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.solvers import SolverOptions

_MOVE_WORK = 0.1
_ROOT_PASSES, _MOVES, _FLIPS, _NODES = 40, 5, 10, 5


@dataclass(frozen=True, eq=False)
class Findings:
    """The decisions that a search priced, best first, and the recourse LPs that it solved.

    Each has a relaxed recourse in every scenario. `costs` are lower bounds under integer recourse.
    """

    decisions: Array
    costs: Array
    solves: int
    memory: Memory | None


def quick_search(
    problem: TwoStageProblem,
    scenarios: ScenarioSet,
    options: SolverOptions,
    *,
    seed: int,
    risk: CVaR = NEUTRAL,
    effort: float = 1.0,
    start: Array | None = None,
    deadline: Deadline = NEVER,
) -> Findings:
    """Search on one thread. The work grows in proportion to `effort`."""
    evaluator = Evaluator(problem, options, risk=risk)
    with contextlib.closing(Engine(evaluator, scenarios, deadline)) as engine:
        with contextlib.suppress(OutOfTime):
            if start is None:
                start = first_decision(
                    problem, scenarios, replace(options, work_limit=_MOVE_WORK), deadline
                )
            engine.consider(start)
            work_through(engine, start, np.random.default_rng(seed), effort)
        known = {key: cost for key, cost in engine.costs.items() if cost < np.inf}
        best = b"" if engine.best is None else engine.best.x.tobytes()
        keys = sorted(known, key=lambda key: (key != best, known[key]))
        decisions = np.frombuffer(b"".join(keys)).reshape(-1, problem.first.size)
        return Findings(
            decisions,
            np.array([known[key] for key in keys]),
            engine.passes * len(scenarios),
            engine.memory(),
        )


def work_through(engine: Engine, start: Array, rng: np.random.Generator, effort: float) -> None:
    """The root, some moves and a few nodes, each counted. It goes on if it has no decision."""
    root, integer = Root(engine, start), engine.problem.first.integer.any()
    for _ in range(max(1, round(effort * _ROOT_PASSES))):
        if not root.step():
            break
    if integer and not engine.proved:
        dive(engine, rng)
    if not integer or engine.best is None:
        root.round()
    options = replace(engine.evaluator.options, work_limit=_MOVE_WORK)
    master, sample, flips = MasterMove(engine, rng), SampleMove(engine, rng), Flips(engine, rng)
    moves = max(1, round(effort * _MOVES))
    for turn in range(6 * moves):
        if engine.proved or (turn >= moves and engine.best is not None):
            break
        if integer or not engine.problem.recourse.continuous:
            (master if integer and turn % 5 != 4 else sample).make(options, engine.deadline)
        elif not root.step():
            break
    if integer and not engine.proved:
        flips.step(round(effort * _FLIPS))
        tree, passes = Tree(engine, timed=False), engine.passes + effort * _FLIPS
        tree.run(lambda: tree.nodes >= effort * _NODES or engine.passes >= passes)
