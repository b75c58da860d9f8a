"""What a true cost's mean leaves out: its spread and its sampling error."""

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.recourse.evaluation import Evaluator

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
