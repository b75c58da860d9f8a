"""The classic values: of the stochastic solution, and of perfect information."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import NEVER, Deadline
from neur2sp_jax._base.errors import InputError, SolverError
from neur2sp_jax._base.progress import progress_bar
from neur2sp_jax._base.tolerances import PROOF_GAP
from neur2sp_jax.exact.direct_search import mean_value_by_calls
from neur2sp_jax.exact.extensive.form import decision_of, extensive_form, require_first_stage
from neur2sp_jax.problem import ScenarioSet, TwoStageProblem
from neur2sp_jax.recourse.evaluation import Evaluation, Evaluator
from neur2sp_jax.solvers import Session, SolverOptions, Status, solve_model


def mean_value_decision(
    problem: TwoStageProblem,
    scenarios: ScenarioSet,
    options: SolverOptions,
    deadline: Deadline = NEVER,
) -> Array | None:
    """The best decision found for the average scenario, if there is one.

    If a solve under `light` options is stopped, a full one follows.
    """
    if not problem.recourse.has_matrices:
        return mean_value_by_calls(problem, scenarios, options, deadline)
    model = extensive_form(problem, ScenarioSet([scenarios.probabilities @ scenarios.values]))
    result = solve_model(model, options, deadline)
    if options.light and result.status == Status.LIMIT:
        result = solve_model(model, replace(options, light=False), deadline)
    return None if result.x is None else decision_of(problem, model, result.x, options)


def first_decision(
    problem: TwoStageProblem, scenarios: ScenarioSet, options: SolverOptions, deadline: Deadline
) -> Array:
    """The mean-value decision or, failing that, any that the first stage allows."""
    x = mean_value_decision(problem, scenarios, options, deadline)
    return require_first_stage(problem, replace(options, work_limit=None)) if x is None else x


def wait_and_see_cost(evaluator: Evaluator, scenarios: ScenarioSet) -> tuple[float, float]:
    """The expected cost if each scenario were known in advance: achieved, and proved bound."""
    evaluator.problem.require_matrices("It")
    session = Session(evaluator.options)
    distinct, group = np.unique(scenarios.values, axis=0, return_inverse=True)
    costs = []
    with progress_bar("Perfect information", len(distinct)) as advance:
        for row in distinct:
            result = session.solve(extensive_form(evaluator.problem, ScenarioSet([row])))
            if result.x is None:
                how = "unbounded" if result.status == Status.UNBOUNDED else "not solved"
                raise InputError(f"With one scenario known in advance, the problem is {how}.")
            costs.append((result.objective, result.bound))
            advance(1)
    achieved, bound = evaluator.risk.value(
        np.array(costs)[group.ravel()].T, scenarios.probabilities
    )
    return float(achieved), float(bound)


def stochastic_values(
    evaluator: Evaluator, scenarios: ScenarioSet, decision: Evaluation, note: Callable[[str], None]
) -> tuple[float | None, float | None]:
    """What the decision saves over the mean-value one, and what perfect information would add.

    For an optimal decision these are the VSS and the EVPI. Otherwise the first is a lower bound
    on the VSS, and the second an upper bound on the EVPI. `note` is told why one is missing.
    """
    vss = evpi = None
    try:
        x = mean_value_decision(evaluator.problem, scenarios, evaluator.options)
        if x is None:
            raise InputError("It is infeasible or unbounded, or the work limit stopped it.")
        vss = evaluator.evaluate(x, scenarios).cost - decision.cost
    except (InputError, SolverError) as error:
        note(f"There is no VSS, as the mean-value problem gives no usable decision. {error}")
    try:
        cost, bound = wait_and_see_cost(evaluator, scenarios)
        evpi = decision.cost - cost
        if cost - bound > 10 * PROOF_GAP * decision.scale:
            note(f"A limit stopped some solves; the EVPI may be up to {cost - bound:.6g} higher.")
    except (InputError, SolverError) as error:
        note(f"There is no EVPI. {error}")
    return vss, evpi
