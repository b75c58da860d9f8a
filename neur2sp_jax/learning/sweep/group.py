"""Trains one group of configurations on the devices."""

import functools
import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import itemgetter

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from neur2sp_jax.learning.config import Config, Training, Widths
from neur2sp_jax.learning.examples import Examples
from neur2sp_jax.learning.model import packing, sparsity, units
from neur2sp_jax.learning.sweep import members, runtime
from neur2sp_jax.learning.sweep.epoch import (
    EpochSchedule,
    State,
    StaticConfig,
    train_group_autotuned,
    train_group_epoch,
)
from neur2sp_jax.learning.sweep.leaderboard import Entry
from neur2sp_jax.learning.sweep.planner import Group, Workload

_COMPILING: dict[tuple[StaticConfig, int], threading.Lock] = {}


@dataclass(frozen=True, eq=False)
class Task:
    """The data and settings of a sweep, with what follows from them."""

    examples: Examples
    training: Training

    @functools.cached_property
    def scaling(self) -> packing.Standardisation:
        """How the data are standardised."""
        return packing.fit_scaling(self.examples, robust=bool(self.training.quota))

    @functools.cached_property
    def packed(self) -> packing.Packed:
        """The standardised data."""
        examples, floor = self.examples, self.training.floor
        if floor is not None:
            examples = replace(examples, censored=examples.censored | (examples.labels >= floor))
        return packing.pack(examples, self.scaling)

    @property
    def inputs(self) -> members.Inputs:
        """The sizes of a decision and of a scenario."""
        return len(self.scaling.decision.columns), self.examples.scenarios.shape[1]

    def initial_state(self, config: Config, room: Widths) -> State:
        """A fresh state, drawn at the widths `room` and cut, so that a sweep compiles this once."""
        training, shapes = self.training, self.shapes(config)
        key, network = config.key(training.seed), members.make_network(room, config.depth, training)
        drawn = members.initial_params(network, self.inputs, np.uint32(key), config.widths)
        params = members.resized(jax.device_get(drawn), shapes.params)
        if training.quota:
            rows = np.flatnonzero(~self.examples.validation & ~self.examples.censored)
            params = sparsity.from_subgradients(params, self.packed, rows, training.quota, key)
        moments = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes.optimizer)
        state = State(params, moments, np.uint32(key), params, np.float32(np.inf))
        factor = units.head_scale(training, self.scaling.label_deviation)
        return members.with_scaled_head(state, factor)

    def shapes(self, config: Config) -> State:
        """The shapes of a member's state, at its own widths."""
        network = members.make_network(config.widths, config.depth, self.training)
        return members.blank_state(network, self.inputs)

    def workload(self, memory_gb: float | None) -> Workload:
        """What the planner needs to know."""
        examples = self.examples
        shares = float(examples.validation.mean()), len(examples.scenarios) / len(examples)
        work = runtime.workload(len(examples), *shares, self.inputs, memory_gb)
        return replace(work, stacked=self.training.stacked)


class GroupRun:
    """The stacked states of some of a group's members, sharded over the local devices."""

    def __init__(
        self,
        task: Task,
        group: Group,
        entries: Sequence[Entry],
        states: Sequence[State],
        epoch: int,
    ) -> None:
        self.entries, self.epoch, self._task = list(entries), epoch, task
        training, configs = task.training, [entry.config for entry in entries]
        network = members.make_network(group.widths, group.depth, training)
        reused = group.accelerated or not group.stacked  # Later members may have dropout.
        dropout = reused or any(config.dropout > 0 for config in configs)
        compiled = network.clone(tall=not group.stacked, scatter=not group.accelerated)
        device = group.accelerated, "highest" if training.full_precision else "default"
        self._program = StaticConfig(compiled, dropout, training.huber, training.quota, *device)
        self._compiling = _COMPILING.setdefault((self._program, group.batch_size), threading.Lock())
        slots = len(entries) + group.idle
        mesh = Mesh(np.array(jax.local_devices()[:slots]), ("members",))
        split, copied = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in (["members"], []))
        filled = [*range(len(entries)), *[0] * (group.idle + -slots % mesh.size)]  # Equal shards.
        shapes = members.blank_state(network, task.inputs)
        padded = [members.resized(states[index], shapes) for index in filled]
        deviation = task.scaling.label_deviation
        hypers = [members.make_hyper(configs[index], training, deviation) for index in filled]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *zip(padded, hypers, strict=True))
        self._states, self._hypers = jax.device_put(stacked, split)
        self._train = packing.make_batches(task.examples, group.batch_size, validation=False)
        held_out = packing.make_batches(task.examples, group.batch_size, validation=True)
        self._shared = jax.device_put((task.packed, self._train, held_out), copied)

    def advance(self, validate: bool, last: int | None = None, epochs: int = 1) -> None:
        """Train one more epoch, or so many `epochs` in an accelerated group.

        `last` is the epoch at which a cosine schedule ends, if that is sooner than planned. Only a
        validation fetches anything from the devices.
        """
        training, (data, train, checked) = self._task.training, self._shared
        span = np.int32(self.epoch), np.int32(self.epoch + epochs), np.uint32(training.seed)
        decay = np.float32((last or training.epochs) if training.cosine else np.inf)
        if not self._program.accelerated:
            train = packing.shuffled(self._train, training.seed, self.epoch)
        inputs = self._hypers, data, train, checked, EpochSchedule(*span, decay, np.bool_(validate))
        compiled = train_group_epoch if training.deterministic else train_group_autotuned
        with self._compiling:  # Or two threads would both compile. Training goes on after the call.
            self._states, sums = compiled(self._program, self._states, *inputs)
        self.epoch += epochs
        jax.block_until_ready(sums)
        running = [place for place, entry in enumerate(self.entries) if entry.status == "running"]
        for place in running:
            self.entries[place] = replace(self.entries[place], epochs=self.epoch)
        if validate:
            counts = np.bincount(self._task.examples.validation)
            errors = np.array(jax.device_get(sums)).T * self._task.scaling.label_deviation / counts
            for place in running:
                self.entries[place] = self.entries[place].validated(*errors[place].tolist())

    def states(self) -> list[State]:
        """Each member's state on the host, at its own widths."""
        host = jax.device_get(self._states)
        return [
            members.resized(jax.tree.map(itemgetter(place), host), self._task.shapes(entry.config))
            for place, entry in enumerate(self.entries)
        ]
