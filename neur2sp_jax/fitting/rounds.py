"""Refinement rounds: train on the labels so far, then label where the networks lead."""

import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from neur2sp_jax._base.clock import Deadline
from neur2sp_jax._base.storage import read_json, write_json
from neur2sp_jax.fitting.drawing import Drawing
from neur2sp_jax.fitting.labels.dataset import Samples, combine
from neur2sp_jax.fitting.trained import Labels
from neur2sp_jax.fitting.training import Sweep
from neur2sp_jax.learning.config import Config

if TYPE_CHECKING:
    from neur2sp_jax.fitting.job import Job

FORMAT_VERSION = 1
_EFFORT = 0.4  # Of the final sweep's epochs.
_TRAINED_BY = 0.4  # The share of a round's time within which its networks are trained.

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Round:
    """Round `number`, from 1."""

    job: "Job"
    number: int

    @property
    def folder(self) -> Path:
        """Where it keeps its sweeps and its data."""
        return self.job.head / f"round-{self.number}"

    @property
    def trained_by(self) -> Deadline:
        """When its training must end."""
        return self.job.schedule.during(self.number, _TRAINED_BY)

    def sweep(self, configs: Mapping[int, Config]) -> Sweep:
        """Its short sweep."""
        return Sweep(configs, self.folder / "sweep", self.trained_by, _EFFORT)

    def label(self, labels: Labels, draw: Callable[[Drawing], Samples]) -> Labels:
        """`labels` and those of the samples that `draw` gives."""
        job, folder = self.job, self.folder / "data"
        labelled = job.label(self.number, folder, job.planned(self.number, folder, draw))
        if labelled is None:
            return labels
        cuts = job.cuts(labelled, labels.cuts, job.schedule.during(self.number, 1.1))
        dataset = combine([labels.dataset, labelled])
        _log.info("Round %d: %s labels so far.", self.number, f"{len(dataset.samples):,}")
        return Labels(dataset, job.first_examples(dataset), cuts)


def remaining(job: "Job", least_seconds: float = 0.0) -> Iterator[Round]:
    """The rounds for which there is time. Once the limit has ended them, they stay ended.

    None begins unless `least_seconds` of the limit are left for the first.
    """
    ended = job.head / "rounds.json"
    for number in range(1, job.schedule.rounds + 1):
        turn = Round(job, number)
        late = turn.trained_by.passed or (number == 1 and job.schedule.at(1).left < least_seconds)
        if ended.exists():
            if number > read_json(ended, "rounds", FORMAT_VERSION)["rounds"]:
                return
        elif late and not turn.folder.exists():
            _log.warning(
                "The time limit leaves room for %d of %d rounds.", number - 1, job.schedule.rounds
            )
            job.note_time_ran_out(turn.folder)
            write_json(ended, "rounds", FORMAT_VERSION, {"rounds": number - 1})
            return
        yield turn
