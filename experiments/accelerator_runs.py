"""The measurements of `experiments.accelerator`, on INVP labels that are made by enumeration."""

import contextlib
import itertools
import json
import logging
import signal
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import loky
import numpy as np

from experiments.common import Row
from neur2sp_jax._base.arrays import Array, digest
from neur2sp_jax._base.errors import Interrupted
from neur2sp_jax.learning.config import Config, Training, Widths
from neur2sp_jax.learning.examples import Examples
from neur2sp_jax.learning.sweep.group import GroupRun, Task
from neur2sp_jax.learning.sweep.leaderboard import Entry
from neur2sp_jax.learning.sweep.planner import Group, epoch_work, plan_groups
from neur2sp_jax.learning.sweep.run import run_sweep
from neur2sp_jax.learning.sweep.space import PAPER_SPACE, draw_configs

_COSTS, _USES = np.array([-16, -19, -23, -28]), np.array([[2, 3, 4, 5], [6, 1, 3, 2]])
_CHECKED_MEMBERS, _CHECKED_SHARE, _CHECKED_EPOCHS = 8, 0.1, 4
_ALONE = 3  # Members of each batch size that are timed one by one.
_REPEATS = 3
_TORCH_SHARE = 0.25  # Of an epoch's batches.


class Size(NamedTuple):
    """The sweep's labels, configurations and epochs."""

    samples: int
    configs: int
    epochs: int

    def draw(self) -> dict[int, Config]:
        """The configurations of the recipe `paper`."""
        return dict(enumerate(draw_configs(PAPER_SPACE, self.configs, 0)))


def recourse_costs(decisions: Array, scenarios: Array) -> Array:
    """Those of invp_b_e: the best of its 16 second-stage decisions that fits what is left."""
    choices = np.array(list(itertools.product((0, 1), repeat=4)))
    fits = ((choices @ _USES.T)[None] <= (scenarios - decisions)[:, None]).all(axis=2)
    return np.where(fits, choices @ _COSTS, np.inf).min(axis=1)


def investments(samples: int) -> Examples:
    """Samples of invp_b_e by the paper's protocol, each with 1 to 100 scenarios."""
    rng = np.random.default_rng(0)
    sizes = rng.integers(1, 101, samples)
    offsets = np.append(0, np.cumsum(sizes))
    decisions, scenarios = rng.uniform(0, 5, (samples, 2)), rng.uniform(5, 15, (sizes.sum(), 2))
    costs = recourse_costs(np.repeat(decisions, sizes, axis=0), scenarios)
    labels, held_out = np.add.reduceat(costs, offsets[:-1]) / sizes, np.arange(samples) % 5 == 0
    return Examples(decisions, scenarios, offsets, labels, np.zeros(samples, bool), held_out)


def machine() -> Row:
    """What the measurements run on."""
    devices = jax.local_devices()
    name = f"{len(devices)} x {devices[0].device_kind}"
    described = {"device": name, "cores": loky.cpu_count(), "jax": jax.__version__}
    return described | {"platform": jax.default_backend()}


def short_sweep(size: Size, settings: dict[str, bool], interrupt: bool = False) -> Row:
    """The errors of one stack in its first epochs, and a digest of its last networks."""
    examples = investments(max(50, round(_CHECKED_SHARE * size.samples)))
    first = itertools.islice(size.draw().items(), _CHECKED_MEMBERS)
    configs = {index: replace(config, batch_size=32) for index, config in first}
    training = Training(epochs=_CHECKED_EPOCHS, halving=False, validate_every=1, stacked=True)
    training, advance = replace(training, **settings), GroupRun.advance

    def advance_and_stop(*arguments: object) -> None:
        advance(*arguments)
        signal.raise_signal(signal.SIGTERM)

    with tempfile.TemporaryDirectory() as folder:
        if interrupt:
            stopping = mock.patch.object(GroupRun, "advance", advance_and_stop)
            with stopping, contextlib.suppress(Interrupted):
                run_sweep(examples, configs, training, Path(folder))
        result = run_sweep(examples, configs, training, Path(folder))
    entries = sorted(result.entries, key=lambda entry: entry.index)
    layers = [layer for entry in entries for layer in result.network(entry).layers]
    return {
        "errors": json.dumps([[point[2] for point in entry.curve] for entry in entries]),
        "weights": "w" + digest(*(array for layer in layers for array in vars(layer).values())),
    }


def stacks(size: Size, settings: dict[str, bool]) -> Row:
    """An epoch of each group of the first rung."""
    task, configs = Task(investments(size.samples), Training(stacked=True, **settings)), size.draw()
    groups = plan_groups(configs, 1, task.workload(None))
    return _timed(task, configs, groups, [1.0] * len(groups))


def one_by_one(size: Size, stacked: bool) -> Row:
    """An epoch of the first few members of each batch size, each alone and at its own widths."""
    task, configs = Task(investments(size.samples), Training(stacked=stacked)), size.draw()
    work, groups, counts = task.workload(None), [], []
    for family in plan_groups(configs, 1, replace(work, stacked=True, memory_gb=np.inf)):
        for index in (timed := family.members[:_ALONE]):
            (group,) = plan_groups({index: configs[index]}, 1, work)
            groups.append(replace(group, stacked=stacked))
            counts.append(len(family.members) / len(timed))
    return _timed(task, configs, groups, counts)


def _timed(
    task: Task, configs: dict[int, Config], groups: Sequence[Group], counts: Sequence[float]
) -> Row:
    """Each group stands for so many `counts` of its kind. They compile together, as in a sweep."""
    room, work = Widths.holding(c.widths for c in configs.values()), task.workload(None)
    runs = []
    for group in groups:
        entries = [Entry(index, configs[index]) for index in group.members]
        states = [task.initial_state(entry.config, room) for entry in entries]
        runs.append(GroupRun(task, group, entries, states, 0))

    def epoch(run: GroupRun) -> float:
        started = time.perf_counter()
        run.advance(validate=False)
        return time.perf_counter() - started

    first, started = epoch(runs[0]), time.perf_counter()
    with ThreadPoolExecutor(loky.cpu_count()) as executor:
        list(executor.map(epoch, runs[1:]))
    others = time.perf_counter() - started
    seconds = [float(np.median([epoch(run) for _ in range(_REPEATS)])) for run in runs]
    each = [[*epoch_work(group, work), s] for group, s in zip(groups, seconds, strict=True)]
    return {
        "seconds": float(np.dot(counts, seconds)),
        "programs": len(groups),
        "compile_seconds": first - seconds[0],
        "others_compile_seconds": others,
        "work": json.dumps([[float(f"{value:.4g}") for value in row] for row in each]),
    }


def pytorch(size: Size) -> Row:
    """An epoch of every configuration in the plain PyTorch loop, from a part of each."""
    import torch

    from experiments.torch_baseline import epoch_seconds

    examples, device = investments(size.samples), "cuda" if torch.cuda.is_available() else "cpu"
    times = [epoch_seconds(examples, c, 2, _TORCH_SHARE, device) for c in size.draw().values()]
    return {
        "seconds": sum(times),
        "torch": f"{torch.__version__} on {device}",
        "each": json.dumps([float(f"{seconds:.3g}") for seconds in times]),
    }


class _Compilations(logging.Handler):
    """Counts the training programs in JAX's log of compilations."""

    count = 0

    def emit(self, record: logging.LogRecord) -> None:
        self.count += record.getMessage().startswith("Compiling jit(train_group")


def search(size: Size) -> Row:
    """The whole sweep with halving and checkpoints, from its labels to its leaderboard."""
    examples, training = investments(size.samples), Training(epochs=size.epochs, stacked=True)
    log, programs = logging.getLogger("jax"), _Compilations()
    log.handlers, log.propagate = [programs], False
    jax.config.update("jax_log_compiles", True)
    jax.config.update("jax_transfer_guard_device_to_host", "disallow")  # Unless by `device_get`.
    started = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        entries = run_sweep(examples, size.draw(), training, Path(folder)).entries
        seconds = time.perf_counter() - started
    peak = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    return {
        "seconds": seconds,
        "programs": programs.count,
        "peak_gb": peak and peak / 2**30,
        "winner": entries[0].name,
        "validation_mae": entries[0].validation_mae,
        "member_epochs": json.dumps([e.epochs for e in sorted(entries, key=lambda e: e.index)]),
    }
