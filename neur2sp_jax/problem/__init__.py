"""Two-stage stochastic programs, their scenarios and their distributions.

Start at `two_stage`, whose problem is two of `stage` and the `random_entries` that a scenario sets.
"""

from typing import TYPE_CHECKING

from neur2sp_jax._base.lazy import on_demand

if TYPE_CHECKING:
    from neur2sp_jax.problem.random_entries import RandomEntry
    from neur2sp_jax.problem.recourse import Recourse
    from neur2sp_jax.problem.risk import NEUTRAL, CVaR, as_risk
    from neur2sp_jax.problem.scenarios.as_distribution import Sampled, as_distribution, names_in
    from neur2sp_jax.problem.scenarios.derivation import Derivation, Misfit
    from neur2sp_jax.problem.scenarios.distributions import (
        Discrete,
        Distribution,
        Independent,
        Normal,
        Uniform,
    )
    from neur2sp_jax.problem.scenarios.sets import ScenarioSet, as_scenarios
    from neur2sp_jax.problem.stage import Stage
    from neur2sp_jax.problem.two_stage import TwoStageProblem, with_slack
else:
    __getattr__, __dir__ = on_demand(
        __name__,
        {
            "scenarios.derivation": "Derivation Misfit",
            "scenarios.distributions": "Discrete Distribution Independent Normal Uniform",
            "scenarios.as_distribution": "Sampled as_distribution names_in",
            "random_entries": "RandomEntry",
            "recourse": "Recourse",
            "risk": "NEUTRAL CVaR as_risk",
            "scenarios.sets": "ScenarioSet as_scenarios",
            "stage": "Stage",
            "two_stage": "TwoStageProblem with_slack",
        },
    )

__all__ = [
    "NEUTRAL",
    "CVaR",
    "Derivation",
    "Discrete",
    "Distribution",
    "Independent",
    "Misfit",
    "Normal",
    "RandomEntry",
    "Recourse",
    "Sampled",
    "ScenarioSet",
    "Stage",
    "TwoStageProblem",
    "Uniform",
    "as_distribution",
    "as_risk",
    "as_scenarios",
    "names_in",
    "with_slack",
]
