"""Short searches whose results depend on a seed alone: they are limited by work, not by time.

`quick_search` finds a fit's decisions, and `polish` and `repair` finish a surrogate's.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import NEVER, Deadline, OutOfTime
from neur2sp_jax._base.errors import RecourseError
from neur2sp_jax.exact.benders.duals import KeptDuals
from neur2sp_jax.exact.benders.engine import Engine
from neur2sp_jax.exact.bounding.root import Root
from neur2sp_jax.exact.budget import Budget
from neur2sp_jax.exact.extensive.form import (
    entries_per_scenario,
    extensive_form,
    is_one_qp,
    with_fixed,
)
from neur2sp_jax.exact.extensive.vss_evpi import first_decision
from neur2sp_jax.exact.heuristics import Diving, Flips, MasterLNS
from neur2sp_jax.exact.method import Heuristic
from neur2sp_jax.problem import NEUTRAL, CVaR, ScenarioSet, TwoStageProblem
from neur2sp_jax.recourse.evaluation import Evaluation, Evaluator
from neur2sp_jax.recourse.workers import Workers
from neur2sp_jax.solvers import SolverOptions, solve_model
from neur2sp_jax.solvers.interrupts import GRACE_SECONDS
from neur2sp_jax.solvers.licence import BeyondLicence

_LNS_WORK = 0.1
_ROOT_PASSES, _HEURISTIC_PASSES = 50, 60
_INTEGER_EVALUATIONS = 3  # Decisions' worth of integer recourse solves.
_QP_SHARE = 0.3  # Cuts then only lay a path, since the extensive form gives the optimum at once.
_MOST_ROUNDS, _FLIPS = 6, 12

_MOST_POLISHED_ENTRIES = 3_000_000
_ROUNDS = 10
_CUT_SOLVES, _CUT_PASSES = 15_000, (3, 60)
_PASSES_PER_RATIO = 20
_EFFORT_SOLVES = 60  # A search of effort 1 is affordable on this many scenarios.
_REFIT_STEPS = 12
_REPAIR_EFFORTS = (1, 3, 9)


@dataclass(frozen=True, eq=False)
class Findings:
    """The decisions that a search evaluated, best first, and the recourse LPs that it solved.

    Each has a relaxed recourse in every scenario. `costs` are lower bounds under integer recourse.
    `failures` counts the failed solves, of which one may have ended the search early. `bound`
    is proved for the optimum.
    """

    decisions: Array
    costs: Array
    solves: int
    failures: int = 0
    bound: float = -np.inf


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
    with _engine(evaluator, scenarios, deadline, "search") as engine:
        if start is None:
            brief = replace(options, work_limit=_LNS_WORK)
            start = first_decision(problem, scenarios, brief, deadline)
        engine.consider(start)
        qp = is_one_qp(problem, len(scenarios), risk)
        _work_through(engine, start, np.random.default_rng(seed), effort * (_QP_SHARE if qp else 1))
        if qp and (x := solve_model(engine.extensive_form, options, deadline).x) is not None:
            engine.submit_plan(x)
    if engine.best is None and isinstance(evaluator.failures.last, BeyondLicence):
        raise evaluator.failures.last
    known = {key: cost for key, cost in engine.costs.items() if cost < np.inf}
    best = b"" if engine.best is None else engine.best.x.tobytes()
    keys = sorted(known, key=lambda key: (key != best, known[key]))
    decisions = np.frombuffer(b"".join(keys)).reshape(-1, problem.first.size)
    costs, solves = np.array([known[key] for key in keys]), engine.passes * len(scenarios)
    return Findings(decisions, costs, solves, evaluator.failures.counts.total(), engine.bound)


def _work_through(engine: Engine, start: Array, rng: np.random.Generator, effort: float) -> None:
    """The root, a dive, LNS and flips. All is counted, but it goes on without a decision."""
    root = _solved_root(engine, start, effort)
    if not engine.problem.first.integer.any():
        return root.round()
    master, flips = MasterLNS(engine, rng), Flips(engine, rng)
    passes = engine.passes + effort * _HEURISTIC_PASSES
    mips = engine.integer_recourse.solves + effort * _INTEGER_EVALUATIONS * len(engine.scenarios)

    def spent() -> bool:
        return engine.proved or (
            engine.best is not None
            and (engine.passes >= passes or engine.integer_recourse.solves >= mips)
        )

    order: list[Heuristic] = [Diving(engine, rng), *[master] * 4]
    for turn, heuristic in enumerate(order * _MOST_ROUNDS):
        if spent() or (turn >= len(order) * effort and engine.best is not None):
            break
        heuristic.step(Budget(engine.meter).within(_LNS_WORK))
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
    options = replace(evaluator.options, work_limit=_LNS_WORK)
    alone = replace(evaluator, workers=Workers())
    with _engine(alone, scenarios, deadline, "kept duals") as engine:
        start = first_decision(engine.problem, scenarios, options, deadline)
        engine.separate(start)
        _solved_root(engine, start, 1.0)
    return engine.visits.memory()


def _solved_root(engine: Engine, start: Array, effort: float) -> Root:
    root = Root(engine, start)
    for _ in range(max(1, round(effort * _ROOT_PASSES))):
        if not root.step():
            break
    return root


def polish(
    evaluator: Evaluator, scenarios: ScenarioSet, start: Evaluation, effort: float = 1.0
) -> Evaluation:
    """A few steps of the L-shaped method. The result is never worse than `start`.

    With only continuous variables, a sample with few scenarios for each gets few steps. Its exact
    optimum fits the sample's noise, and on other scenarios does worse than the surrogate's.
    """
    problem, passes = evaluator.problem, _CUT_SOLVES / len(scenarios)
    if problem.distribution.outcomes != len(scenarios):
        passes = min(passes, _PASSES_PER_RATIO * len(scenarios) / problem.first.size)
    with _engine(evaluator, scenarios, evaluator.deadline, "polish") as engine:
        engine.offer(start)
        engine.evaluate(start.x)
        if problem.first.integer.any():
            effort *= float(np.clip(_EFFORT_SOLVES / len(scenarios), 0.1, 1))
            rng = np.random.default_rng(0)
            _work_through(engine, start.x, rng, effort)
            # Flips hold the continuous variables still, so those need LNS on the master to follow.
            lns, mixed = MasterLNS(engine, rng), (engine.linked & ~problem.first.integer).any()
            for _ in range(round(effort * _REFIT_STEPS * mixed)):
                if not engine.proved:
                    lns.step(Budget(engine.meter).within(_LNS_WORK))
        else:
            root = Root(engine, start.x)
            while engine.passes < np.clip(passes, *_CUT_PASSES) and root.step():
                pass
    engine.confirm(evaluator.deadline.shifted(GRACE_SECONDS))
    return engine.best or start


def repair(evaluator: Evaluator, scenarios: ScenarioSet, x: Array) -> Evaluation | None:
    """A good decision with a recourse in every scenario, from one that has none."""
    rng = np.random.default_rng(0)
    with _engine(evaluator, scenarios, evaluator.deadline, "repair") as engine:
        engine.consider(x)
        for effort in _REPAIR_EFFORTS:
            if engine.best is None:
                _work_through(engine, x, rng, effort)
    with evaluator.failures.tolerated("repair"):
        engine.confirm(evaluator.deadline.shifted(GRACE_SECONDS))
        return engine.best
    return None


@contextlib.contextmanager
def _engine(
    evaluator: Evaluator, scenarios: ScenarioSet, deadline: Deadline, purpose: str
) -> Iterator[Engine]:
    """An engine whose findings outlast a failed solve and the deadline."""
    engine, failures = Engine(evaluator, scenarios, deadline), evaluator.failures
    with contextlib.closing(engine), failures.tolerated(purpose), contextlib.suppress(OutOfTime):
        yield engine


def polish_by_fixing(evaluator: Evaluator, scenarios: ScenarioSet, start: Evaluation) -> Evaluation:
    """For integer recourse: fix its integers as found, re-optimise the rest, and repeat."""
    problem = evaluator.problem
    if len(scenarios) * entries_per_scenario(problem) > _MOST_POLISHED_ENTRIES:
        return start
    model, options = extensive_form(problem, scenarios, evaluator.risk), evaluator.options
    held = model.integer & (np.arange(len(model.cost)) >= problem.first.size)
    best = start
    # The LP's tolerance can leave x a hair outside what has a recourse.
    with evaluator.failures.tolerated("polish"), contextlib.suppress(RecourseError):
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
            moved = evaluator.evaluate(problem.first.snapped(x), scenarios, solutions=True)
            if moved.cost >= best.cost - 1e-9 * abs(best.cost):
                break
            best = moved
    return best if best.cost <= start.cost else start
