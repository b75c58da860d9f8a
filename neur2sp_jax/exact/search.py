"""A short search whose result depends on its seed alone: it is limited by work, not by time."""

import contextlib
import functools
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
from neur2sp_jax.problem import NEUTRAL, CVaR, ScenarioSet, TwoStageProblem
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.recourse.workers import Workers
from neur2sp_jax.solvers import SolverOptions

MOVE_WORK = 0.1
_ROOT_PASSES, _MOVE_PASSES = 50, 60
_SETTLED = 3  # Decisions' worth of integer recourse solves.
_MOST_ROUNDS, _FLIPS = 6, 12


@dataclass(frozen=True, eq=False)
class Findings:
    """The decisions that a search priced, best first, and the recourse LPs that it solved.

    Each has a relaxed recourse in every scenario. `costs` are lower bounds under integer recourse.
    `failures` counts the failed solves, of which one may have ended the search early.
    """

    decisions: Array
    costs: Array
    solves: int
    failures: int = 0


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
        with evaluator.failures.tolerated("search"), contextlib.suppress(OutOfTime):
            if start is None:
                start = first_decision(
                    problem, scenarios, replace(options, work_limit=MOVE_WORK), deadline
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
            evaluator.failures.counts.total(),
        )


def work_through(engine: Engine, start: Array, rng: np.random.Generator, effort: float) -> None:
    """The root, a dive, moves and flips. All is counted, but it goes on without a decision."""
    root, integer = _solved_root(engine, start, effort), engine.problem.first.integer.any()
    if not integer:
        root.round()
        if engine.problem.recourse.continuous:
            return
    options = replace(engine.evaluator.options, work_limit=MOVE_WORK)
    master, sample, flips = MasterMove(engine, rng), SampleMove(engine, rng), Flips(engine, rng)
    passes = engine.passes + effort * _MOVE_PASSES
    mips = engine.settler.solves + effort * _SETTLED * len(engine.scenarios)

    def spent() -> bool:
        return engine.proved or (
            engine.best is not None and (engine.passes >= passes or engine.settler.solves >= mips)
        )

    steps = [functools.partial(move.make, options, engine.deadline) for move in (sample, master)]
    steps = [functools.partial(dive, engine, rng), *steps, *steps] if integer else steps[:1]
    for turn, step in enumerate(steps * _MOST_ROUNDS):
        if spent() or (turn >= len(steps) * effort and engine.best is not None):
            break
        step()
    before = None
    while integer and engine.best is not before and not spent():
        before = engine.best
        flips.step(_FLIPS, spent)
    if engine.best is None:
        root.round()


def root_memory(evaluator: Evaluator, scenarios: ScenarioSet, deadline: Deadline) -> Memory | None:
    """Duals from solving the relaxation on these scenarios, for later searches on others."""
    options = replace(evaluator.options, work_limit=MOVE_WORK)
    engine = Engine(replace(evaluator, workers=Workers()), scenarios, deadline)
    failures = evaluator.failures
    with (
        contextlib.closing(engine),
        failures.tolerated("kept duals"),
        contextlib.suppress(OutOfTime),
    ):
        start = first_decision(engine.problem, scenarios, options, deadline)
        engine.cut_at(start)
        _solved_root(engine, start, 1.0)
    return engine.memory()


def _solved_root(engine: Engine, start: Array, effort: float) -> Root:
    root = Root(engine, start)
    for _ in range(max(1, round(effort * _ROOT_PASSES))):
        if not root.step():
            break
    return root
