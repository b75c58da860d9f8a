"""In cvxpy: invest in 40 assets now, and later sell some against quadratic market impact."""

from collections.abc import Mapping, Sequence
from typing import Any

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


def _later(held: Any, scenario: Mapping[str, float]) -> tuple[Any, list[Any]]:
    worth = cp.multiply(np.array([scenario[f"growth_{a}"] for a in range(ASSETS)]), held)
    sold = cp.Variable(ASSETS, nonneg=True, name="sold")
    borrowed = cp.Variable(nonneg=True, name="borrowed")
    value = cp.sum(worth) - _IMPACT @ cp.square(sold) - 0.4 * borrowed
    return value, [sold <= worth, cp.sum(sold) + borrowed >= scenario["call"]]


def whole(scenarios: Sequence[Mapping[str, float]]) -> cp.Problem:
    """The extensive form of equally likely scenarios, which cvxpy can solve as a reference."""
    held = cp.Variable(ASSETS, nonneg=True, name="held")
    values, rows = zip(*(_later(held, scenario) for scenario in scenarios), strict=True)
    risk = 0.02 * cp.sum_squares(_LOADINGS.T @ held)
    limits = [cp.sum(held) == 100, held <= 10, *(row for own in rows for row in own)]
    return cp.Problem(cp.Maximize(sum(values) / len(values) - risk - 100), limits)


def problem() -> n2.TwoStageProblem:
    """The study."""
    return n2.from_builder(lambda scenario: whole([scenario]), "held", draw, name="endowment")
