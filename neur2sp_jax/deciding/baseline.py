"""`extensive`: the whole problem as one model, which is the baseline."""

from dataclasses import replace
from typing import Any

import numpy as np

from neur2sp_jax._base.clock import Deadline, Stopwatch, require_seconds
from neur2sp_jax._base.errors import SolverError
from neur2sp_jax._base.progress import activity
from neur2sp_jax._base.storage import PathLike
from neur2sp_jax._base.tolerances import PROOF_GAP
from neur2sp_jax.deciding.instance import pose
from neur2sp_jax.deciding.results.solution import Solution, make_solution
from neur2sp_jax.exact.benders.integer_recourse import with_plans
from neur2sp_jax.exact.extensive import (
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
_INTERRUPT_SECONDS = 2.0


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

    Under a `time_limit` it starts from the mean-value decision, and is never worse than that. Its
    decision is evaluated within the limit, because a stopped solve's recourse need not be optimal
    for it. The arguments are those of `solve`, with `gurobi_preset` for this one model.
    """
    require_seconds(time_limit)
    check_request(problem, scenarios)
    watch, deadline, risk = Stopwatch(), Deadline.after(time_limit), as_risk(risk, problem.risk)
    posed = pose(problem, scenarios, known, first_costs, ignore, workers)
    problem, chosen, description = posed.problem, posed.scenarios, posed.description
    model = extensive_form(problem, chosen, risk)
    options = SolverOptions(solver, PROOF_GAP / 2, preset=gurobi_preset)
    with (
        explaining(problem, chosen),
        open_evaluator(problem, solver, work_limit, workers, workdir, risk) as evaluator,
    ):
        start, reserve = None, 0.0
        if time_limit is not None:
            work = affordable_work(evaluator, len(chosen), _PREPARING_SHARE * time_limit)
            evaluator = replace(evaluator, options=replace(evaluator.options, work_limit=work))
            with watch("mean_value"):
                start, reserve = _mean_value_start(evaluator, chosen, deadline)
        with watch("extensive"):
            result, interrupted = _solve(problem, model, options, deadline.shifted(-reserve), start)
        with watch("evaluate"):
            found = _evaluate(evaluator, chosen, model, result, interrupted)
    better = found is not None and (start is None or found.cost <= start.cost)
    best = found if better else start
    status = (
        "interrupted"
        if interrupted
        else "time_limit"
        if result.status == Status.LIMIT
        else "feasible"
    )
    history = tuple(
        {"seconds": seconds, "objective": problem.objective(cost), "bound": None}
        for seconds, cost in result.incumbents
    )
    return make_solution(
        problem,
        chosen,
        status="optimal" if best and best.gap(result.bound) <= 2 * PROOF_GAP else status,
        description=description,
        evaluator=evaluator,
        evaluation=best,
        bound=result.bound,
        risk=evaluator.risk,
        found_by="extensive" if better else "mean_value" if best else None,
        solver=solver_names(
            frozenset({result.solver, *(best.outcomes.solvers if best else ())} - {""})
        ),
        history=history,
        notes=posed.notes,
        seconds=watch.read(),
    )


def _mean_value_start(
    evaluator: Evaluator, scenarios: ScenarioSet, deadline: Deadline
) -> tuple[Evaluation | None, float]:
    """The mean-value decision, if it has a recourse, and the seconds to keep for a true cost."""
    soon = Deadline.after(max(1.0, _PREPARING_SHARE * deadline.left))
    options = replace(evaluator.options, gap=1e-4, work_limit=None)
    x = mean_value_decision(evaluator.problem, scenarios, options, soon)
    if x is None:
        return None, 0.0
    warn_if_slow(evaluator, x, scenarios, deadline)
    watch, outcomes = (
        Stopwatch(),
        evaluator.workers.solve(evaluator.batch(x[None], scenarios.values, solutions=True)),
    )
    return None if outcomes.failed.any() else evaluator.evaluation(
        x, scenarios, outcomes
    ), watch.read()["total"]


def _solve(
    problem: TwoStageProblem,
    model: LinearModel,
    options: SolverOptions,
    deadline: Deadline,
    start: Evaluation | None,
) -> tuple[Result, bool]:
    """The solver's result, and whether a signal stopped it."""
    interrupted = False
    with (
        activity("Extensive form", deadline) as show,
        ExtensiveSolve(model, options, deadline, as_start(start)) as solve,
    ):
        try:
            solve.wait(lambda news: show(progress_text(problem, news.objective, news.bound)))
        except KeyboardInterrupt:
            interrupted = True
    result = solve.poll()
    if interrupted and result.x is None and start is None:
        raise KeyboardInterrupt
    require_solvable(problem, result, options)
    return result, interrupted


def _evaluate(
    evaluator: Evaluator, scenarios: ScenarioSet, model: LinearModel, result: Result, hurried: bool
) -> Evaluation | None:
    """The true cost of the result's decision. Its own recourse serves where no better is found."""
    if result.x is None:
        return None
    problem = evaluator.problem
    x = (
        problem.first.snapped(result.x[: problem.first.size])
        if hurried
        else decision_of(problem, model, result.x, evaluator.options)
    )
    if broken := problem.first.violation(x):
        raise SolverError(
            f"{result.solver} gave a decision that the first stage forbids: {broken}. Tighten any "
            "big-M, or try the other --solver."
        )
    batch = evaluator.batch(x[None], scenarios.values)
    if hurried:
        outcomes = evaluator.workers.solve(
            replace(batch, deadline=Deadline.after(_INTERRUPT_SECONDS))
        )
    else:
        outcomes = evaluator.solve(batch, np.arange(len(scenarios)))
    found = with_plans(
        evaluator.evaluation(x, scenarios, outcomes),
        scenarios,
        plans_of(problem, len(scenarios), result.x),
    )
    return None if found.outcomes.failed.any() else found


def check_request(problem: TwoStageProblem, scenarios: Any) -> None:
    """Refuse a test set too large for an extensive form before it is drawn."""
    size = str(scenarios).partition(":")[0] if isinstance(scenarios, int | str) else ""
    if size.isdecimal():
        check_size(problem, int(size[:18]))
