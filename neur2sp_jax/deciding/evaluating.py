"""`evaluate`: the true cost of a given decision."""

from typing import Any

from neur2sp_jax.clock import Stopwatch
from neur2sp_jax.deciding.solution import Solution, describe
from neur2sp_jax.errors import InputError, RecourseError
from neur2sp_jax.exact.foresight import stochastic_values
from neur2sp_jax.loading import resolve_scenarios
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.recourse.evaluation import EVALUATION_WORK, open_evaluator
from neur2sp_jax.recourse.outcomes import solver_names
from neur2sp_jax.recourse.statistics import confidence_interval
from neur2sp_jax.recourse.workers import WorkerSpec
from neur2sp_jax.storage import PathLike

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
