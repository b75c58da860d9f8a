"""`evaluate` and `extensive`: the verbs that need no surrogate."""

from typing import Any

from neur2sp_jax.errors import InputError, RecourseError
from neur2sp_jax.exact.evaluation import EVALUATION_WORK
from neur2sp_jax.exact.extensive import check_size, solve_extensive
from neur2sp_jax.exact.lshaped import PROOF_GAP, is_closed
from neur2sp_jax.exact.outcomes import solver_names
from neur2sp_jax.exact.statistics import confidence_interval, stochastic_values
from neur2sp_jax.exact.workers import WorkerSpec
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.solvers import SolverOptions, Status
from neur2sp_jax.storage import PathLike
from neur2sp_jax.workflow.loading import resolve_scenarios
from neur2sp_jax.workflow.solution import Solution, describe
from neur2sp_jax.workflow.solving import open_evaluator, require_seconds
from neur2sp_jax.workflow.stopwatch import Stopwatch

FRESH_SCENARIOS = 100


def evaluate(
    problem: TwoStageProblem,
    x: Any,
    scenarios: Any = None,
    *,
    fresh: int = FRESH_SCENARIOS,
    vss: bool = False,
    solver: str = "auto",
    workers: WorkerSpec = None,
    seed: int = 0,
    work_limit: float | None = EVALUATION_WORK,
    workdir: PathLike | None = None,
) -> Solution:
    """The true objective of the decision `x`, and its spread over the scenarios.

    Args:
        fresh: New draws from the distribution for a confidence interval. 0 skips it.
        vss: Also find the value of the stochastic solution, and that of perfect information.

    The other arguments are those of `solve`.
    """
    if fresh < 0 or fresh == 1:
        raise InputError(f"fresh is {fresh}; give 0, or at least 2 scenarios.")
    watch, notes, decision = Stopwatch(), list[str](), problem.decision(x)
    chosen, description = resolve_scenarios(problem, scenarios)
    with open_evaluator(problem, solver, work_limit, workers, workdir) as evaluator:
        with watch("evaluate"):
            evaluation = evaluator.evaluate(decision, chosen)
        fields = describe(problem, evaluation)
        try:
            if fresh:
                with watch("fresh"):
                    fields["confidence_interval"] = confidence_interval(
                        evaluator, decision, fresh, seed
                    )
        except RecourseError as error:
            notes.append(f"There is no confidence interval: a fresh scenario failed. {error}")
        if vss:
            with watch("vss"):
                fields["vss"], fields["evpi"] = stochastic_values(
                    evaluator, chosen, evaluation, notes.append
                )
    return Solution(
        **fields,
        status="feasible",
        solver=solver_names(evaluation.outcomes.solvers),
        scenarios=description,
        notes=tuple(notes),
        seconds=watch.read(),
    )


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
        status = "optimal" if is_closed(evaluation.cost, result.bound, 2 * PROOF_GAP) else status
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
