"""What a strategy provides, and the settings that those with one scenario a sample share."""

from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from neur2sp_jax.fitting.drawing import Drawing
from neur2sp_jax.fitting.labels.dataset import Dataset, Samples
from neur2sp_jax.fitting.recipes import Recipe
from neur2sp_jax.fitting.schedule import Schedule
from neur2sp_jax.fitting.trained import Trained
from neur2sp_jax.learning.config import Training
from neur2sp_jax.learning.examples import Examples
from neur2sp_jax.learning.sweep.space import Space
from neur2sp_jax.problem import TwoStageProblem

if TYPE_CHECKING:
    from neur2sp_jax.fitting.job import Job

BATCH = 128
_HALVING_FROM = 9  # With fewer members, compiling a smaller group costs more than it saves.
_MOST_EPOCHS = 3000
_SMALLEST_ROUND = 10


class Strategy(Protocol):
    """One way from a problem to the networks that calibration chooses among."""

    @property
    def relaxed_slopes(self) -> bool:
        """Whether labels of integer recourse get the slopes of its relaxation."""

    def schedule(self) -> Schedule:
        """The rounds and their shares, with the time limit counted from now."""

    def first_round(self, drawing: Drawing, folder: Path) -> Samples:
        """The samples that come before any network."""

    def examples(self, dataset: Dataset) -> Examples:
        """Usable labels as training sees them, before any network has a say."""

    def space(self) -> Space:
        """The configurations to draw from."""

    def training(self, samples: int, effort: float) -> Training:
        """The sweep's settings for so many samples, with `effort` times the usual epochs."""

    def bounded(self, trained: Trained) -> list[Trained]:
        """The network under each domain that is worth trying, the likeliest first."""

    def contenders(self, job: "Job") -> list[Trained]:
        """Label and train, and return what calibration chooses among, the likeliest first."""


def in_rounds(recipe: Recipe, first: float, later: float, rounds: int) -> Schedule:
    """Rounds with these shares of the samples, unless the recipe has none or they would be tiny."""
    if not recipe.rounds:
        return Schedule(1.0, 0.0, 0, recipe.time_limit)
    enough = later * recipe.samples >= _SMALLEST_ROUND
    return Schedule(first, later, rounds if enough else 0, recipe.time_limit)


def epochs(recipe: Recipe, steps: float, samples: int, effort: float) -> int:
    """The recipe's epochs, or as many as give `steps` updates; times `effort`."""
    usual = recipe.epochs or min(steps / -(-samples // BATCH), _MOST_EPOCHS)
    return max(1, round(effort * usual))


def by_scenario(recipe: Recipe, epochs: int, huber: float, quota: int | None = None) -> Training:
    """The settings for a network that predicts each scenario's cost."""
    halving = recipe.configs >= _HALVING_FROM if recipe.halving is None else recipe.halving
    return Training(
        model=recipe.model,
        pooling="scenario",
        epochs=epochs,
        seed=recipe.seed,
        huber=huber,
        cosine=True,
        linear_path=True,
        raw_units=False,
        halving=halving,
        quota=quota,
    )


def context_width(problem: TwoStageProblem) -> int:
    """Enough to pass each random value on, within reason."""
    return min(96, max(16, len(problem.scenario_names)))
