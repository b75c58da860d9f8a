"""Samples and their labels."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.learning.examples import Examples
from neur2sp_jax.recourse.outcomes import Outcomes, join
from neur2sp_jax.solvers import Status

COUNTS = ("landmark_solves", "search_solves")


@dataclass(frozen=True, eq=False)
class Samples:
    """Decisions, each with its own scenarios, waiting for labels.

    Attributes:
        decisions: `(N, n)`.
        scenarios: `(R, d)`, all sets end to end.
        sizes: `(N,)`, the number of scenarios of each decision.
        validation: `(N,)`, which samples are held out.
        landmarks: `(L, n)`, the optima that the decisions were drawn around.
        landmark_solves: What finding them is charged: the scenarios that they were found for.
        search_solves: The recourse LPs that searches for them solved.
    """

    decisions: Array
    scenarios: Array
    sizes: Array
    validation: Array
    landmarks: Array
    landmark_solves: int = 0
    search_solves: int = 0

    def __len__(self) -> int:
        return len(self.decisions)

    @property
    def offsets(self) -> Array:
        """Sample `i` owns `scenarios[offsets[i]:offsets[i + 1]]`."""
        return np.append(0, np.cumsum(self.sizes))

    @property
    def owners(self) -> Array:
        """`(R,)`, the sample that each scenario belongs to."""
        return np.repeat(np.arange(len(self)), self.sizes)

    def keeping(self, scenarios: Array) -> "Samples":
        """Only the scenarios in this mask, and the samples that still have one."""
        sizes = np.bincount(self.owners[scenarios], minlength=len(self))
        return replace(
            self,
            decisions=self.decisions[sizes > 0],
            scenarios=self.scenarios[scenarios],
            sizes=sizes[sizes > 0],
            validation=self.validation[sizes > 0],
        )


@dataclass(frozen=True, eq=False)
class Dataset:
    """Samples with the value, bound and status of every one of their scenarios."""

    samples: Samples
    outcomes: Outcomes

    @property
    def labels(self) -> Array:
        """Each sample's mean recourse cost."""
        return np.add.reduceat(self.outcomes.values, self.samples.offsets[:-1]) / self.samples.sizes

    @property
    def infeasible(self) -> Array:
        """Which pairs have no recourse."""
        return self.outcomes.status == Status.INFEASIBLE

    @property
    def unsolved(self) -> Array:
        """Which pairs no solver could answer."""
        return self.outcomes.failed & ~self.infeasible

    @cached_property
    def usable(self) -> "Dataset":
        """What a regression can use: each sample with only its scenarios that have a value."""
        samples, outcomes = self.samples, self.outcomes
        if outcomes.failed.any():
            samples, outcomes = samples.keeping(~outcomes.failed), outcomes.take(~outcomes.failed)
        held_out = samples.validation
        if held_out.all() or not held_out.any():  # Few samples are left.
            samples = replace(samples, validation=np.arange(len(samples)) == 0)
        return Dataset(samples, outcomes)

    @property
    def recourse_solves(self) -> int:
        """The recourse problems behind the data, counting equal ones each time."""
        return len(self.outcomes) + self.samples.landmark_solves

    def examples(self, cap: float | None = None) -> Examples:
        """What training sees. A `cap` cuts the labels off, as the paper's authors do for SSLP."""
        labels = self.labels if cap is None else np.minimum(self.labels, cap)
        samples, outcomes = self.samples, self.outcomes
        inputs = (samples.decisions, samples.scenarios, samples.offsets)
        subgradients = (outcomes.decision_slopes, outcomes.scenario_slopes)
        censored = np.zeros(len(labels), bool)
        return Examples(*inputs, labels, censored, samples.validation, *subgradients)


def combine(datasets: Sequence[Dataset]) -> Dataset:
    """Several datasets as one."""
    arrays: dict = {
        field.name: np.concatenate([getattr(part.samples, field.name) for part in datasets])
        for field in fields(Samples)
        if field.name not in COUNTS
    }
    counts: dict = {name: sum(getattr(part.samples, name) for part in datasets) for name in COUNTS}
    return Dataset(Samples(**arrays, **counts), join([d.outcomes for d in datasets]))
