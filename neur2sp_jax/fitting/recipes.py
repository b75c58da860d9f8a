"""Recipes: the frozen settings of a fit, and the hyperparameters that they mean for a problem."""

import dataclasses
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from neur2sp_jax._base.clock import require_seconds
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.embedding.surrogate.network import ModelKind
from neur2sp_jax.fitting.schedule import Schedule, solve_cost
from neur2sp_jax.learning.config import EXECUTION, Config, Training
from neur2sp_jax.learning.sweep.space import PAPER_SPACE, Space, draw_configs
from neur2sp_jax.problem import Stage, TwoStageProblem

LIMITS = {"samples": (10, 10_000_000), "configs": (1, 10_000), "epochs": (1, 1_000_000)}

SAMPLED_BITS = 69
"""A first stage is large if a decision takes more bits than this. Drawn at random, the 2,400
labels of `fast`'s first round then no longer give even one for each pair of bits."""

INTEGER_SHARE = 0.5
"""Of the budget, where labels and searches solve MIPs at ten times the cost."""

_CONTINUOUS_BITS = 4  # A continuous variable counts as 16 levels.
_SAMPLES_PER_SEARCH, _FEWEST_SEARCHES = 190, 6
_FIRST_SHARE, _SPARED_SHARE = 0.3, 0.1  # Of the samples. Calibration spends what is spared.
_SMALLEST_ROUND = 10
_CALLED_ROUNDS, _CALLS_A_ROUND, _EXPLORED_SHARE = 4, 500, 0.3  # For a recourse without matrices,
_CHECKED_SHARE, _MOST_CHECKED = 0.15, 1200  # whose calibration is paid from `samples` too.
_SEARCHED_ROUNDS = 2  # Each trains a network, which takes nearly as long as its searches.
_LABEL_WORK, _STRETCH = 5.0, (0.3, 2.0)  # For each of `samples`, counted as by `solve_cost`.
_LABEL_BYTES = 160  # For each value of a label: it and its subgradient, in all their copies.
_LABEL_GB, _FEWEST_LABELS = (0.3, 1.0), 100  # The least and the most memory that labels get.
_TWO_COMPILATIONS = 15.0  # Seconds. A round of searches trains one network, and the end several.
_BATCH, _MOST_EPOCHS = 128, 3000
_HALVING_FROM = 9  # With fewer members, compiling a smaller group costs more than it saves.
_CAPPED_HUBER = 0.03  # The jump to a cap sets the deviation, and dwarfs what separates decisions.


@dataclass(frozen=True)
class Recipe:
    """How a surrogate is fitted. `RECIPES` holds `paper` and `fast`.

    Attributes:
        samples: How many decisions to label, each with 1 to `max_set_size` scenarios. Sets of one
            give a per-scenario network. In a searched fit, the default is adapted to the time that
            a label takes.
        rounds: Refinement rounds, each labelling near the optima of the last networks.
        label_gap, label_work: Where a recourse MIP stops when it is solved for a label.
        label_cap: Cut labels off here, as the paper's authors do for SSLP at 500. Under `paper`
            a prediction above a cut label is no error.
        space: The search space. `None` is the recipe's own.
        epochs: `None` means as many as give `steps` updates, or fewer for an easy problem.
        halving: Successive halving. `None` turns it on unless the sweep is small and short.
        time_limit: Seconds within which the fit ends.
        searches: How many short searches on the true recourse give the anchors, the good decisions
            that samples are drawn around. `None` runs some, except for a small first stage with
            integer recourse or `rounds=0`.
        either_head: Whether a ReLU network competes with the ICNN, where the recourse is a function
            that does not look convex. Naming a `model` turns this off.
        stacked: On a CPU, train as an accelerator does, in one stack for each batch size.
        deterministic, full_precision: On a GPU, use only kernels that give the same bits in every
            run, and multiply in float32 instead of TF32. Both cost speed.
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
    searches: int | None = None
    either_head: bool = True
    stacked: bool = False
    deterministic: bool = True
    full_precision: bool = True

    def __post_init__(self) -> None:
        limits = LIMITS | {"seed": (0, 2**32 - 1), "rounds": (0, 100), "max_set_size": (1, 10_000)}
        limits |= {"steps": (1, 10**9), "searches": (0, 100_000)}
        for name, (least, most) in limits.items():
            if (value := getattr(self, name)) is None:
                continue
            if not (isinstance(value, numbers.Integral) and least <= int(value) <= most):
                raise InputError(
                    f"`{name}` is {value!r}; give an integer from {least} to {most:,}."
                )
            object.__setattr__(self, name, int(value))
        if self.model not in ("icnn", "relu"):
            raise InputError(f"Unknown model {self.model!r}. Choose 'icnn' or 'relu'.")
        if not 0 <= self.label_gap < 1:
            raise InputError(f"`label_gap` is {self.label_gap}; give a fraction, such as 0.01.")
        if self.label_work is not None and not self.label_work >= 0:
            raise InputError(f"`label_work` is {self.label_work}; give a number, roughly seconds.")
        require_seconds(self.time_limit)
        if self.rounds and not self.single:
            raise InputError("Refinement rounds need one scenario a sample. Use the recipe 'fast'.")

    @property
    def single(self) -> bool:
        """Whether each sample has one scenario."""
        return self.max_set_size == 1

    def searches_for(self, problem: TwoStageProblem) -> int:
        """`searches`, or what suits the problem. The paper's protocol stays wherever it applies."""
        if not problem.recourse.has_matrices:
            return 0
        if self.searches is not None:
            return self.searches
        first, small = problem.first, decision_bits(problem.first) <= SAMPLED_BITS
        if self.single:  # Duals describe LP recourse better than samples do, at any size.
            small &= not (self.rounds and problem.recourse.has_duals)
        if problem.known is None and (small or (not self.single and samples_directly(first))):
            return 0
        return max(_FEWEST_SEARCHES, self.samples // _SAMPLES_PER_SEARCH)

    def sparse(self, problem: TwoStageProblem) -> bool:
        """Whether the head is a wide ICNN whose neurons each read a few variables."""
        return self.single and self.model == "icnn" and self.searches_for(problem) > 0

    def schedule(self, problem: TwoStageProblem, memory_gb: float | None = None) -> Schedule:
        """The rounds and their shares, with the time limit counted from now.

        A searched fit's default number of labels also keeps within `memory_gb`.
        """
        if not problem.recourse.has_matrices:
            return self._schedule_of_calls()
        if not self.rounds:
            return Schedule(1.0, 0.0, 0, self.time_limit)
        first, rest = _FIRST_SHARE, 1 - _FIRST_SHARE - _SPARED_SHARE
        rounds, least = self.rounds, 0.0
        if self.searches_for(problem):
            total = 1.0 if problem.recourse.continuous else INTEGER_SHARE
            if self.samples == RECIPES["fast"].samples:  # A count that a user chose stands.
                total = float(np.clip(_LABEL_WORK / solve_cost(problem.recourse), *_STRETCH))
                total = min(total, _most_labels(problem, memory_gb) / self.samples)
            first, rest = _FIRST_SHARE * total, total - _FIRST_SHARE * total
            rounds, least = min(rounds, _SEARCHED_ROUNDS), _TWO_COMPILATIONS
        enough = rest / rounds * self.samples >= _SMALLEST_ROUND
        return Schedule(first, rest / rounds, rounds if enough else 0, self.time_limit, least)

    def _schedule_of_calls(self) -> Schedule:
        if not self.single:
            raise InputError(
                f"The recipe {self.name} labels whole sets of scenarios, which would waste a "
                "function's calls. Use the recipe 'fast', with `configs` and `space` for a sweep."
            )
        labelled = 1 - min(_CHECKED_SHARE, _MOST_CHECKED / self.samples)
        rounds = min(self.rounds, _CALLED_ROUNDS, self.samples // _CALLS_A_ROUND)
        first = labelled * (_EXPLORED_SHARE if rounds else 1.0)
        return Schedule(first, (labelled - first) / max(rounds, 1), rounds, self.time_limit)

    def draw(self, problem: TwoStageProblem) -> dict[int, Config]:
        """The sweep's configurations, by number. A user's space overrides the recipe's by key."""
        space = {**(_space(self, problem) if self.single else PAPER_SPACE), **(self.space or {})}
        return dict(enumerate(draw_configs(space, self.configs, self.seed)))

    def training(self, problem: TwoStageProblem, samples: int, effort: float = 1.0) -> Training:
        """The sweep's settings for so many samples, with `effort` times the usual epochs."""
        steps, sparse = float(self.steps), self.sparse(problem)
        if called := not problem.recourse.has_matrices:  # Its output layer is fitted again.
            steps = min(steps, max(steps / 8, 2 * samples))
        elif sparse:  # It starts from the labels' subgradients, and so near its end.
            steps /= 4
        elif self.single and (_has_rich_labels(problem) or problem.first.size <= 10):
            steps /= 2
        usual = self.epochs or min(steps / -(-samples // _BATCH), _MOST_EPOCHS)
        shared = Training(self.model, epochs=max(1, round(effort * usual)), seed=self.seed)
        shared = dataclasses.replace(shared, **{name: getattr(self, name) for name in EXECUTION})
        if not self.single:
            return dataclasses.replace(
                shared,
                halving=self.halving is not False,
                cosine=self.halving is False,  # A decay would hide the plateau that ends halving.
                floor=self.label_cap,
                huber=None if self.label_cap is None else _CAPPED_HUBER,
            )
        return dataclasses.replace(
            shared,
            pooling="scenario",
            huber=1.0 if called else 0.01 if sparse else 0.3,  # Only squares aim at the mean.
            cosine=True,
            linear_path=True,
            raw_units=False,
            halving=self.configs >= _HALVING_FROM if self.halving is None else self.halving,
            quota=20 if sparse else None,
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
    if changes.get("model") or base.model != "icnn":
        changes["either_head"] = False
    return dataclasses.replace(base, **{k: v for k, v in changes.items() if v is not None})


def decision_bits(first: Stage) -> float:
    """The bits that it takes to write a decision down, roughly."""
    width = np.maximum(first.upper - first.lower, 0)
    levels = np.where(first.integer, np.floor(width) + 1, np.where(width > 0, np.inf, 1))
    return float(np.minimum(np.log2(levels), _CONTINUOUS_BITS).sum())


def samples_directly(first: Stage) -> bool:
    """Whether the paper's protocol can draw decisions without any anchor."""
    boxed = not first.rows and np.isfinite(first.upper - first.lower).all()
    return bool(first.binary.all() or boxed)


def _most_labels(problem: TwoStageProblem, memory_gb: float | None) -> float:
    room = np.clip(np.inf if memory_gb is None else memory_gb / 2, *_LABEL_GB) * 2**30
    values = problem.first.size + len(problem.scenario_names)
    return max(_FEWEST_LABELS, room / (_LABEL_BYTES * values))


def _space(recipe: Recipe, problem: TwoStageProblem) -> Space:
    """Networks of one shape for sets of one, so that the full sweep is one compiled program.

    A wide context passes each random value on, within reason. A ReLU head is narrow because its
    MIP holds a copy for every scenario.
    """
    context, rich = min(96, max(16, len(problem.scenario_names))), _has_rich_labels(problem)
    shared = {"batch_size": _BATCH, "embed1": 32, "embed2": 16}
    if recipe.sparse(problem):
        return shared | {
            "learning_rate": {"log_uniform": [6e-3, 1.5e-2]},
            "slope_weight": {"log_uniform": [0.05, 0.3]},
            "hidden": 192,
            "embed3": context,
        }
    small: dict[str, Any] = {
        "learning_rate": {"log_uniform": [4e-3, 2e-2]},
        "l1": {"log_uniform": [2e-6, 1e-4]},
        "l2": {"log_uniform": [1e-6, 1e-4]},
        "slope_weight": {"log_uniform": [0.5, 2.0]} if problem.recourse.has_duals else 0.0,
        "hidden": 16 if recipe.model == "relu" else 128 if rich or problem.first.size > 32 else 64,
        "embed3": context if rich else 16,
    }
    if not problem.recourse.has_matrices:  # Any call may give subgradients, and no MIP is solved.
        small |= {"slope_weight": 1.0, "hidden": 32 if recipe.model == "relu" else 64}
    return shared | small


def _has_rich_labels(problem: TwoStageProblem) -> bool:
    """Whether each has a long subgradient, which feeds a wider network in fewer steps."""
    return problem.recourse.has_duals and problem.first.size > 16
