"""In cvxpy: invest in 40 assets now, and later sell some against quadratic market impact."""

from collections.abc import Mapping, Sequence

import cvxpy as cp
import numpy as np

import neur2sp_jax as n2

ASSETS = 40
_rng = np.random.default_rng(61)
_LIQUIDITY = _rng.uniform(0, 1, ASSETS)
_MEAN, _IMPACT = 0.09 - 0.06 * _LIQUIDITY, 0.2 * (1.02 - _LIQUIDITY)
_LOADINGS = _rng.normal(0.04, 0.05, (ASSETS, 3))


def draw(rng: np.random.Generator) -> dict[str, float]:
    """Each asset's growth, and the call for cash."""
    factors = rng.normal(size=3)
    growth = np.exp(_MEAN + _LOADINGS @ factors + 0.08 * rng.normal(size=ASSETS))
    call = 20 * np.exp(0.5 * rng.normal() - 0.2 * factors.sum())
    return {f"growth_{a}": value for a, value in enumerate(growth)} | {"call": call}


def stacked(scenarios: Sequence[Mapping[str, float]]) -> cp.Problem:
    """The extensive form of equally likely scenarios, which cvxpy can solve as a reference."""
    growth = np.array([[one[f"growth_{a}"] for a in range(ASSETS)] for one in scenarios])
    calls = np.array([one["call"] for one in scenarios])
    held = cp.Variable(ASSETS, nonneg=True, name="held")
    sold = cp.Variable(growth.shape, nonneg=True, name="sold")
    borrowed = cp.Variable(len(calls), nonneg=True, name="borrowed")
    worth = cp.multiply(growth, cp.reshape(held, (1, ASSETS), order="C"))
    later = cp.sum(worth) - cp.sum(cp.square(sold) @ _IMPACT) - 0.4 * cp.sum(borrowed)
    risk = 0.02 * cp.sum_squares(_LOADINGS.T @ held)
    rows = [
        cp.sum(held) == 100,
        held <= 10,
        sold <= worth,
        cp.sum(sold, axis=1) + borrowed >= calls,
    ]
    return cp.Problem(cp.Maximize(later / len(calls) - risk - 100), rows)


def problem() -> n2.TwoStageProblem:
    """The study."""
    return n2.from_builder(lambda scenario: stacked([scenario]), "held", draw, name="endowment")
