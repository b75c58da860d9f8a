"""The ways of fitting. Each owns its sampler, targets, head and domain, and is chosen once."""

from neur2sp_jax.fitting.recipes import Recipe
from neur2sp_jax.fitting.strategies.base import Strategy
from neur2sp_jax.fitting.strategies.paper import Paper
from neur2sp_jax.fitting.strategies.sampled import Sampled
from neur2sp_jax.fitting.strategies.searched import Searched
from neur2sp_jax.problem import TwoStageProblem


def strategy_for(recipe: Recipe, problem: TwoStageProblem) -> Strategy:
    """The strategy that this recipe means for this problem."""
    sampler = (Searched if recipe.searches_for(problem) else Sampled)(recipe, problem)
    return sampler if recipe.single else Paper(sampler)
