"""Recipes: frozen settings for the one pipeline."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from neur2sp_jax.embedding.network import ModelKind
from neur2sp_jax.errors import InputError
from neur2sp_jax.learning.config import Config, Training
from neur2sp_jax.learning.space import PAPER_SPACE, Space, draw_configs
from neur2sp_jax.problem import TwoStageProblem

LIMITS = {"samples": (10, 10_000_000), "configs": (1, 10_000), "epochs": (1, 1_000_000)}
_FAST_BATCH = 128
_HALVING_FROM = 9  # With fewer members, compiling a smaller group costs more than it saves.


@dataclass(frozen=True)
class Recipe:
    """How a surrogate is fitted. `RECIPES` holds `paper` and `fast`.

    Attributes:
        samples: Decisions to label, each with 1 to `max_set_size` scenarios. With sets of one this
            is the budget of recourse solves, and the surrogate pools scenarios in the model.
        rounds: Refinement rounds, each labelling near the optima of the last networks.
        label_gap, label_work: Where a recourse MIP stops when it is solved for a label.
        label_cap: Cut labels off here, as the paper's authors do for SSLP at 500.
        space: The search space. `None` is the recipe's own.
        epochs: `None` means as many as give `steps` updates, or half that for an easy problem.
        halving: Successive halving. `None` turns it on unless the sweep is small and short.
        time_limit: Seconds within which refinement plans to end.
    """

    name: str
    samples: int
    max_set_size: int
    validation_share: float
    rounds: int
    label_work: float
    configs: int
    epochs: int | None
    steps: int = 12_000
    model: ModelKind = "icnn"
    seed: int = 0
    label_gap: float = 0.01
    label_cap: float | None = None
    space: Space | None = None
    halving: bool | None = None
    time_limit: float | None = None

    def __post_init__(self) -> None:
        limits = LIMITS | {"seed": (0, 2**32 - 1), "rounds": (0, 100), "max_set_size": (1, 10_000)}
        for name, (least, most) in limits.items():
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int) and least <= value <= most):
                raise InputError(f"{name} is {value!r}; give an integer from {least} to {most:,}.")
        if self.model not in ("icnn", "relu"):
            raise InputError(f"Unknown model {self.model!r}. Choose 'icnn' or 'relu'.")
        if not 0 <= self.label_gap < 1:
            raise InputError(f"label_gap is {self.label_gap}; give a fraction, such as 0.01.")
        if self.label_work is not None and not self.label_work >= 0:
            raise InputError(f"label_work is {self.label_work}; give a number, roughly seconds.")
        if self.time_limit is not None and not self.time_limit >= 0:
            raise InputError(f"time_limit is {self.time_limit}; give a number of seconds.")
        if self.rounds and not self.single:
            raise InputError("Refinement rounds need one scenario a sample. Use the recipe 'fast'.")

    @property
    def single(self) -> bool:
        """Whether each sample has one scenario."""
        return self.max_set_size == 1

    def draw(self, problem: TwoStageProblem) -> dict[int, Config]:
        """The sweep's configurations, by number. A user's space overrides the recipe's by key."""
        own = fast_space(problem, self.model) if self.single else PAPER_SPACE
        return dict(enumerate(draw_configs({**own, **(self.space or {})}, self.configs, self.seed)))

    def training(self, problem: TwoStageProblem, samples: int, effort: float = 1.0) -> Training:
        """The sweep's settings for so many samples, with `effort` times the usual epochs."""
        steps = self.steps / (2 if _learns_many_slopes(problem) or problem.first.size <= 10 else 1)
        epochs = self.epochs or min(steps / -(-samples // _FAST_BATCH), 3000)
        automatic = not self.single or self.configs >= _HALVING_FROM
        shared = Training(
            model=self.model,
            epochs=max(1, round(effort * epochs)),
            seed=self.seed,
            halving=automatic if self.halving is None else self.halving,
        )
        if not self.single:
            return shared
        return dataclasses.replace(
            shared, pooling="scenario", huber=0.3, cosine=True, linear_path=True, raw_units=False
        )


RECIPES = {
    "paper": Recipe("paper", 5000, 100, 0.2, rounds=0, label_work=60.0, configs=100, epochs=2000),
    "fast": Recipe("fast", 8000, 1, 0.1, rounds=4, label_work=0.15, configs=4, epochs=None),
}


def make_recipe(recipe: str | Recipe, **changes: Any) -> Recipe:
    """A recipe by name, with every change that is not `None`."""
    if not isinstance(recipe, Recipe) and str(recipe).lower() not in RECIPES:
        raise InputError(f"Unknown recipe {recipe!r}. Choose 'fast' or 'paper'.")
    base = recipe if isinstance(recipe, Recipe) else RECIPES[recipe.lower()]
    return dataclasses.replace(base, **{k: v for k, v in changes.items() if v is not None})


def _learns_many_slopes(problem: TwoStageProblem) -> bool:
    """Each label then carries many numbers, which feed a wider network in fewer steps."""
    return problem.recourse.continuous and problem.first.size > 16


def fast_space(problem: TwoStageProblem, model: ModelKind) -> Space:
    """Small networks of one shape, so that the whole sweep is one compiled program.

    A ReLU head is narrow because its MIP holds a copy for every scenario.
    """
    wide = _learns_many_slopes(problem)
    return {
        "batch_size": _FAST_BATCH,
        "learning_rate": {"log_uniform": [4e-3, 2e-2]},
        "l1": {"log_uniform": [2e-6, 1e-4]},
        "l2": {"log_uniform": [1e-6, 1e-4]},
        "slope_weight": {"log_uniform": [0.5, 2.0]} if problem.recourse.continuous else 0.0,
        "hidden": 16 if model == "relu" else 128 if wide or problem.first.size > 32 else 64,
        "embed1": 32,
        "embed2": 16,
        "embed3": min(96, max(16, len(problem.scenario_names))) if wide else 16,
    }
