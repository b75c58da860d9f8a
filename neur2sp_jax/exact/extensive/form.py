"""The extensive form: the first stage and one copy of the recourse per scenario."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, entry_rows
from neur2sp_jax._base.clock import NEVER, Deadline
from neur2sp_jax._base.errors import InfeasibleError, InputError, SolverError
from neur2sp_jax._base.machine import available_memory
from neur2sp_jax.problem import NEUTRAL, CVaR, ScenarioSet, TwoStageProblem
from neur2sp_jax.recourse.evaluation import Evaluation
from neur2sp_jax.solvers import LinearModel, Result, SolverOptions, Status, solve_model
from neur2sp_jax.solvers.numerics.presolve import Chain, DuplicateRows, FixedColumns

BYTES_PER_ENTRY = 150
"""A low estimate of what a solver needs for each nonzero, row and column."""

_FEW_ENTRIES = 100_000  # Such a model is built faster than the free memory is looked up.
_MOST_QP_ENTRIES, _BYTES_PER_QP_ENTRY = 10_000_000, 500


def extensive_form(
    problem: TwoStageProblem, scenarios: ScenarioSet, risk: CVaR = NEUTRAL
) -> LinearModel:
    """The model over `[x, y_1, ..., y_S]`, in minimising form. CVaR's variables follow."""
    check_size(problem, len(scenarios))
    first, recourse, count = problem.first, problem.recourse, len(scenarios)
    data = recourse.realise(scenarios.values)
    height, width = recourse.matrix.shape
    copy = np.arange(count)[:, None]
    inner, linking = recourse.matrix, recourse.technology
    rows = (copy * height + entry_rows(linking), copy * height + entry_rows(inner))
    columns = (0 * copy + linking.indices, first.size + copy * width + inner.indices)
    values = (recourse.technology_entries(scenarios.values), data.entries)
    flat = [np.concatenate(parts, axis=None) for parts in (values, rows, columns)]
    matrix = sp.csr_array(
        (flat[0], (flat[1], flat[2])), (count * height, first.size + count * width)
    )
    model = (
        LinearModel.of_stage(first, problem.first_cost, first.convex_hessian)
        .with_columns(
            (scenarios.probabilities[:, None] * data.cost).ravel(),
            data.lower.ravel(),
            data.upper.ravel(),
            np.tile(recourse.integer, count),
        )
        .with_rows(matrix, data.row_lower.ravel(), data.row_upper.ravel())
    )
    if data.hessians is not None:
        weights = scenarios.probabilities if risk.neutral else None
        early = sp.csr_array((first.size,) * 2) if first.hessian is None else first.convex_hessian
        hessian = sp.block_diag([early, data.hessians.joined(np.arange(count), weights)], "csr")
        model = replace(model, hessian=sp.csr_array(hessian))
    if risk.neutral:
        return model
    places = first.size + np.arange(count * width)
    costs = sp.csr_array((data.cost.ravel(), places, width * np.arange(count + 1)))
    if recourse.quadratic:  # CVaR's rows need each scenario's quadratic cost as a variable.
        payers = np.full(len(model.cost), -1)
        payers[places] = len(payers) + np.repeat(np.arange(count), width)
        model = replace(model, payers=payers).with_columns(scenarios.probabilities)
        costs = sp.hstack([costs, sp.eye_array(count)], format="csr")
    return with_tail(model, costs, scenarios.probabilities, risk)


def with_tail(model: LinearModel, costs: Any, probabilities: Array, risk: CVaR) -> LinearModel:
    """Turn the mean of `costs @ v` in the objective into its mix with CVaR.

    Adds `[tail, threshold, excess]`, with `tail >= threshold + E[excess] / (1 - level)` and each
    `excess >= cost - threshold` (Rockafellar and Uryasev, 2000).
    """
    if risk.neutral:
        return model
    count = len(probabilities)
    columns = np.append([risk.weight, 0.0], np.zeros(count))
    excess = sp.hstack([-costs, np.tile([0.0, 1.0], (count, 1)), sp.eye_array(count)], format="csr")
    excess.eliminate_zeros()
    tail = np.concatenate([0 * model.cost, [1, -1], -probabilities / (1 - risk.level)])
    return (
        replace(model, cost=model.cost - risk.weight * (probabilities @ costs))
        .with_columns(columns, np.append([-np.inf] * 2, np.zeros(count)))
        .with_rows(sp.vstack([excess, tail[None]]), lower=0.0)
    )


def entries_per_scenario(problem: TwoStageProblem) -> int:
    """The nonzeros, rows and columns that each scenario adds."""
    recourse = problem.recourse
    return int(recourse.matrix.nnz + recourse.technology.nnz + sum(recourse.matrix.shape))


def is_convex(problem: TwoStageProblem) -> bool:
    """Whether the first stage has no integers, and cuts show the recourse cost exactly."""
    return problem.recourse.has_duals and not problem.first.integer.any()


def is_one_qp(problem: TwoStageProblem, scenarios: int, risk: CVaR) -> bool:
    """Whether the extensive form is a QP of modest size, whose recourse cost cuts learn slowly.

    An interior-point method solves that in the time of a few passes over the scenarios.
    """
    entries = scenarios * entries_per_scenario(problem)
    fits = entries <= _MOST_QP_ENTRIES and entries * _BYTES_PER_QP_ENTRY <= available_memory() / 2
    return bool(problem.recourse.quadratic and is_convex(problem) and risk.neutral and fits)


def check_size(problem: TwoStageProblem, scenarios: int) -> None:
    """Refuse, before building anything, a model that cannot fit in this machine's memory."""
    entries = scenarios * entries_per_scenario(problem)
    memory = available_memory() if entries > _FEW_ENTRIES else np.inf
    if entries * BYTES_PER_ENTRY > memory or entries >= 2**31:
        raise InputError(
            f"The extensive form of {scenarios:,} scenarios has {entries:,} entries and needs over "
            f"{entries * BYTES_PER_ENTRY / 2**30:.0f} GiB of memory; this machine has "
            f"{memory / 2**30:.0f}. Use fewer `scenarios`, or `solve(improve=SECONDS)`, which "
            "needs less."
        )


def as_start(evaluation: Evaluation | None) -> Array | None:
    """The leading columns of an extensive form's solution: a decision, and its plans if known."""
    if evaluation is None or evaluation.outcomes.solutions is None:
        return evaluation.x if evaluation else None
    return np.append(evaluation.x, evaluation.outcomes.solutions)


def plans_of(problem: TwoStageProblem, scenarios: int, solution: Array) -> Array:
    """The `(S, columns)` recourse actions in an extensive form's solution."""
    return solution[problem.first.size :][: scenarios * problem.second.size].reshape(scenarios, -1)


def decision_of(
    problem: TwoStageProblem,
    model: LinearModel,
    solution: Array,
    options: SolverOptions,
    deadline: Deadline = NEVER,
) -> Array:
    """The first-stage part of an extensive form's solution, re-optimised for its integers."""
    x: Array | None = None
    if model.integer.any() and not problem.first.integer.all():
        # Integers that are only nearly integral can leave x just past a jump in the true cost.
        x = with_fixed(model, solution, model.integer, problem.first.size, options, deadline)
    return problem.first.snapped(solution[: problem.first.size] if x is None else x)


def with_fixed(
    model: LinearModel,
    solution: Array,
    held: Array,
    leading: int,
    options: SolverOptions,
    deadline: Deadline = NEVER,
) -> Array | None:
    """Round the `held` variables of a solution, re-optimise the others, and return the leading."""
    presolve = Chain(FixedColumns(), DuplicateRows())
    if (reduced := presolve.apply(model.holding(held, np.round(solution)))) is None:
        return None
    found = presolve.invert(reduced, solve_model(reduced.model, options, deadline)).x
    return None if found is None else found[:leading]


def require_first_stage(problem: TwoStageProblem, options: SolverOptions) -> Array:
    """Some feasible first-stage decision, or an error if there is none."""
    first = problem.first
    result = solve_model(LinearModel.of_stage(first, np.zeros(first.size)), options)
    if result.x is None:
        raise InfeasibleError(
            f"The first stage of {problem.name} is infeasible: no decision meets its rows, bounds "
            "and integrality. Check them for a contradiction."
        )
    return first.snapped(result.x)


def require_solvable(problem: TwoStageProblem, result: Result, options: SolverOptions) -> None:
    """Explain an extensive form or master that is infeasible, unbounded or broke the solver."""
    if result.status == Status.INFEASIBLE:
        require_first_stage(problem, options)
        raise InfeasibleError(
            f"{problem.name} is infeasible: no decision has a recourse in all of these scenarios. "
            "Check the data, or use `with_slack` to let rows be violated at a price."
        )
    if result.status == Status.UNBOUNDED:
        raise InputError(
            f"{problem.name} is unbounded on these scenarios. Look for a variable with a missing "
            "bound or a cost of the wrong sign."
        )
    if result.status == Status.FAILED:
        raise SolverError(f"{result.solver} failed on the extensive form. Try the other `solver`.")
