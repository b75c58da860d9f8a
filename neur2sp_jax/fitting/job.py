"""One fit's problem, settings and resources, and its first stage: drawing and labelling samples."""

import contextlib
import functools
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from neur2sp_jax._base.clock import Deadline, OutOfTime, Stopwatch
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.progress import activity
from neur2sp_jax._base.storage import PathLike
from neur2sp_jax.exact.extensive.form import require_first_stage
from neur2sp_jax.fitting import provenance
from neur2sp_jax.fitting.drawing import Drawing
from neur2sp_jax.fitting.labels.dataset import Dataset, Samples
from neur2sp_jax.fitting.labels.labelling import Share, label, planned
from neur2sp_jax.fitting.recipes import Recipe
from neur2sp_jax.fitting.sampling import infeasibility
from neur2sp_jax.fitting.schedule import Schedule, TimeLog
from neur2sp_jax.fitting.strategies import Strategy, strategy_for
from neur2sp_jax.fitting.trained import Labels
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.learning.examples import Examples
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.problem.feasibility_cuts import FeasibilityCuts
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.recourse.explaining import explaining
from neur2sp_jax.recourse.workers import WorkerSpec, open_workers
from neur2sp_jax.solvers import SolverOptions

DATA_SETTINGS = ("samples", "seed", "rounds", "label_gap", "label_work")
"""The recipe's fields that a user can set and that the first labels depend on."""

_SAMPLE_STREAM = 0xDA7A
_DRAWN_BY = 0.7  # The share of a round's time within which its samples are drawn.
_TITLES = {
    "sample": "Drawing samples",
    "train": "Training",
    "duals": "Collecting duals",
    "calibrate": "Calibrating",
}
_FEWEST_LABELS = 4
_CHECKED_SCENARIOS = 100


@dataclass(frozen=True, eq=False)
class Job:
    """What every stage of a fit shares."""

    problem: TwoStageProblem
    recipe: Recipe
    workdir: Workdir
    evaluator: Evaluator
    schedule: Schedule
    memory_gb: float | None = None
    watch: Stopwatch = field(default_factory=Stopwatch)
    ledger: TimeLog = field(default_factory=TimeLog)

    def rng(self, stream: int) -> np.random.Generator:
        """The generator of one round."""
        return np.random.default_rng([_SAMPLE_STREAM, self.recipe.seed, stream])

    @property
    def first_round_size(self) -> int:
        """The part of the budget that is spent before any network exists."""
        return max(8, round(self.schedule.first * self.recipe.samples))

    @property
    def head(self) -> Path:
        """The folder of everything that depends on the head."""
        return self.workdir.head(self.recipe)

    @property
    def strategy(self) -> Strategy:
        """The way of fitting."""
        return strategy_for(self.recipe, self.problem)

    @functools.cached_property
    def data_settings(self) -> dict[str, Any]:
        """What the first labels depend on. Labels from either solver are equally good."""
        names = (*DATA_SETTINGS, "max_set_size", "validation_share", "searches")
        own = {name: getattr(self.recipe, name) for name in names}
        return provenance.identity(self.problem)._asdict() | own

    @contextlib.contextmanager
    def stage(self, name: str, folder: Path) -> Iterator[None]:
        """Show and time a stage whose work is kept in `folder`."""
        with self.watch(name), self.ledger(name, folder), activity(_TITLES.get(name, "Labelling")):
            yield

    def remember(self) -> None:
        """Tie the work directory to these settings, and note the problem for later commands."""
        provenance.claim(self.workdir, self.recipe, self.problem, self.data_settings)

    def note_time_ran_out(self, folder: Path) -> None:
        """The time limit becomes a setting only once it has cut short the work in `folder`."""
        data = self.workdir.data(self.recipe)
        provenance.pin_limit(data if folder == data else self.head, self.recipe)

    def planned(self, number: int, folder: Path, draw: Callable[[Drawing], Samples]) -> Samples:
        """The samples of round `number`, drawn unless `folder` has them."""
        schedule = self.schedule
        count = int(schedule.later * self.recipe.samples) if number else self.first_round_size

        def by(deadline: Deadline) -> Samples:
            samples = draw(Drawing(self.evaluator, self.recipe, count, self.rng(number), deadline))
            if deadline.passed:
                self.note_time_ran_out(folder)
            return samples

        def drawn() -> Samples:
            deadline = schedule.during(number, _DRAWN_BY)
            if number:
                return by(deadline)
            try:
                return by(schedule.essential(deadline))
            except OutOfTime:  # Without a first anchor, the later stages have no use for theirs.
                return by(schedule.at(_DRAWN_BY))

        with self.stage("sample", folder):
            return planned(folder, drawn)

    def label(
        self, number: int, folder: Path, samples: Samples, share: Share | None = None
    ) -> Dataset | None:
        """Label round `number`. The first round's first shard may take most of the time limit."""
        deadline = self.schedule.during(number, 1)
        first = deadline if number else self.schedule.essential(self.schedule.at(0.9))
        slopes = self.strategy.relaxed_slopes
        with self.stage("label", folder):
            dataset = label(self.evaluator, samples, folder, share, deadline, first, slopes)
        if share is None and (dataset is None or len(dataset.samples) < len(samples)):
            self.note_time_ran_out(folder)
        return dataset

    def generate(self, share: Share | None = None) -> Dataset | None:
        """Label the first round, or one task's share of it."""
        self.remember()
        folder = self.workdir.data(self.recipe)

        def draw(drawing: Drawing) -> Samples:
            require_first_stage(self.problem, self.evaluator.options)
            return self.strategy.first_round(drawing, folder)

        with contextlib.suppress(OutOfTime):
            samples = self.planned(0, folder, draw)
            dataset = self.label(0, folder, samples, share)
            if dataset or share:
                return dataset
        provenance.forget_limit(folder)
        raise InputError(
            f"time_limit is {self.recipe.time_limit} s, too little to label the first samples of "
            f"{self.problem.name}. Raise it; finished searches are kept."
        )

    def first_dataset(self) -> Dataset:
        """The whole first round, labelling whatever is missing."""
        dataset = self.generate()
        assert dataset is not None  # Only a share of the work can leave it unfinished.
        return dataset

    def cuts(
        self, dataset: Dataset, known: FeasibilityCuts | None, deadline: Deadline
    ) -> FeasibilityCuts | None:
        """The feasibility cuts after one more round. Raises if they leave no decision."""
        problem, deadline = self.problem, self.schedule.essential(deadline)
        cuts = infeasibility.learned(self.evaluator, known, dataset, deadline)
        if cuts is not None:
            drawn = problem.own_scenarios() or problem.sample(self.rng(1002), _CHECKED_SCENARIOS)
            infeasibility.require_decision(problem, cuts, drawn, self.evaluator.options, deadline)
        return cuts

    def first_examples(self, dataset: Dataset) -> Examples:
        """The labels as training sees them while no network says what is hopeless."""
        usable, problem = dataset.usable, self.problem
        if len(usable.samples) < _FEWEST_LABELS:
            raise InputError(
                f"Only {len(usable.samples)} of {len(dataset.samples):,} sampled decisions have a "
                f"recourse, so {problem.name} may be infeasible. Raise --samples, try `solve "
                "--improve=SECONDS`, which needs no fit, or pass --slack_penalty=COST."
            )
        return self.strategy.examples(usable)

    def first_labels(self) -> Labels:
        """The first round, ready for training."""
        dataset = self.first_dataset()
        cuts = self.cuts(dataset, None, self.schedule.during(0, 1.1))
        return Labels(dataset, self.first_examples(dataset), cuts)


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
    with explaining(problem), contextlib.ExitStack() as stack:
        kept = None if workdir is None else Path(workdir)
        root = kept or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="neur2sp-")))
        evaluator = Evaluator(problem, options, stack.enter_context(open_workers(workers)), kept)
        recipe = provenance.settled(Workdir(root), recipe, problem)
        yield Job(problem, recipe, Workdir(root), evaluator, recipe.schedule(problem), memory_gb)
