"""What a round needs to draw its samples."""

from dataclasses import dataclass

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax.fitting.labels.dataset import Samples
from neur2sp_jax.fitting.recipes import Recipe
from neur2sp_jax.recourse.evaluation import Evaluator

ANCHOR_SHARE = 0.2
"""The most of a round's budget that finding anchors is charged."""


@dataclass(frozen=True, eq=False)
class Drawing:
    """One round's `count` samples, with the generator that they come from."""

    evaluator: Evaluator
    recipe: Recipe
    count: int
    rng: np.random.Generator
    deadline: Deadline

    def with_scenarios(self, decisions: Array, landmarks: Array, solves: int = 0) -> Samples:
        """Give each decision fresh scenarios, and hold some out."""
        sizes, held_out = self.sizes(len(decisions)), self.held_out(len(decisions))
        scenarios = self.evaluator.problem.sample(self.rng, int(sizes.sum())).values
        return Samples(decisions, scenarios, sizes, held_out, landmarks, solves)

    def sizes(self, count: int) -> Array:
        """How many scenarios each of `count` samples has."""
        return self.rng.integers(1, self.recipe.max_set_size + 1, count)

    def held_out(self, count: int) -> Array:
        """Which of `count` samples are for validation."""
        return self.rng.permutation(count) < max(1, round(self.recipe.validation_share * count))
