"""What a true cost leaves out: its spread and its sampling error."""

import math

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.problem import CVaR, ScenarioSet
from neur2sp_jax.recourse.evaluation import Evaluation, Evaluator

CONFIDENCE = 0.95
_QUANTILES = {"minimum": 0.0, "p05": 0.05, "median": 0.5, "p95": 0.95, "maximum": 1.0}
_FRESH_STREAM, _RESAMPLING_STREAM = 0xF2E5, 0xB007
_TAIL_DRAWS = 25  # With fewer draws in the tail, an interval for CVaR misses too often.
_MOST_UNASKED_DRAWS = 5000
_RESAMPLES = 999


class ThinTail(InputError):
    """An interval for this level of CVaR needs far more draws than were asked for."""


def spread(values: Array, probabilities: Array) -> dict[str, float]:
    """The weighted standard deviation and quantiles of the scenarios' objectives."""
    values, weights = values[probabilities > 0], probabilities[probabilities > 0]
    points = np.quantile(values, list(_QUANTILES.values()), weights=weights, method="inverted_cdf")
    deviation = float(np.sqrt(weights @ (values - weights @ values) ** 2))
    return {"standard_deviation": deviation, **dict(zip(_QUANTILES, points.tolist(), strict=True))}


def draws_needed(risk: CVaR, count: int) -> int:
    """`count`, or as many more as it takes to fill the tail."""
    needed = 0 if risk.neutral else math.ceil(round(_TAIL_DRAWS / (1 - risk.level), 6))
    if needed > max(count, _MOST_UNASKED_DRAWS):
        raise ThinTail(f"A tail this thin needs many draws: evaluate with `fresh={needed}`.")
    return max(count, needed)


def fresh_scenarios(evaluator: Evaluator, count: int, seed: int) -> ScenarioSet:
    """At least `count` draws that neither training nor a test set has seen."""
    rng = np.random.default_rng([_FRESH_STREAM, seed])
    return evaluator.problem.sample(rng, draws_needed(evaluator.risk, count))


def confidence_interval(fresh: Evaluation, seed: int) -> dict[str, float]:
    """An interval for a decision's objective, from its evaluation on `fresh_scenarios`."""
    costs = sampling_interval(fresh.outcomes.values, fresh.risk, seed)
    estimate, *ends = (fresh.problem.objective(fresh.first_cost + cost) for cost in costs)
    return {
        "level": CONFIDENCE,
        "scenarios": len(fresh.outcomes),
        "mean": estimate,
        "low": min(ends),
        "high": max(ends),
    }


def sampling_interval(costs: Array, risk: CVaR, seed: int) -> tuple[float, float, float]:
    """The value under `risk` of independent draws, and the ends of its interval.

    The mean gets Student's interval. A tail's estimate is skewed and biased low, so each end then
    moves out to that of the studentised bootstrap, if that lies further.
    """
    from scipy.special import stdtrit

    value, error = _estimate(costs, risk)
    tails = np.array([1 - CONFIDENCE, 1 + CONFIDENCE]) / 2
    pivots = stdtrit(len(costs) - 1, tails)
    if not risk.neutral and error > 0:
        rng = np.random.default_rng([_RESAMPLING_STREAM, seed])
        again = [_estimate(rng.choice(costs, len(costs)), risk) for _ in range(_RESAMPLES)]
        ratios = [(v - value) / e for v, e in again if e > 1e-6 * error]  # Others are all ties.
        pivots = np.append(pivots, np.quantile(ratios, tails))
    return value, value - error * pivots.max(), value - error * pivots.min()


def _estimate(costs: Array, risk: CVaR) -> tuple[float, float]:
    """The value and its standard error.

    CVaR is the mean of `t + max(cost - t, 0) / (1 - level)`, where `t` is the level's quantile.
    That `t` minimises it, so an error in `t` has no first-order effect.
    """
    terms = costs
    if not risk.neutral:
        edge = np.quantile(costs, risk.level, method="inverted_cdf")
        tail = edge + np.maximum(costs - edge, 0) / (1 - risk.level)
        terms = (1 - risk.weight) * costs + risk.weight * tail
    return float(terms.mean()), float(terms.std(ddof=1) / np.sqrt(len(costs)))


def dependent_total(daily: Array) -> dict[str, float | None]:
    """The sum of daily values, with a 95% interval.

    Weather and state tie a day to the next, so the variance is Newey and West's if that is more.
    """
    from scipy.special import stdtrit  # A plain solve should not wait for this import.

    count, total = len(daily), float(daily.sum())
    if count < 2:
        return {"total": total if count else None, "lower": None, "upper": None}
    centred, lags = daily - daily.mean(), int(count ** (1 / 3))
    tied = sum((1 - k / (lags + 1)) * (centred[k:] @ centred[:-k]) for k in range(1, lags + 1))
    variance = (centred @ centred + 2 * max(tied, 0.0)) * count / (count - 1)
    reach = float(stdtrit(count - 1, 0.975) * np.sqrt(variance))
    return {"total": total, "lower": total - reach, "upper": total + reach}
