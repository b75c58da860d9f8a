"""What a true cost's mean leaves out: its spread, its sampling error, and the classic values."""

from collections.abc import Callable

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.errors import InputError
from neur2sp_jax.exact.evaluation import Evaluation, Evaluator
from neur2sp_jax.exact.extensive import extensive_form, solve_extensive
from neur2sp_jax.problem import ScenarioSet
from neur2sp_jax.progress import progress_bar
from neur2sp_jax.solvers import Session, Status

CONFIDENCE = 0.95
_QUANTILES = {"minimum": 0.0, "p05": 0.05, "median": 0.5, "p95": 0.95, "maximum": 1.0}
_FRESH_STREAM = 0xF2E5


def spread(values: Array, probabilities: Array) -> dict[str, float]:
    """The weighted standard deviation and quantiles of the scenarios' objectives."""
    values, weights = values[probabilities > 0], probabilities[probabilities > 0]
    points = np.quantile(values, list(_QUANTILES.values()), weights=weights, method="inverted_cdf")
    deviation = float(np.sqrt(weights @ (values - weights @ values) ** 2))
    return {"standard_deviation": deviation, **dict(zip(_QUANTILES, points.tolist(), strict=True))}


def confidence_interval(evaluator: Evaluator, x: Array, count: int, seed: int) -> dict[str, float]:
    """A Student interval for the expected objective of `x`, from `count` new draws."""
    from scipy.special import stdtrit

    problem = evaluator.problem
    fresh = problem.sample(np.random.default_rng([_FRESH_STREAM, seed]), count)
    evaluation = evaluator.evaluation(
        x, fresh, evaluator.solve(evaluator.batch(x[None], fresh.values))
    )
    error = evaluation.outcomes.values.std(ddof=1) / np.sqrt(count)
    mean, half = (
        problem.objective(evaluation.cost),
        stdtrit(count - 1, (1 + CONFIDENCE) / 2) * error,
    )
    return {
        "level": CONFIDENCE,
        "scenarios": count,
        "mean": mean,
        "low": mean - half,
        "high": mean + half,
    }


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
