"""`evaluate`: the true cost of a given decision."""

from collections.abc import Sequence
from typing import Any

from neur2sp_jax._base.arrays import as_integer
from neur2sp_jax._base.clock import Deadline, Stopwatch, require_seconds
from neur2sp_jax._base.errors import InputError, RecourseError
from neur2sp_jax._base.storage import PathLike
from neur2sp_jax.deciding.instance import read_instance
from neur2sp_jax.deciding.replications import REPLICATION_SECONDS, NoInterval, gap_interval
from neur2sp_jax.deciding.results.auxiliary_variables import full_decision
from neur2sp_jax.deciding.results.solution import Solution, make_solution
from neur2sp_jax.exact.extensive.vss_evpi import stochastic_values
from neur2sp_jax.problem import CVaR, Misfit, TwoStageProblem, as_risk
from neur2sp_jax.problem.two_stage import DEFAULT_SAMPLE
from neur2sp_jax.readers.builder.builds import building
from neur2sp_jax.recourse.evaluation import EVALUATION_WORK, open_evaluator
from neur2sp_jax.recourse.explaining import explaining
from neur2sp_jax.recourse.outcomes import solver_names
from neur2sp_jax.recourse.statistics import ThinTail, confidence_interval, fresh_scenarios
from neur2sp_jax.recourse.workers import WorkerSpec

FRESH_SCENARIOS = 100


def evaluate(
    problem: TwoStageProblem,
    x: Any,
    scenarios: Any = None,
    *,
    known: Any = None,
    risk: CVaR | None = None,
    first_costs: Any = None,
    ignore: str | Sequence[str] = (),
    fresh: int = FRESH_SCENARIOS,
    vss: bool = False,
    replications: int = 0,
    time_limit: float | None = None,
    solver: str = "auto",
    workers: WorkerSpec = None,
    seed: int = 0,
    work_limit: float | None = EVALUATION_WORK,
    workdir: PathLike | None = None,
) -> Solution:
    """The true objective of the decision `x`, and its spread over the scenarios.

    Args:
        x: An array, a `Solution`, values by name, or the path of a table of them.
        fresh: New draws from the distribution for a confidence interval. 0 skips it. Under `risk`
            more are drawn if too few of these would fall in the tail.
        vss: Also find the value of the stochastic solution, and that of perfect information.
        replications: Solve this many independent samples, each as large as `scenarios`, for
            `gap_interval`, which bounds the optimality gap under the distribution.
        time_limit: Seconds for those problems together. The default is 600.

    The other arguments are those of `solve`.
    """
    fresh, replications = _sample_size(fresh, "fresh"), _sample_size(replications, "replications")
    if (seed := as_integer(seed, "`seed`")) < 0:
        raise InputError(f"`seed` is {seed}; give an integer, 0 or more.")
    require_seconds(time_limit)
    if replications:
        problem.require_matrices("A bound from `replications`")
    watch, attitude = Stopwatch(), as_risk(risk, problem.risk)
    instance = read_instance(problem, scenarios, known, first_costs, ignore, workers)
    problem, chosen = instance.problem, instance.scenarios
    decision, notes = full_decision(problem, x, ignore), list(instance.notes)
    interval = distance = saving = evpi = None
    with (
        explaining(problem, chosen),
        open_evaluator(problem, solver, work_limit, workers, workdir, attitude) as evaluator,
    ):
        with watch("evaluate"):
            evaluation = evaluator.evaluate(decision, chosen)
        try:
            if fresh:
                with watch("fresh"):
                    drawn = fresh_scenarios(evaluator, fresh, seed)
                    with building(workers=workers):
                        problem.audit(drawn)
                    outcomes = evaluator.solve(evaluator.batch(decision[None], drawn.values))
                    sampled = evaluator.evaluation(decision, drawn, outcomes)
                    interval = confidence_interval(sampled, seed)
        except (RecourseError, Misfit) as error:
            notes.append(f"There is no confidence interval: a fresh scenario failed. {error}")
        except ThinTail as error:
            notes.append(f"There is no confidence interval. {error}")
        if replications:
            size = max(len(chosen), DEFAULT_SAMPLE) if scenarios is None else len(chosen)
            deadline = Deadline.after(REPLICATION_SECONDS if time_limit is None else time_limit)
            try:
                with watch("replications"), building(workers=workers):
                    distance, unproved = gap_interval(
                        evaluator, evaluation, size, replications, seed, deadline
                    )
                if unproved:
                    notes.append(
                        f"{unproved} of the {replications} sampled problems were not solved to the "
                        "end. Their proved bounds were used, so the gap interval holds, but a "
                        "higher `time_limit` may narrow it."
                    )
            except (RecourseError, Misfit, NoInterval) as error:
                notes.append(f"There is no gap interval. {error}")
        if vss:
            with watch("vss"):
                saving, evpi = stochastic_values(evaluator, chosen, evaluation, notes.append)
    return make_solution(
        problem,
        chosen,
        status="feasible",
        description=instance.description,
        evaluator=evaluator,
        evaluation=evaluation,
        confidence_interval=interval,
        gap_interval=distance,
        vss=saving,
        evpi=evpi,
        solver=solver_names(evaluation.outcomes.solvers),
        notes=tuple(notes),
        seconds=watch.read(),
    )


def _sample_size(value: Any, name: str) -> int:
    """No sample, or one that is large enough to have a variance."""
    if (size := as_integer(value, f"`{name}`")) < 0 or size == 1:
        raise InputError(f"`{name}` is {size}; give 0, or at least 2. More narrow the interval.")
    return size
