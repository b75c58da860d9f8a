"""A short search whose result depends on its seed alone: it is limited by work, not by time."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import NEVER, Deadline, OutOfTime
from neur2sp_jax.exact.benders.duals import KeptDuals
from neur2sp_jax.exact.benders.engine import Engine
from neur2sp_jax.exact.bounding.root import Root
from neur2sp_jax.exact.budget import Budget
from neur2sp_jax.exact.extensive.form import is_one_qp
from neur2sp_jax.exact.extensive.vss_evpi import first_decision
from neur2sp_jax.exact.heuristics import MasterLNS
from neur2sp_jax.exact.heuristics.diving import Diving
from neur2sp_jax.exact.heuristics.flips import Flips
from neur2sp_jax.exact.method import Heuristic
from neur2sp_jax.problem import NEUTRAL, CVaR, ScenarioSet, TwoStageProblem
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.recourse.workers import Workers
from neur2sp_jax.solvers import SolverOptions, solve_model

LNS_WORK = 0.1
_ROOT_PASSES, _HEURISTIC_PASSES = 50, 60
_SETTLED = 3  # Decisions' worth of integer recourse solves.
_QP_SHARE = 0.3  # Cuts then only lay a path, since the extensive form gives the optimum at once.
_MOST_ROUNDS, _FLIPS = 6, 12


@dataclass(frozen=True, eq=False)
class Findings:
    """The decisions that a search evaluated, best first, and the recourse LPs that it solved.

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
                brief = replace(options, work_limit=LNS_WORK)
                start = first_decision(problem, scenarios, brief, deadline)
            engine.consider(start)
            qp = is_one_qp(problem, len(scenarios), risk)
            work_through(
                engine, start, np.random.default_rng(seed), effort * (_QP_SHARE if qp else 1)
            )
            if qp and (x := solve_model(engine.extensive_form, options, deadline).x) is not None:
                engine.submit_plan(x)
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
    """The root, a dive, LNS and flips. All is counted, but it goes on without a decision."""
    root = _solved_root(engine, start, effort)
    if not engine.problem.first.integer.any():
        return root.round()
    master, flips = MasterLNS(engine, rng), Flips(engine, rng)
    passes = engine.passes + effort * _HEURISTIC_PASSES
    mips = engine.integer_recourse.solves + effort * _SETTLED * len(engine.scenarios)

    def spent() -> bool:
        return engine.proved or (
            engine.best is not None
            and (engine.passes >= passes or engine.integer_recourse.solves >= mips)
        )

    order: list[Heuristic] = [Diving(engine, rng), *[master] * 4]
    for turn, heuristic in enumerate(order * _MOST_ROUNDS):
        if spent() or (turn >= len(order) * effort and engine.best is not None):
            break
        heuristic.step(Budget(engine.meter).within(LNS_WORK))
    before = None
    while engine.best is not before and not spent():
        before = engine.best
        flips.try_neighbours(_FLIPS, spent)
    if engine.best is None:
        root.round()


def root_memory(
    evaluator: Evaluator, scenarios: ScenarioSet, deadline: Deadline
) -> KeptDuals | None:
    """Duals from solving the relaxation on these scenarios, for later searches on others."""
    options = replace(evaluator.options, work_limit=LNS_WORK)
    engine = Engine(replace(evaluator, workers=Workers()), scenarios, deadline)
    failures = evaluator.failures
    with (
        contextlib.closing(engine),
        failures.tolerated("kept duals"),
        contextlib.suppress(OutOfTime),
    ):
        start = first_decision(engine.problem, scenarios, options, deadline)
        engine.separate(start)
        _solved_root(engine, start, 1.0)
    return engine.memory()


def _solved_root(engine: Engine, start: Array, effort: float) -> Root:
    root = Root(engine, start)
    for _ in range(max(1, round(effort * _ROOT_PASSES))):
        if not root.step():
            break
    return root
