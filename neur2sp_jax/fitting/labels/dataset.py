"""Samples, their labels, and their files."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import read_npz, write_npz
from neur2sp_jax.learning.examples import Examples
from neur2sp_jax.recourse.outcomes import Outcomes, join
from neur2sp_jax.solvers import Status

FORMAT_VERSION = 2
_COUNTS = ("landmark_solves", "search_solves")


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

    def examples(self, labels: Array, censored: Array) -> Examples:
        """What training sees, with these labels in place of the raw ones."""
        samples, outcomes = self.samples, self.outcomes
        inputs = (samples.decisions, samples.scenarios, samples.offsets)
        slopes = (outcomes.decision_slopes, outcomes.scenario_slopes)
        return Examples(*inputs, labels, censored, samples.validation, *slopes)


def combine(datasets: Sequence[Dataset]) -> Dataset:
    """Several datasets as one."""
    arrays: dict = {
        field.name: np.concatenate([getattr(part.samples, field.name) for part in datasets])
        for field in fields(Samples)
        if field.name not in _COUNTS
    }
    counts: dict = {name: sum(getattr(part.samples, name) for part in datasets) for name in _COUNTS}
    return Dataset(Samples(**arrays, **counts), join([d.outcomes for d in datasets]))


def write_samples(path: Path, samples: Samples) -> None:
    """Store the samples of one round."""
    arrays = {field.name: np.asarray(getattr(samples, field.name)) for field in fields(Samples)}
    write_npz(path, "samples", FORMAT_VERSION, {}, arrays)


def read_samples(path: Path) -> Samples:
    """Read what `write_samples` wrote."""
    arrays: dict = read_npz(path, "samples", FORMAT_VERSION)[1]
    try:
        counts: dict = {name: int(arrays.get(name, 0)) for name in _COUNTS}
        return Samples(**arrays | counts)
    except (KeyError, TypeError) as error:
        raise InputError(
            f"{path} is damaged ({error}). Remove its folder to label again."
        ) from None


def write_shard(path: Path, outcomes: Outcomes, samples_digest: str) -> None:
    """Store a shard's outcomes, tied to the decisions and scenarios that they belong to."""
    header = {"solvers": sorted(outcomes.solvers), "solver_calls": outcomes.solver_calls}
    write_npz(
        path, "labels", FORMAT_VERSION, header | {"samples": samples_digest}, outcomes.arrays()
    )


def read_shard(path: Path, samples_digest: str) -> Outcomes:
    """Read what `write_shard` wrote for the same samples."""
    header, arrays = read_npz(path, "labels", FORMAT_VERSION)
    try:
        if header["samples"] != samples_digest:
            raise KeyError("it labels other samples")
        fields_: dict = arrays | {"solver_calls": header["solver_calls"]}
        return Outcomes(**fields_, solvers=frozenset(header["solvers"]))
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} does not fit ({error}). Remove it to label it again.") from None
