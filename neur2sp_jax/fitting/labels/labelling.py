"""Labels samples in shards, which survive a kill and do not depend on who solved them."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from neur2sp_jax._base.arrays import digest
from neur2sp_jax._base.clock import NEVER, Deadline
from neur2sp_jax._base.progress import progress_bar
from neur2sp_jax._base.storage import locked, read_json, write_json
from neur2sp_jax.fitting.labels.dataset import (
    Dataset,
    Samples,
    read_samples,
    read_shard,
    write_samples,
    write_shard,
)
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.recourse.failures import require_labels
from neur2sp_jax.recourse.oracle import solve_batch
from neur2sp_jax.recourse.outcomes import Batch, Outcomes, join

_CUT_VERSION = 1
_SHARDS, _SMALLEST_SHARD = 250, 50  # About this many shards, of at least this many solves.


@dataclass(frozen=True)
class Share:
    """Task `index` of `count` in a job array. It takes every `count`-th piece of work."""

    index: int = 0
    count: int = 1

    def takes(self, position: int) -> bool:
        """Whether piece number `position` is this task's."""
        return position % self.count == self.index


def planned(folder: Path, draw: Callable[[], Samples]) -> Samples:
    """The samples stored in `folder`. The first process to ask draws and stores them."""
    path = folder / "samples.npz"
    with locked(folder / "samples.lock", wait=True):
        if path.exists():
            return read_samples(path)
        samples = draw()
        write_samples(path, samples)
        return samples


def label(
    evaluator: Evaluator,
    samples: Samples,
    folder: Path,
    share: Share | None = None,
    deadline: Deadline = NEVER,
    first_deadline: Deadline = NEVER,
    relaxed_slopes: bool = False,
) -> Dataset | None:
    """Solve the shards that `folder` lacks. Returns `None` while other tasks' shards are missing.

    At `deadline` the dataset ends with the shards so far and stays that way. It is `None` if even
    the first shard misses its own deadline. With `relaxed_slopes`, integer recourse gets the
    slopes of its LP relaxation.
    """
    ends, offsets = _shard_ends(samples), samples.offsets
    cut = folder / "cut.json"
    if cut.exists():
        ends = ends[: read_json(cut, "cut", _CUT_VERSION)["shards"] + 1]
    problem = evaluator.problem
    recourse, single = problem.recourse, len(samples.scenarios) == len(samples)
    batches = [
        Batch(
            recourse,
            evaluator.options,
            np.repeat(samples.decisions[start:end], samples.sizes[start:end], axis=0),
            samples.scenarios[offsets[start] : offsets[end]],
            subgradients=single,
            deadline=deadline if start else first_deadline,
        )
        for start, end in itertools.pairwise(ends)
    ]
    paths = [folder / f"labels-{index:04d}.npz" for index in range(len(batches))]
    digests = [digest(batch.decisions, batch.scenarios) for batch in batches]
    mine = [index for index in range(len(batches)) if (share or Share()).takes(index)]
    todo = [index for index in mine if not paths[index].exists()]
    with progress_bar("Labelling", len(mine), len(mine) - len(todo), deadline) as advance:
        for position, outcomes in evaluator.workers.run([batches[index] for index in todo]):
            index = todo[position]
            if batches[index].deadline.passed:
                continue
            require_labels(problem, batches[index], outcomes, evaluator.folder, evaluator.failures)
            if relaxed_slopes and single and not recourse.continuous:
                outcomes = _with_relaxed_slopes(batches[index], outcomes)
            write_shard(paths[index], outcomes, digests[index])
            advance(1)
    whole = next((index for index, path in enumerate(paths) if not path.exists()), len(paths))
    if whole < len(paths):
        if share is not None:
            return None
        write_json(cut, "cut", _CUT_VERSION, {"shards": whole})
    if not whole:
        return None
    outcomes = join([read_shard(*pair) for pair in zip(paths[:whole], digests, strict=False)])
    return Dataset(samples.keeping(samples.owners < ends[whole]), outcomes)


def _with_relaxed_slopes(batch: Batch, outcomes: Outcomes) -> Outcomes:
    relaxed = solve_batch(replace(batch, recourse=batch.recourse.relaxed(), deadline=NEVER))
    return replace(
        outcomes, decision_slopes=relaxed.decision_slopes, scenario_slopes=relaxed.scenario_slopes
    )


def _shard_ends(samples: Samples) -> list[int]:
    """Where shards start and end. This rule is part of the stored format."""
    total = len(samples.scenarios)
    step = max(_SMALLEST_SHARD, -(-total // _SHARDS))
    ends = np.searchsorted(samples.offsets, np.arange(0, total + step, step))
    return np.unique(np.minimum(ends, len(samples))).tolist()
