"""What a report works out about a stored solution, within a time limit."""

import contextlib
import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline, OutOfTime, require_seconds
from neur2sp_jax._base.errors import InputError, RecourseError, SolverError
from neur2sp_jax.deciding.efficient_frontier import Frontier, Tail, as_record, trade_off
from neur2sp_jax.deciding.results.auxiliary_variables import restored
from neur2sp_jax.deciding.results.wording import Record
from neur2sp_jax.exact.extensive.vss_evpi import mean_value_decision
from neur2sp_jax.problem import NEUTRAL, CVaR, ScenarioSet
from neur2sp_jax.recourse.evaluation import Evaluator, open_evaluator
from neur2sp_jax.recourse.outcomes import Outcomes
from neur2sp_jax.recourse.statistics import confidence_interval, fresh_scenarios
from neur2sp_jax.recourse.workers import WorkerSpec
from neur2sp_jax.report.record import Contents
from neur2sp_jax.solvers import Status

REPORT_SECONDS = 45.0
DEFAULT_LEVEL = 0.9
_STEP_SHARE = 0.3  # Of the time left, for each step before the trade-off, which gets the rest.
_FRESH = (30, 1000)  # Fewer draws give a poor interval, and more gain little.
_TIMED_DRAWS = 10
_EVALUATED = (
    *("objective", "mean", "cvar", "spread", "worst_scenarios", "unproven", "limited_solves"),
    *("slack_used", "slack_probability", "scenario_objectives", "probabilities"),
)

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ReportEffort:
    """What a report may spend, and the level of CVaR that it shows if not the solution's own."""

    seconds: float = REPORT_SECONDS
    level: float | None = None
    solver: str = "auto"
    workers: WorkerSpec = None
    seed: int = 0

    def __post_init__(self) -> None:
        require_seconds(self.seconds)


@dataclass(frozen=True, eq=False)
class Average:
    """The plan for the average scenario. It has no evaluated `record` if it can fail."""

    x: Array
    record: Record | None
    failing: int = 0
    failing_probability: float = 0.0


@dataclass(frozen=True, eq=False)
class Assessment:
    """A solution, completed. `missing` says why a step, by name, has no result."""

    solution: Record
    tail: Tail
    average: Average | None = None
    frontier: Frontier | None = None
    missing: dict[str, str] = field(default_factory=dict)


def analyse(contents: Contents, solution: Record, effort: ReportEffort) -> Assessment:
    """Evaluate the decision if need be, and find its gain, its interval and the trade-off."""
    level = (solution["cvar_level"] or DEFAULT_LEVEL) if effort.level is None else effort.level
    tail = Tail(level, -1 if solution["sense"] == "maximize" else 1)
    result, instance = Assessment(solution, tail), contents.instance
    if instance is None or solution["x"] is None or instance.problem.state:
        return result
    problem, scenarios, stored = instance.problem, instance.scenarios, solution["cvar_level"]
    risk = NEUTRAL if stored is None else CVaR(stored, solution["cvar_weight"])
    x, end, missing = (
        restored(problem, solution["x"]),
        Deadline.after(effort.seconds),
        result.missing,
    )
    resources = (effort.solver, solution["origin"]["work_limit"], effort.workers, None, risk)
    with open_evaluator(problem, *resources) as evaluator:

        def for_a_step() -> Evaluator:
            return replace(evaluator, deadline=end.within(_STEP_SHARE * end.left))

        if solution["objective"] is None:
            with _step("cost", "Evaluating the decision", missing, end):
                evaluation = replace(evaluator, deadline=end).evaluate(x, scenarios)
                record = as_record(evaluation, scenarios)
                solution = {**solution, **{key: record[key] for key in _EVALUATED}}
        if solution["objective"] is None:
            return result
        with _step("average", "Planning for the average scenario", missing, end):
            result = replace(result, average=_average(for_a_step(), scenarios))
        if not solution["confidence_interval"]:
            with _step("interval", "Evaluating on fresh scenarios", missing, end):
                interval = _interval(for_a_step(), x, effort.seed)
                solution = {**solution, "confidence_interval": interval}
        with _step("trade-off", "Searching along the trade-off", missing, end):
            records = (solution, result.average and result.average.record)
            known = [tail.point(record) for record in records if record]
            search = (replace(evaluator, deadline=end), scenarios, contents.surrogate, known)
            proved = solution["status"] == "optimal" and (risk.neutral or risk.level == level)
            solved = [0.0 if risk.neutral else risk.weight] if proved else []
            result = replace(result, frontier=trade_off(*search, solved, tail, effort.seed))
    return replace(result, solution=solution)


@contextlib.contextmanager
def _step(name: str, title: str, missing: dict[str, str], end: Deadline) -> Iterator[None]:
    """A step that fails leaves a sentence, and the report goes on."""
    if not end.passed:
        _log.info("%s.", title)
    try:
        yield
    except OutOfTime:
        missing[name] = f"{title} needs more time: raise the report's `time_limit`."
    except (InputError, SolverError) as error:
        missing[name] = f"{title} failed. {error}"


def _average(evaluator: Evaluator, scenarios: ScenarioSet) -> Average:
    problem, deadline = evaluator.problem, evaluator.deadline
    deadline.check()
    x = mean_value_decision(
        problem, scenarios, evaluator.options, deadline.within(deadline.left / 2)
    )
    if x is None:
        raise SolverError("It gave no decision in the time allowed, or has none.")
    outcomes, own = _outcomes(evaluator, x, scenarios), x[problem.first.own]
    if (failed := outcomes.failed).any():
        return Average(own, None, int(failed.sum()), float(scenarios.probabilities @ failed))
    return Average(own, as_record(evaluator.evaluation(x, scenarios, outcomes), scenarios))


def _interval(evaluator: Evaluator, x: Array, seed: int) -> dict[str, float]:
    """From as many draws as half the step's time allows, judged by the speed of a few."""
    evaluator.deadline.check()
    started = time.perf_counter()
    _outcomes(evaluator, x, evaluator.problem.sample(np.random.default_rng(seed), _TIMED_DRAWS))
    rate = _TIMED_DRAWS / (time.perf_counter() - started)
    count = int(np.clip(rate * evaluator.deadline.left / 2, *_FRESH))
    fresh = fresh_scenarios(evaluator, count, seed)
    outcomes = _outcomes(evaluator, x, fresh)
    if failed := int(outcomes.failed.sum()):
        slack = " by `with_slack`" if evaluator.problem.recourse.has_matrices else " at a cost"
        raise RecourseError(
            f"This decision has no feasible recourse in {failed:,} of {len(fresh):,} "
            f"new draws. Solve with more scenarios, or allow such failures{slack}."
        )
    return confidence_interval(evaluator.evaluation(x, fresh, outcomes), seed)


def _outcomes(evaluator: Evaluator, x: Array, scenarios: ScenarioSet) -> Outcomes:
    """Outcomes in which only an infeasible scenario lacks a value."""
    outcomes = evaluator.workers.solve(evaluator.batch(x[None], scenarios.values))
    if (outcomes.failed & outcomes.limited).any():
        raise OutOfTime
    if (outcomes.failed & (outcomes.status != Status.INFEASIBLE)).any():
        raise SolverError("A recourse problem is unbounded or unsolved; `evaluate` tells which.")
    return outcomes
