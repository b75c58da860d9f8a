"""`extensive`: the whole problem as one model, which is the baseline."""

from typing import Any

from neur2sp_jax.clock import Stopwatch, require_seconds
from neur2sp_jax.deciding.solution import Solution, describe
from neur2sp_jax.exact.extensive import check_size, solve_extensive
from neur2sp_jax.loading import resolve_scenarios
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.recourse.evaluation import EVALUATION_WORK, open_evaluator
from neur2sp_jax.recourse.outcomes import solver_names
from neur2sp_jax.recourse.workers import WorkerSpec
from neur2sp_jax.solvers import SolverOptions, Status
from neur2sp_jax.storage import PathLike
from neur2sp_jax.tolerances import PROOF_GAP


def extensive(
    problem: TwoStageProblem,
    scenarios: Any = None,
    *,
    time_limit: float | None = None,
    solver: str = "auto",
    workers: WorkerSpec = None,
    gurobi_preset: str = "default",
    work_limit: float | None = EVALUATION_WORK,
    workdir: PathLike | None = None,
) -> Solution:
    """Solve the extensive form. `history` holds its incumbents over time.

    The decision is then evaluated, because a stopped solve's recourse need not be optimal for it.
    The arguments are those of `solve`, with `time_limit` and `gurobi_preset` for this one model.
    """
    require_seconds(time_limit)
    check_request(problem, scenarios)
    watch, evaluation = Stopwatch(), None
    chosen, description = resolve_scenarios(problem, scenarios)
    options = SolverOptions(solver, PROOF_GAP, preset=gurobi_preset)
    with watch("extensive"):
        form = solve_extensive(problem, chosen, options, time_limit)
    result, solvers = form.result, frozenset([form.result.solver])
    status = "time_limit" if result.status == Status.LIMIT else "feasible"
    if form.x is not None:
        with (
            open_evaluator(problem, solver, work_limit, workers, workdir) as evaluator,
            watch("evaluate"),
        ):
            evaluation = evaluator.evaluate(form.x, chosen)
        solvers |= evaluation.outcomes.solvers
        status = "optimal" if evaluation.gap(result.bound) <= 2 * PROOF_GAP else status
    history = tuple(
        {"seconds": seconds, "objective": problem.objective(cost), "bound": None}
        for seconds, cost in result.incumbents
    )
    fields: dict[str, Any] = {"x": None} | describe(problem, evaluation, result.bound)
    return Solution(
        **fields,
        status=status,
        solver=solver_names(solvers),
        scenarios=description,
        history=history,
        seconds=watch.read(),
    )


def check_request(problem: TwoStageProblem, scenarios: Any) -> None:
    """Refuse a test set too large for an extensive form before it is drawn."""
    size = str(scenarios).partition(":")[0] if isinstance(scenarios, int | str) else ""
    if size.isdecimal():
        check_size(problem, int(size[:18]))
