"""`improve` and `certify`: a search from given starts, for as long as its goals allow."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import NEVER, Deadline, OutOfTime
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.progress import Show, activity
from neur2sp_jax.exact.benders.dual_pool import DualPool, can_share
from neur2sp_jax.exact.benders.duals import recall, remember
from neur2sp_jax.exact.benders.engine import Engine
from neur2sp_jax.exact.benders.incumbent import Milestone
from neur2sp_jax.exact.benders.multicut import suits
from neur2sp_jax.exact.bounding.proximal import ProximalRoot
from neur2sp_jax.exact.budget import Budget, Meter
from neur2sp_jax.exact.extensive.form import entries_per_scenario
from neur2sp_jax.exact.extensive.vss_evpi import first_decision
from neur2sp_jax.exact.options import EVERY_PART, SearchOptions
from neur2sp_jax.exact.sampling import Guess, from_samples, integer_sample_size, sample_of
from neur2sp_jax.exact.scheduler import Account, Goal, Scheduler
from neur2sp_jax.problem import ScenarioSet
from neur2sp_jax.recourse.evaluation import Evaluation, Evaluator
from neur2sp_jax.recourse.failures import SOLVE_ERRORS
from neur2sp_jax.recourse.time_estimate import affordable_work, warn_if_slow
from neur2sp_jax.solvers import interrupt_solves

_GRACE_SECONDS = 2.0  # Past the deadline, for a first bound and the best decision's last solves.
_EVALUATIONS = 20  # The search should afford this many, however hard the recourse MIPs are.
_MEAN_VALUE_WORK, _MEAN_VALUE_SHARE, _MEAN_VALUE_SECONDS = 0.5, 0.03, 1.0
_LARGE_ENTRIES, _LARGE_SHARE = 50_000, 0.4  # Such a model has no other quick way to a decision.
_SHARPENING_SHARE, _SAMPLING_SHARE = 0.12, 0.4


@dataclass(frozen=True, eq=False)
class Start:
    """A decision to begin from, where it came from, and its true cost if that is known."""

    x: Array
    source: str
    evaluation: Evaluation | None = None


@dataclass(frozen=True, eq=False)
class SearchOutcome:
    """How a search ended, in minimising form.

    `status` is `optimal`, `interrupted`, `time_limit`, or `feasible` if it ended by itself.
    """

    status: str
    best: Evaluation | None
    found_by: str | None
    bound: float
    history: tuple[Milestone, ...]
    solvers: frozenset[str]
    accounts: Mapping[str, Account]


def search(
    evaluator: Evaluator,
    scenarios: ScenarioSet,
    starts: Sequence[Start],
    goals: Sequence[Goal],
    seed: int,
    options: SearchOptions = EVERY_PART,
) -> SearchOutcome:
    """Pursue the goals in turn, after evaluating the first start. Ctrl-C acts as a limit."""
    with contextlib.ExitStack() as stack:
        regularised = options.uses("multicut") and suits(evaluator.problem, len(scenarios))
        recourse, duals = evaluator.problem.recourse, None
        if regularised and options.uses("dual pool") and can_share(recourse):
            duals = DualPool(recourse, scenarios.values)
        engine = Engine(evaluator, scenarios, NEVER, Meter(timed=True), options, regularised, duals)
        stack.callback(engine.close)
        title = "Certifying" if goals[-1].proving else "Improving"
        show = stack.enter_context(activity(title, goals[-1].deadline))
        status, last = "feasible", goals[-1].deadline.shifted(_GRACE_SECONDS)
        scheduler = None
        try:
            guess = _open(engine, starts, goals[-1].deadline, seed)
            root = ProximalRoot(engine, guess.x, guess.radius)
            scheduler = Scheduler(engine, root, np.random.default_rng(seed))
            stack.callback(scheduler.close)
            with evaluator.failures.tolerated("master problem"):
                root.bound()
            memory = recall(evaluator.folder, engine.problem)
            if memory and not goals[-1].deadline.passed:
                engine.recall(memory)
                root.restart(memory.points[0])
            for goal in goals:
                status = _pursue(engine, scheduler, goal, starts, show)
        except OutOfTime:
            status = "time_limit"
        except KeyboardInterrupt:
            interrupt_solves()
            status, last = "interrupted", Deadline.after(_GRACE_SECONDS)
        except SOLVE_ERRORS as error:
            evaluator.failures.add("search", error)
        engine.confirm(last)
    if engine.best is None and status == "feasible" and evaluator.failures.last:
        raise evaluator.failures.last
    if evaluator.folder and status != "interrupted" and (memory := engine.visits.memory()):
        remember(evaluator.folder, engine.problem, memory)
    return SearchOutcome(
        "optimal" if engine.proved else status,
        *(engine.best, engine.found_by, engine.bound, tuple(engine.history)),
        frozenset(engine.solvers - {""}),
        scheduler.accounts if scheduler else {},
    )


def _open(engine: Engine, starts: Sequence[Start], deadline: Deadline, seed: int) -> Guess:
    """Get a first true cost and a first cut, whatever the deadline."""
    evaluator, scenarios = engine.evaluator, engine.scenarios
    work = affordable_work(evaluator, len(scenarios), deadline.left / _EVALUATIONS)
    engine.integer_recourse.work_limit = work
    start = starts[0] if starts else _mean_value(engine, deadline)
    soon = deadline.within(_SAMPLING_SHARE * deadline.left)
    if not starts and (size := integer_sample_size(evaluator, len(scenarios), deadline.left)):
        start = _searched_on_sample(engine, start, size, soon, seed)
    guess = from_samples(engine, start.x, soon, seed)
    sampled = not np.array_equal(guess.x, start.x)
    if sampled and not starts:
        start = Start(guess.x, "search")
    if start.evaluation is not None:
        engine.offer(start.evaluation, start.source)
    else:
        warn_if_slow(evaluator.limited(work), start.x, scenarios, deadline)
        with evaluator.failures.tolerated("starting decision"):
            engine.submit(start.x, start.source)
    engine.deadline = deadline.at_least(0).shifted(_GRACE_SECONDS)
    if not engine.passes or (sampled and starts):
        engine.evaluate(guess.x)
    if guess.feasibility_cuts:
        engine.forbid(guess.feasibility_cuts)
    return guess


def _searched_on_sample(
    engine: Engine, start: Start, size: int, soon: Deadline, seed: int
) -> Start:
    """A sample's best decision. A real fault that ends its search shows again on all scenarios."""
    rng, evaluator = np.random.default_rng(seed), replace(engine.evaluator, folder=None)
    sample = sample_of(engine.scenarios, rng.permutation(len(engine.scenarios)), size, rng)
    with evaluator.failures.tolerated("sample"), contextlib.suppress(InputError):
        found = search(
            evaluator, sample, [start], [Goal(soon, patient=False)], seed, engine.options
        )
        if found.status == "interrupted":
            raise KeyboardInterrupt
        if found.best is not None:
            return Start(found.best.x, str(found.found_by))
    return start


def _mean_value(engine: Engine, deadline: Deadline) -> Start:
    options = replace(engine.evaluator.options, gap=1e-4, work_limit=_MEAN_VALUE_WORK)
    large = entries_per_scenario(engine.problem) > _LARGE_ENTRIES
    share = _LARGE_SHARE if large else _MEAN_VALUE_SHARE
    soon = Deadline.after(max(_MEAN_VALUE_SECONDS, share * deadline.left))
    return Start(first_decision(engine.problem, engine.scenarios, options, soon), "mean_value")


def _pursue(
    engine: Engine, scheduler: Scheduler, goal: Goal, starts: Sequence[Start], show: Show
) -> str:
    """Keep time for the oracle to evaluate the best decision, and to sharpen a blurred cost."""
    blurred = engine.best is not None and engine.best.outcomes.limited.any()
    most = _SHARPENING_SHARE * goal.deadline.left if goal.deadline.left < np.inf else 0.0
    reserve = most if blurred else min(most, max(engine.slowest_pass - _GRACE_SECONDS / 2, 0.0))
    engine.deadline = goal.deadline.shifted(-reserve)
    engine.integer_recourse.exhaustive = goal.proving
    budget = Budget(engine.meter, engine.deadline.end)
    status = "feasible"
    try:
        with engine.evaluator.failures.tolerated("starting decision"):
            for start in starts[1:]:
                engine.submit(start.x, start.source)
            hurried = engine.best is not None and engine.deadline.left < _MEAN_VALUE_SECONDS
            if starts and not (goal.proving or engine.proved or hurried):
                engine.submit(_mean_value(engine, engine.deadline).x, "mean_value")
        scheduler.run(goal, budget, show)
        while not engine.confirm(goal.deadline.shifted(_GRACE_SECONDS)):
            scheduler.restart()
            scheduler.run(goal, budget, show)
    except OutOfTime:
        status = "time_limit" if goal.proving or engine.best is None else status
    if engine.best is not None and (stopped := int(engine.best.outcomes.limited.sum())):
        last = goal.deadline.shifted(_GRACE_SECONDS)
        work = affordable_work(engine.evaluator, stopped, last.left)
        engine.revalue(engine.integer_recourse.sharpened(engine.best, work, last))
    return status
