"""Standardises examples and packs their scenario sets, so that batches have almost no padding.

Samples are sorted by set size into one stratum for each slot of the batch. Every batch takes one
sample from each stratum, so all batches have the same shape, barely larger than their contents.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.learning.examples import Examples

CHUNK = 8
_CAPACITY = 16_384  # Sets of one pad to a multiple of this, so a growing dataset compiles once.
_PADDED_VALUES = 1 << 23  # Wide samples get a smaller multiple, of about this many values.
_RESOLUTION = 1e-7  # Of a value: float32 cannot tell smaller changes apart.
_SOLVER_NOISE = 1e-13  # Of the largest value in any column.
_LEAST_SCALE = 0.25  # Of a variable's range, so that a rare change is no huge input.


@dataclass(frozen=True, eq=False)
class Scale:
    """`(value - mean) * inverse` is standardised. A constant column has `inverse` zero.

    Only the `columns` become inputs.
    """

    mean: Array
    inverse: Array
    columns: Array

    @classmethod
    def of(cls, values: Array, columns: Array | None = None, least: float = 0.0) -> "Scale":
        """The scale of each column: its deviation, or the share `least` of its range if larger."""
        mean, deviation = values.mean(axis=0), values.std(axis=0)
        varies = deviation > _RESOLUTION * abs(mean) + _SOLVER_NOISE * abs(values).max()
        deviation = np.maximum(deviation, least * np.ptp(values, axis=0))
        inverse = np.divide(1, deviation, out=np.zeros_like(mean), where=varies)
        return cls(mean, inverse, np.arange(len(mean)) if columns is None else columns)

    def __call__(self, values: Array) -> Array:
        return ((values - self.mean) * self.inverse).astype(np.float32).take(self.columns, -1)

    def subgradients(self, raw: Array, label_deviation: float) -> Array:
        """Raw subgradients in standardised units."""
        scaled = np.divide(raw, self.inverse, out=np.zeros_like(raw), where=self.inverse > 0)
        return (scaled / label_deviation).astype(np.float32).take(self.columns, -1)


@dataclass(frozen=True, eq=False)
class Standardisation:
    """How inputs and labels are standardised, from the training split alone."""

    decision: Scale
    scenario: Scale
    label_mean: float
    label_deviation: float


class Packed(NamedTuple):
    """Standardised samples. The last sample, and the last chunk, are empty."""

    decisions: Any
    labels: Any
    censored: Any
    first_chunk: Any
    chunk_count: Any
    values: Any
    weights: Any
    decision_slopes: Any
    scenario_slopes: Any


class Batches(NamedTuple):
    """`table[:steps]` lists each batch's samples. A batch's chunk `k` is chunk `within[k]` of its
    sample `owner[k]`; both are `None` for sets of one."""

    table: Any
    steps: Any
    owner: Any
    within: Any


def fit_scaling(examples: Examples, robust: bool = False) -> Standardisation:
    """Means and deviations of the training split. `robust` ones give less weight to rare values."""
    train = ~examples.validation
    if not train.any() or train.all():
        raise InputError("Training needs training and validation samples. Raise `samples`.")
    exact = train & ~examples.censored
    labels = examples.labels[exact if exact.any() else train]
    centre = np.median(labels) if robust else labels.mean()
    deviation = abs(labels - centre).mean() if robust else labels.std()
    flat = float(abs(examples.labels).max()) or _SOLVER_NOISE  # So no error of the network matters.
    return Standardisation(
        Scale.of(examples.decisions[train], examples.inputs, _LEAST_SCALE if robust else 0.0),
        Scale.of(examples.scenarios[np.repeat(train, np.diff(examples.offsets))]),
        float(centre),
        float(max(deviation, _RESOLUTION * abs(centre))) or flat,
    )


def pack(examples: Examples, scaling: Standardisation) -> Packed:
    """Lay the sets out in chunks, in float32."""
    sizes = np.diff(examples.offsets)
    single = sizes.max() == 1
    rows, counts = (1 if single else CHUNK), _chunk_counts(examples)
    first = np.cumsum(counts) - counts
    samples = _capacity(examples)
    chunks = samples if single else counts.sum() + 1
    places = np.arange(sizes.sum()) + np.repeat(first * rows - examples.offsets[:-1], sizes)
    values = np.zeros((chunks * rows, examples.scenarios.shape[1]), np.float32)
    weights = np.zeros(chunks * rows, np.float32)
    values[places], weights[places] = scaling.scenario(examples.scenarios), 1.0

    def padded(array: Array, kind: type) -> Array:
        result: Array = np.zeros((samples, *array.shape[1:]), kind)
        result[: len(array)] = array
        return result

    def subgradients(raw: Array | None, scale: Scale) -> Array | None:
        deviation = scaling.label_deviation
        return None if raw is None else padded(scale.subgradients(raw, deviation), np.float32)

    return Packed(
        padded(scaling.decision(examples.decisions), np.float32),
        padded((examples.labels - scaling.label_mean) / scaling.label_deviation, np.float32),
        padded(examples.censored, bool),
        padded(first, np.int32),
        padded(counts, np.int32),
        values.reshape(chunks, rows, -1),
        weights.reshape(chunks, rows),
        subgradients(examples.decision_slopes, scaling.decision),
        subgradients(examples.scenario_slopes, scaling.scenario),
    )


def make_batches(examples: Examples, batch_size: int, *, validation: bool) -> Batches:
    """One split's batches, in a fixed order."""
    counts, empty = _chunk_counts(examples), _capacity(examples) - 1
    members = np.flatnonzero(examples.validation == validation)
    members = members[np.argsort(counts[members], kind="stable")]
    steps = -(-len(members) // batch_size)
    single = len(examples.scenarios) == len(examples)
    table = np.full((-(-empty // batch_size) if single else steps, batch_size), empty, np.int32)
    strata = np.array_split(members, batch_size)
    for slot, stratum in enumerate(strata):
        table[: len(stratum), slot] = stratum
    if single:
        return Batches(table, np.int32(steps), None, None)
    room = np.array([counts[stratum].max(initial=0) for stratum in strata])
    owner = np.repeat(np.arange(batch_size), room)
    within = np.arange(room.sum()) - np.repeat(np.cumsum(room) - room, room)
    return Batches(table, np.int32(steps), owner.astype(np.int32), within.astype(np.int32))


def shuffled(batches: Batches, seed: int, epoch: int) -> Batches:
    """This epoch's order, which is the same for every configuration of one batch size."""
    rng = np.random.default_rng([0x5F1E, seed, epoch])
    table = batches.table.copy()
    table[: batches.steps] = rng.permuted(table[: batches.steps], axis=0)
    return batches._replace(table=table)


def _chunk_counts(examples: Examples) -> Array:
    return -(-np.diff(examples.offsets) // CHUNK)


def _capacity(examples: Examples) -> int:
    single = len(examples.scenarios) == len(examples)
    width = examples.decisions.shape[1] + examples.scenarios.shape[1]
    step = min(_CAPACITY, max(1, _PADDED_VALUES // width)) if single else 1
    return -(-len(examples) // step) * step + 1
