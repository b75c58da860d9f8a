"""The paper's way: one round of scenario sets, one wide sweep, and the lowest validation error."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from neur2sp_jax.fitting import training
from neur2sp_jax.fitting.drawing import Drawing
from neur2sp_jax.fitting.labels.dataset import Dataset, Samples
from neur2sp_jax.fitting.schedule import Schedule
from neur2sp_jax.fitting.strategies.base import epochs
from neur2sp_jax.fitting.strategies.sampled import Sampled
from neur2sp_jax.fitting.strategies.searched import Searched
from neur2sp_jax.fitting.trained import Trained
from neur2sp_jax.learning.config import Training
from neur2sp_jax.learning.examples import Examples
from neur2sp_jax.learning.sweep.space import PAPER_SPACE, Space

if TYPE_CHECKING:
    from neur2sp_jax.fitting.job import Job

_CAPPED_HUBER = 0.03  # The jump to a cap sets the deviation, and dwarfs what separates decisions.


@dataclass(frozen=True, eq=False)
class Paper:
    """The `sampler` follows the paper's protocol wherever that can draw a decision."""

    sampler: Sampled | Searched
    relaxed_slopes = False

    def schedule(self) -> Schedule:
        return Schedule(1.0, 0.0, 0, self.sampler.recipe.time_limit)

    def first_round(self, drawing: Drawing, folder: Path) -> Samples:
        return self.sampler.first_round(drawing, folder)

    def examples(self, dataset: Dataset) -> Examples:
        return self.sampler.examples(dataset)

    def space(self) -> Space:
        return PAPER_SPACE

    def training(self, samples: int, effort: float) -> Training:
        recipe = self.sampler.recipe
        halving = recipe.halving is not False
        return Training(
            model=recipe.model,
            epochs=epochs(recipe, recipe.steps, samples, effort),
            seed=recipe.seed,
            halving=halving,
            cosine=not halving,  # Halving ends on a plateau, which a decay would hide.
            floor=recipe.label_cap,
            huber=None if recipe.label_cap is None else _CAPPED_HUBER,
        )

    def bounded(self, trained: Trained) -> list[Trained]:
        return self.sampler.bounded(trained)[:1]

    def contenders(self, job: "Job") -> list[Trained]:
        return self.bounded(training.sweep(job))
