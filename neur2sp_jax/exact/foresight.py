"""The classic values: of the stochastic solution, and of perfect information."""

from collections.abc import Callable

import numpy as np

from neur2sp_jax.errors import InputError
from neur2sp_jax.exact.extensive import extensive_form, solve_extensive
from neur2sp_jax.problem import ScenarioSet
from neur2sp_jax.progress import progress_bar
from neur2sp_jax.recourse.evaluation import Evaluation, Evaluator
from neur2sp_jax.solvers import Session, Status


def wait_and_see_cost(evaluator: Evaluator, scenarios: ScenarioSet) -> tuple[float, float]:
    """The expected cost if each scenario were known in advance: achieved, and proved bound."""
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
    achieved, bound = scenarios.probabilities @ np.array(costs)[group.ravel()]
    return float(achieved), float(bound)


def stochastic_values(
    evaluator: Evaluator, scenarios: ScenarioSet, decision: Evaluation, note: Callable[[str], None]
) -> tuple[float | None, float | None]:
    """What the decision saves over the mean-value decision, and what foresight would save over it.

    For an optimal decision these are the VSS and the EVPI. Otherwise the first is a lower bound
    on the VSS, and the second an upper bound on the EVPI. `note` is told why one is missing.
    """
    vss = evpi = None
    try:
        mean = ScenarioSet([scenarios.probabilities @ scenarios.values])
        x = solve_extensive(evaluator.problem, mean, evaluator.options).x
        if x is None:
            raise InputError("The work limit stopped its solve before any solution.")
        vss = evaluator.evaluate(x, scenarios).cost - decision.cost
    except InputError as error:
        note(f"There is no VSS, as the mean-value problem gives no usable decision. {error}")
    try:
        cost, bound = wait_and_see_cost(evaluator, scenarios)
        evpi = decision.cost - cost
        if cost - bound > 1e-5 * max(1, abs(cost)):
            note(f"A limit stopped some solves; the EVPI may be up to {cost - bound:.6g} higher.")
    except InputError as error:
        note(f"There is no EVPI. {error}")
    return vss, evpi
