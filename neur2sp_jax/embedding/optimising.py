"""Optimises the first stage against a network."""

from dataclasses import dataclass, replace

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.clock import NEVER, Deadline
from neur2sp_jax.embedding.domain import Domain
from neur2sp_jax.embedding.formulation import formulate, pools
from neur2sp_jax.embedding.network import Network
from neur2sp_jax.embedding.pooling import DEFAULT_PIECES
from neur2sp_jax.problem import ScenarioSet, TwoStageProblem
from neur2sp_jax.solvers import LinearModel, Result, Session, SolverOptions

SURROGATE_GAP = 1e-5
COPIED_SCENARIOS = 8
"""Where an approximate optimum will do, heads that need a copy per scenario get this many."""


@dataclass(frozen=True, eq=False)
class SurrogateModel:
    """The first stage with a network embedded for one scenario set."""

    problem: TwoStageProblem
    network: Network
    contexts: tuple[Array, Array]
    model: LinearModel
    error_bound: float

    @classmethod
    def build(
        cls,
        problem: TwoStageProblem,
        network: Network,
        scenarios: ScenarioSet,
        domain: Domain | None,
        pieces: int = DEFAULT_PIECES,
    ) -> "SurrogateModel":
        """Encode the scenarios and build the model."""
        first, contexts = problem.first, network.contexts(scenarios)
        added = formulate(
            network,
            *contexts,
            first.lower,
            first.upper,
            names=first.names,
            domain=domain,
            pieces=pieces,
        )
        cost = (np.arange(len(added.lower)) == added.output).astype(float)
        model = (
            LinearModel.of_stage(first, problem.first_cost)
            .with_columns(cost, added.lower, added.upper, added.integer)
            .with_rows(added.matrix, added.row_lower, added.row_upper)
        )
        return cls(problem, network, contexts, model, added.error_bound)

    def predicted(self, x: Array) -> Array:
        """The network's total cost at `x`, `(..., n)`, without any pooling error."""
        return x @ self.problem.first_cost + self.network.expected(x, *self.contexts)

    def with_costs_scaled(self, factors: Array) -> "SurrogateModel":
        """The same model with each first-stage cost multiplied by a factor."""
        cost = self.model.cost.copy()
        cost[: len(factors)] *= factors
        return replace(self, model=replace(self.model, cost=cost))

    def without(self, x: Array) -> "SurrogateModel":
        """The same model with one binary decision cut off."""
        return replace(self, model=self.model.with_rows((1 - 2 * x)[None], lower=1 - x.sum()))

    def solve(
        self, options: SolverOptions, deadline: Deadline = NEVER
    ) -> tuple[Array | None, Result]:
        """The best decision found, if any, and the solver's result."""
        light = self.network.kind == "icnn" and options.preset == "default"
        result = Session(replace(options, light=light)).solve(self.model, deadline=deadline)
        first = self.problem.first
        return None if result.x is None else first.snapped(result.x[: first.size]), result


def affordable(network: Network, scenarios: ScenarioSet, rng: np.random.Generator) -> ScenarioSet:
    """The set itself, or a few draws from it if the head needs a copy for each scenario."""
    if pools(network) or network.pooling == "set" or len(scenarios) <= COPIED_SCENARIOS:
        return scenarios
    return resampled(scenarios, COPIED_SCENARIOS, rng)


def resampled(scenarios: ScenarioSet, count: int, rng: np.random.Generator) -> ScenarioSet:
    """`count` draws from a set, with replacement."""
    return ScenarioSet(rng.choice(scenarios.values, count, p=scenarios.probabilities))


def perturbed_optimum(
    problem: TwoStageProblem,
    network: Network,
    scenarios: ScenarioSet,
    domain: Domain | None,
    noise: float,
    options: SolverOptions,
    rng: np.random.Generator,
) -> Array | None:
    """A near-optimum with first-stage costs changed by about the fraction `noise`."""
    model = SurrogateModel.build(problem, network, affordable(network, scenarios, rng), domain)
    factors = np.exp(noise * rng.normal(size=problem.first.size))
    return model.with_costs_scaled(factors).solve(replace(options, gap=1e-3, work_limit=1.0))[0]
