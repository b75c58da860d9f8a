"""`extensive`: the deterministic equivalent as one model, which is the baseline."""

from dataclasses import replace
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline, Stopwatch, require_seconds
from neur2sp_jax._base.errors import RecourseError, SolverError
from neur2sp_jax._base.progress import activity
from neur2sp_jax._base.storage import PathLike
from neur2sp_jax._base.tolerances import PROOF_GAP, ROUNDING
from neur2sp_jax.deciding.instance import read_instance
from neur2sp_jax.deciding.results.solution import Solution, make_solution
from neur2sp_jax.deciding.with_state import myopic_notes
from neur2sp_jax.exact.benders.integer_recourse import with_plans
from neur2sp_jax.exact.extensive.form import (
    as_start,
    check_size,
    decision_of,
    extensive_form,
    plans_of,
    require_solvable,
)
from neur2sp_jax.exact.extensive.solve import ExtensiveSolve
from neur2sp_jax.exact.extensive.vss_evpi import mean_value_decision
from neur2sp_jax.exact.scheduler import progress_text
from neur2sp_jax.problem import CVaR, ScenarioSet, TwoStageProblem, as_risk
from neur2sp_jax.recourse.evaluation import EVALUATION_WORK, Evaluation, Evaluator, open_evaluator
from neur2sp_jax.recourse.explaining import explaining
from neur2sp_jax.recourse.outcomes import solver_names
from neur2sp_jax.recourse.time_estimate import affordable_work, warn_if_slow
from neur2sp_jax.recourse.workers import WorkerSpec
from neur2sp_jax.solvers import LinearModel, Result, SolverOptions, Status

_PREPARING_SHARE = 0.1  # Of a time limit: for the mean-value problem, and for each true cost.
_GRACE_SECONDS = 2.0
_MOST_INCUMBENTS = 8


def extensive(
    problem: TwoStageProblem,
    scenarios: Any = None,
    *,
    known: Any = None,
    time_limit: float | None = None,
    risk: CVaR | None = None,
    first_costs: Any = None,
    ignore: Any = (),
    solver: str = "auto",
    workers: WorkerSpec = None,
    gurobi_preset: str = "default",
    work_limit: float | None = EVALUATION_WORK,
    workdir: PathLike | None = None,
) -> Solution:
    """Solve the extensive form. `history` holds its incumbents over time.

    Under a `time_limit` it starts from the mean-value decision, with its continuous variables
    re-optimised for all scenarios, and is never worse than that. A stopped solve's incumbents are
    evaluated within the limit, and the best is returned. The arguments are those of `solve`, with
    `gurobi_preset` for this one model.
    """
    require_seconds(time_limit)
    check_request(problem, scenarios)
    watch, deadline, risk = Stopwatch(), Deadline.after(time_limit), as_risk(risk, problem.risk)
    instance = read_instance(problem, scenarios, known, first_costs, ignore, workers)
    problem, chosen, description = instance.problem, instance.scenarios, instance.description
    model = extensive_form(problem, chosen, risk)
    options = SolverOptions(solver, PROOF_GAP / 2, preset=gurobi_preset)
    with (
        explaining(problem, chosen),
        open_evaluator(problem, solver, work_limit, workers, workdir, risk) as evaluator,
    ):
        best, found_by, reserve = None, "mean_value", 0.0
        if time_limit is not None:
            work = affordable_work(evaluator, len(chosen), _PREPARING_SHARE * time_limit)
            evaluator = evaluator.limited(work)
            with watch("mean_value"):
                best, each = _mean_value_start(evaluator, chosen, model, deadline)
            reserve = max(each, min(_MOST_INCUMBENTS * each, _PREPARING_SHARE * time_limit))
        with watch("extensive"):
            result, plans, ending = _solve(
                problem, model, options, deadline.shifted(-reserve), best
            )
        # An incumbent's objective overstates its decision's cost, and by a different amount each
        # time. So the last need not be the best, and a longer limit could otherwise do worse.
        with watch("evaluate"):
            for plan in reversed(plans):
                try:
                    found = _evaluate(evaluator, chosen, model, plan, ending == "interrupted")
                except (RecourseError, SolverError):
                    if plan is plans[-1]:
                        raise
                    evaluator.failures.add("earlier incumbent")
                    continue
                if found and (best is None or best.gap(found.cost) > ROUNDING):
                    best, found_by = found, "extensive"
                if ending != "time_limit" or deadline.shifted(_GRACE_SECONDS / 2).passed:
                    break
    history = tuple(
        {"seconds": seconds, "objective": problem.objective(cost), "bound": None}
        for seconds, cost in result.incumbents
    )
    return make_solution(
        problem,
        chosen,
        status="optimal" if best and best.gap(result.bound) <= 2 * PROOF_GAP else ending,
        description=description,
        evaluator=evaluator,
        evaluation=best,
        bound=result.bound,
        risk=evaluator.risk,
        found_by=found_by if best else None,
        solver=solver_names(
            frozenset({result.solver, *(best.outcomes.solvers if best else ())} - {""})
        ),
        history=history,
        notes=instance.notes + myopic_notes(problem),
        seconds=watch.read(),
    )


def _mean_value_start(
    evaluator: Evaluator, scenarios: ScenarioSet, model: LinearModel, deadline: Deadline
) -> tuple[Evaluation | None, float]:
    """The mean-value plan, if it has a recourse, and the seconds to keep for each true cost."""
    problem, soon = evaluator.problem, max(1.0, _PREPARING_SHARE * deadline.left)
    options = replace(evaluator.options, gap=1e-4, work_limit=None)
    x = mean_value_decision(problem, scenarios, options, Deadline.after(soon))
    if x is None:
        return None, 0.0
    warn_if_slow(evaluator, x, scenarios, deadline)

    def evaluated(x: Array) -> Evaluation | None:
        outcomes = evaluator.workers.solve(
            evaluator.batch(x[None], scenarios.values, solutions=True)
        )
        return None if outcomes.failed.any() else evaluator.evaluation(x, scenarios, outcomes)

    watch, start = Stopwatch(), evaluated(x)
    if start is None and not problem.recourse.continuous:  # No plans say how to hold its integers.
        return None, watch.read()["total"]
    plan = x if start is None else np.append(x, np.asarray(start.outcomes.solutions))
    plan = np.pad(plan, (0, len(model.cost) - len(plan)))
    refitted = decision_of(problem, model, plan, options, deadline.within(2 * soon))
    seconds = watch.read()["total"]
    moved = problem.first.feasible(refitted[None])[0] and not np.allclose(refitted, x, atol=0)
    known = filter(None, [start, evaluated(refitted) if moved else None])
    return min(known, key=lambda each: each.cost, default=None), seconds


def _solve(
    problem: TwoStageProblem,
    model: LinearModel,
    options: SolverOptions,
    deadline: Deadline,
    start: Evaluation | None,
) -> tuple[Result, list[Array], str]:
    """The solver's result, its latest incumbents in order, and how it ended."""
    plans: list[Array] = []

    def note(news: Result) -> None:
        show(progress_text(problem, news.objective, news.bound))
        if news.x is not None and not (plans and np.array_equal(plans[-1], news.x)):
            plans[:] = [*plans, news.x][-_MOST_INCUMBENTS:]

    ending = "time_limit"
    with (
        activity("Extensive form", deadline) as show,
        ExtensiveSolve(model, options, deadline, as_start(start)) as solve,
    ):
        try:
            solve.wait(note)
        except KeyboardInterrupt:
            ending = "interrupted"
        solve.stop()
        note(result := solve.poll())
    if ending == "interrupted" and not plans and start is None:
        raise KeyboardInterrupt
    require_solvable(problem, result, options)
    stopped = ending == "interrupted" or result.status == Status.LIMIT
    return result, plans, ending if stopped else "feasible"


def _evaluate(
    evaluator: Evaluator, scenarios: ScenarioSet, model: LinearModel, plan: Array, hurried: bool
) -> Evaluation | None:
    """The true cost of a solution's decision. Its own recourse serves where no better is found."""
    problem = evaluator.problem
    x = problem.first.snapped(plan[: problem.first.size])
    if not hurried:
        x = decision_of(problem, model, plan, evaluator.options)
    if broken := problem.first.violation(x):
        raise SolverError(
            f"The solver gave a decision that the first stage forbids: {broken}. Tighten any "
            "big-M, or try the other `solver`."
        )
    batch = evaluator.batch(x[None], scenarios.values)
    if hurried:
        outcomes = evaluator.workers.solve(replace(batch, deadline=Deadline.after(_GRACE_SECONDS)))
    else:
        outcomes = evaluator.solve(batch, np.arange(len(scenarios)))
    plans = plans_of(problem, len(scenarios), plan)
    found = with_plans(evaluator.evaluation(x, scenarios, outcomes), scenarios, plans)
    return None if found.outcomes.failed.any() else found


def check_request(problem: TwoStageProblem, scenarios: Any) -> None:
    """Refuse a function, and a test set too large for an extensive form before it is drawn."""
    problem.require_matrices("The extensive form")
    size = str(scenarios).partition(":")[0] if isinstance(scenarios, int | str) else ""
    if size.isdecimal():
        check_size(problem, int(size[:18]))
