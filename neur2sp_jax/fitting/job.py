"""One fit's problem, settings and resources, and its first stage: drawing and labelling samples."""

import contextlib
import functools
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.clock import NEVER, Deadline, Stopwatch
from neur2sp_jax.data import censoring
from neur2sp_jax.data.anchors import find_anchors
from neur2sp_jax.data.dataset import Dataset, Samples
from neur2sp_jax.data.examples import Examples
from neur2sp_jax.data.labelling import Share, label, planned
from neur2sp_jax.data.sampler import DecisionSampler
from neur2sp_jax.errors import InputError
from neur2sp_jax.exact.extensive import require_first_stage
from neur2sp_jax.fitting.recipes import Recipe
from neur2sp_jax.fitting.workdir import FORMAT_VERSION, Workdir, identity
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.recourse.workers import WorkerSpec, open_workers
from neur2sp_jax.solvers import SolverOptions
from neur2sp_jax.storage import PathLike, pin_settings

DATA_SETTINGS = ("samples", "seed", "rounds", "label_gap", "label_work")
"""The recipe's fields that a user can set and that the first labels depend on."""

EXPLORATION_SHARE, SELECTION_SHARE = 0.3, 0.1
_ANCHOR_SHARE = 0.2
_LABELLING_TIME_SHARE = 0.8
_SAMPLE_STREAM = 0xDA7A


@dataclass(frozen=True, eq=False)
class Job:
    """What every stage of a fit shares."""

    problem: TwoStageProblem
    recipe: Recipe
    workdir: Workdir
    evaluator: Evaluator
    memory_gb: float | None = None
    watch: Stopwatch = field(default_factory=Stopwatch)
    started: float = field(default_factory=time.time)

    def rng(self, stream: int) -> np.random.Generator:
        """The generator of one round."""
        return np.random.default_rng([_SAMPLE_STREAM, self.recipe.seed, stream])

    def deadline(self, share: float) -> Deadline:
        """When labelling should have used this share of its part of the time limit."""
        if self.recipe.time_limit is None or not self.recipe.rounds:
            return NEVER
        return Deadline(self.started + share * _LABELLING_TIME_SHARE * self.recipe.time_limit)

    @property
    def first_round_size(self) -> int:
        """The part of the budget that is spent before any network exists."""
        recipe = self.recipe
        return (
            max(8, round(EXPLORATION_SHARE * recipe.samples)) if recipe.rounds else recipe.samples
        )

    @functools.cached_property
    def data_settings(self) -> dict[str, Any]:
        """What the first labels depend on. Labels from either solver are equally good."""
        names = (*DATA_SETTINGS, "max_set_size", "validation_share")
        return identity(self.problem) | {name: getattr(self.recipe, name) for name in names}

    def remember(self) -> None:
        """Tie the data folder to these settings, and note the problem for later commands."""
        folder = self.workdir.data(self.recipe)
        pin_settings(folder / "settings.json", "data", FORMAT_VERSION, self.data_settings)
        if (folder / "limit.json").exists():
            self.note_time_ran_out()
        self.workdir.write("run", {"problem": self.problem.source, "recipe": self.recipe.name})

    def note_time_ran_out(self) -> None:
        """The time limit becomes a setting only once it has cut something short."""
        path = self.workdir.data(self.recipe) / "limit.json"
        pin_settings(path, "limit", FORMAT_VERSION, {"time_limit": self.recipe.time_limit})

    def label(
        self, samples: Samples, folder: Path, done: float, share: Share | None = None
    ) -> Dataset | None:
        """Label one round, which ends when the share `done` of the budget is spent."""
        with self.watch("label"):
            deadline = NEVER if share else self.deadline(done)
            dataset = label(self.evaluator, samples, folder, share, deadline)
        if dataset and len(dataset.samples) < len(samples):
            self.note_time_ran_out()
        return dataset

    def generate(self, share: Share | None = None) -> Dataset | None:
        """Label the first round, or one task's share of it."""
        self.remember()
        folder = self.workdir.data(self.recipe)
        with self.watch("sample"):
            samples = planned(folder, self._draw)
        return self.label(samples, folder, EXPLORATION_SHARE, share)

    def first_dataset(self) -> Dataset:
        """The whole first round, labelling whatever is missing."""
        dataset = self.generate()
        if dataset is None:
            raise InputError(f"Labels vanished from {self.workdir.root}. Run the command again.")
        return dataset

    def first_examples(self, dataset: Dataset) -> Examples:
        """The first round as training sees it, before any network can say what is hopeless."""
        if self.recipe.label_cap is not None:
            return censoring.cap(dataset, self.recipe.label_cap)
        totals = dataset.labels + dataset.samples.decisions @ self.problem.first_cost
        level = censoring.outlier_level(totals)
        if self.recipe.single and not len(dataset.samples.landmarks):
            level = min(level, float(np.quantile(totals, censoring.HOPELESS_QUANTILE)))
        return censoring.censor(dataset, self.problem.first_cost, level)

    def samples(
        self, decisions: Array, landmarks: Array, rng: np.random.Generator, solves: int = 0
    ) -> Samples:
        """Give each decision fresh scenarios, and hold some out."""
        count = len(decisions)
        sizes = rng.integers(1, self.recipe.max_set_size + 1, count)
        held_out = rng.permutation(count) < max(1, round(self.recipe.validation_share * count))
        scenarios = self.problem.sample(rng, int(sizes.sum())).values
        return Samples(decisions, scenarios, sizes, held_out, landmarks, solves)

    def _draw(self) -> Samples:
        problem, recipe, rng = self.problem, self.recipe, self.rng(0)
        first, options = problem.first, self.evaluator.options
        require_first_stage(problem, options)
        count = self.first_round_size
        anchors, solves = np.zeros((0, first.size)), 0
        simple = first.binary.all() or (
            not first.rows and np.isfinite(first.upper - first.lower).all()
        )
        if not simple or (
            recipe.single and (problem.recourse.continuous or not first.binary.all())
        ):
            anchors, solves = find_anchors(
                problem, max(1, int(_ANCHOR_SHARE * count)), options, rng
            )
        sampler = DecisionSampler.around(first, anchors, options)
        decisions = sampler.explore(rng, count - solves if recipe.single else count, anchors)
        return self.samples(decisions, anchors, rng, solves)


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
    with contextlib.ExitStack() as stack:
        kept = None if workdir is None else Path(workdir)
        root = kept or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="neur2sp-")))
        evaluator = Evaluator(problem, options, stack.enter_context(open_workers(workers)), kept)
        yield Job(problem, recipe, Workdir(root), evaluator, memory_gb)
