"""What every step of a fit shares: the problem, the settings, the workers and the clock."""

import contextlib
import functools
import re
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline, Stopwatch
from neur2sp_jax._base.errors import InputError, Neur2SPError, TrainingError
from neur2sp_jax._base.progress import activity
from neur2sp_jax._base.storage import PathLike
from neur2sp_jax.fitting import provenance
from neur2sp_jax.fitting.labels.dataset import Dataset
from neur2sp_jax.fitting.recipes import Recipe
from neur2sp_jax.fitting.schedule import Schedule, TimeLog
from neur2sp_jax.fitting.trained import Labels, Trained
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.learning.config import Config
from neur2sp_jax.learning.examples import Examples
from neur2sp_jax.learning.sweep import leaderboard
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.recourse.explaining import explaining
from neur2sp_jax.recourse.workers import Workers, WorkerSpec, open_workers
from neur2sp_jax.solvers import SolverOptions

if TYPE_CHECKING:
    from neur2sp_jax.learning.sweep.run import SweepResult

DATA_SETTINGS = ("samples", "seed", "rounds", "label_gap", "label_work")
"""The recipe's fields that a user can set and that the first labels depend on."""

ANCHOR_SHARE = 0.2
"""The most of a round's budget that finding anchors is charged."""

_EXHAUSTED = "RESOURCE_EXHAUSTED|[Oo]ut of memory|bad_alloc"
_TITLES = {
    "sample": "Drawing samples",
    "label": "Labelling",
    "train": "Training",
    "duals": "Collecting duals",
    "calibrate": "Calibrating",
}


@dataclass(frozen=True, eq=False)
class Drawing:
    """What one round may spend on drawing: `count` samples by the `deadline`, kept in `folder`."""

    recipe: Recipe
    count: int
    rng: np.random.Generator
    deadline: Deadline
    folder: Path

    def sizes(self, count: int) -> Array:
        """How many scenarios each of `count` samples has."""
        return self.rng.integers(1, self.recipe.max_set_size + 1, count)

    def held_out(self, count: int) -> Array:
        """Which of `count` samples are for validation."""
        return self.rng.permutation(count) < max(1, round(self.recipe.validation_share * count))


@dataclass(frozen=True, eq=False)
class Sweep:
    """`configs` to train in `folder` by the `deadline`, for `effort` times the usual epochs.

    Any `changes` replace fields of the recipe's `Training`.
    """

    configs: Mapping[int, Config]
    folder: Path
    deadline: Deadline
    effort: float = 1.0
    changes: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Job:
    """One fit. Its recipe has a number of searches, which is `searches_given` or was chosen.

    Attributes:
        inherited: The labels of earlier fits, which join the first round.
        recent: So many of the history's last days are new, and get half of the attention.
    """

    problem: TwoStageProblem
    recipe: Recipe
    workdir: Workdir
    evaluator: Evaluator
    schedule: Schedule
    memory_gb: float | None = None
    searches_given: bool = False
    inherited: tuple[Dataset, ...] = ()
    recent: int = 0
    watch: Stopwatch = field(default_factory=Stopwatch)
    ledger: TimeLog = field(default_factory=TimeLog)

    def rng(self, stream: int) -> np.random.Generator:
        """The generator of one round."""
        return np.random.default_rng([0xDA7A, self.recipe.seed, stream])

    @property
    def first_round_size(self) -> int:
        """The part of the budget that is spent before any network exists."""
        return max(8, round(self.schedule.first * self.recipe.samples))

    @property
    def data(self) -> Path:
        """The folder of the first round's labels."""
        return self.workdir.data(self.recipe)

    @property
    def head(self) -> Path:
        """The folder of everything that depends on the head."""
        return self.workdir.head(self.recipe)

    @functools.cached_property
    def identity(self) -> dict[str, Any]:
        """The fingerprints of the problem."""
        return provenance.identity(self.problem)

    @property
    def data_settings(self) -> dict[str, Any]:
        """What the first labels depend on. Labels from either solver are equally good."""
        names = (*DATA_SETTINGS, "max_set_size", "validation_share", "searches")
        own = {name: getattr(self.recipe, name) for name in names}
        return self.identity | own | ({"searches_given": True} if self.searches_given else {})

    @contextlib.contextmanager
    def stage(self, name: str, folder: Path) -> Iterator[None]:
        """Show and time a step whose work is kept in `folder`."""
        with self.watch(name), self.ledger(name, folder), activity(_TITLES[name]):
            yield

    def remember(self, settings: Mapping[str, Any] | None = None) -> None:
        """Tie the work directory to the job's `settings`, or to some, and note the problem."""
        settings = settings or self.data_settings
        if self.workdir.refit:
            provenance.pin(self.data, "data", self.recipe, settings)
        else:
            provenance.claim(self.workdir, self.recipe, self.problem, self.identity, settings)

    def note_time_ran_out(self, folder: Path) -> None:
        """The time limit becomes a setting only once it has cut short the work in `folder`."""
        provenance.pin_limit(folder if folder == self.data else self.head, self.recipe)

    def sweep(self, examples: Examples, sweep: Sweep) -> "SweepResult":
        """Run or resume a sweep. This is where JAX is first imported."""
        with self.stage("train", sweep.folder), _within_memory(self.problem):
            from neur2sp_jax.learning.sweep.run import run_sweep

            training = self.recipe.training(self.problem, len(examples), sweep.effort)
            training = replace(training, **sweep.changes)
            kept = self.evaluator.folder and sweep.folder  # Temporary work needs no checkpoints.
            limits: dict[str, Any] = {"memory_gb": self.memory_gb, "deadline": sweep.deadline}
            result = run_sweep(examples, sweep.configs, training, kept, **limits)
        if result.hurried:
            self.note_time_ran_out(sweep.folder)
        return result

    def train(self, labels: Labels, sweep: Sweep, count: int = 1) -> list[Trained]:
        """Run a sweep, and return its best `count` networks, the best first."""
        result = self.sweep(labels.examples, sweep)
        leaderboard.choose(result.entries)  # Raises if all diverged.
        entries = [e for e in result.entries if e.status != "diverged" and e.curve][:count]
        return [labels.trained(sweep.folder, entry, result.network(entry)) for entry in entries]


@contextlib.contextmanager
def _within_memory(problem: TwoStageProblem) -> Iterator[None]:
    """Give a failed allocation, by numpy, a solver or XLA, a remedy."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, Neur2SPError) or not (
            isinstance(error, MemoryError) or re.search(_EXHAUSTED, str(error))
        ):
            raise
        raise TrainingError(
            f"The fit of {problem.name} ran out of memory. Finished work is kept in its `workdir`, "
            "if it has one. Run it again with a lower `memory_gb` or fewer `workers`, or with "
            "fewer `samples` in a new `workdir`."
        ) from None


@contextlib.contextmanager
def open_job(
    problem: TwoStageProblem,
    recipe: Recipe,
    workdir: PathLike | None,
    solver: str = "auto",
    workers: WorkerSpec = None,
    memory_gb: float | None = None,
) -> Iterator[Job]:
    """A job with its workers. Without a `workdir` its files are temporary."""
    if not isinstance(problem, TwoStageProblem):
        raise InputError("Pass a TwoStageProblem. load_problem(name) finds one by name or file.")
    options = SolverOptions(solver, recipe.label_gap, recipe.label_work)
    with explaining(problem), _within_memory(problem), contextlib.ExitStack() as stack:
        kept = None if workdir is None else Path(workdir)
        root = kept or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="neur2sp-")))
        opened = stack.enter_context(open_workers(workers))
        logged = Workers(opened.count, opened.client, root / "calls")
        evaluator = Evaluator(problem, options, logged, kept)
        given = recipe.searches is not None
        recipe = recipe if given else provenance.settled(Workdir(root), recipe, problem)
        if problem.recourse.has_matrices:  # Only the fit of a function chooses its head.
            recipe = replace(recipe, either_head=False)
        schedule = recipe.schedule(problem, memory_gb)
        yield Job(problem, recipe, Workdir(root), evaluator, schedule, memory_gb, given)
