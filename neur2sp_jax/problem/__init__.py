"""Two-stage stochastic programs, their scenarios and their distributions."""

from neur2sp_jax.problem.distributions import (
    Discrete,
    Distribution,
    Independent,
    Normal,
    Sampled,
    Uniform,
)
from neur2sp_jax.problem.elastic import with_slack
from neur2sp_jax.problem.random_entries import RandomEntry
from neur2sp_jax.problem.recourse import Recourse
from neur2sp_jax.problem.risk import NEUTRAL, CVaR, as_risk
from neur2sp_jax.problem.scenarios import ScenarioSet, as_scenarios
from neur2sp_jax.problem.stage import Stage
from neur2sp_jax.problem.two_stage import TwoStageProblem

__all__ = [
    "NEUTRAL",
    "CVaR",
    "Discrete",
    "Distribution",
    "Independent",
    "Normal",
    "RandomEntry",
    "Recourse",
    "Sampled",
    "ScenarioSet",
    "Stage",
    "TwoStageProblem",
    "Uniform",
    "as_risk",
    "as_scenarios",
    "with_slack",
]
