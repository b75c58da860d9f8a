"""Labels samples in shards, which survive a kill and do not depend on who solved them."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from neur2sp_jax._base.arrays import digest
from neur2sp_jax._base.clock import NEVER, Deadline
from neur2sp_jax._base.progress import progress_bar
from neur2sp_jax._base.storage import locked, read_json, read_npz, write_json, write_npz
from neur2sp_jax.fitting.labels.dataset import COUNTS, Dataset, Samples
from neur2sp_jax.fitting.workdir import readable
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.recourse.failures import require_labels
from neur2sp_jax.recourse.oracle import solve_batch
from neur2sp_jax.recourse.outcomes import Batch, Outcomes, join

FORMAT_VERSION, _CUT_VERSION = 2, 1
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
        arrays = {name: np.asarray(value) for name, value in vars(samples).items()}
        write_npz(path, "samples", FORMAT_VERSION, {}, arrays)
        return samples


def read_samples(path: Path) -> Samples:
    """The stored samples of one round."""
    arrays: dict = read_npz(path, "samples", FORMAT_VERSION)[1]
    with readable(path, "Remove its folder to label again."):
        arrays.update({name: int(arrays.get(name, 0)) for name in COUNTS})
        return Samples(**arrays)


def label(
    evaluator: Evaluator,
    samples: Samples,
    folder: Path,
    share: Share | None = None,
    deadline: Deadline = NEVER,
    first_deadline: Deadline = NEVER,
    relaxed: bool = False,
) -> Dataset | None:
    """Solve the shards that `folder` lacks. Returns `None` while other tasks' shards are missing.

    At `deadline` the dataset ends with the shards so far and stays that way. It is `None` if even
    the first shard misses its own deadline. With `relaxed`, integer recourse gets the
    subgradients of its LP relaxation.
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
            # A late solver's answer may be poorer, but a function's is the same at any time.
            spoilt = recourse.has_matrices or outcomes.limited.any()
            if spoilt and batches[index].deadline.passed:
                continue
            require_labels(problem, batches[index], outcomes, evaluator.folder, evaluator.failures)
            if relaxed and single and not recourse.has_duals:
                outcomes = _with_relaxed_subgradients(batches[index], outcomes)
            header = {"solvers": sorted(outcomes.solvers), "solver_calls": outcomes.solver_calls}
            header["samples"] = digests[index]
            write_npz(paths[index], "labels", FORMAT_VERSION, header, outcomes.arrays())
            advance(1)
    stored = list(itertools.takewhile(Path.exists, paths))
    if len(stored) < len(paths):
        if share is not None:
            return None
        write_json(cut, "cut", _CUT_VERSION, {"shards": len(stored)})
    if not stored:
        return None
    outcomes = join([_read_shard(*pair) for pair in zip(stored, digests, strict=False)])
    return Dataset(samples.keeping(samples.owners < ends[len(stored)]), outcomes)


def _read_shard(path: Path, samples: str) -> Outcomes:
    """A shard's outcomes, which are tied to the digest of the `samples` that they belong to."""
    header, arrays = read_npz(path, "labels", FORMAT_VERSION)
    with readable(path, "Remove it to label it again."):
        if header["samples"] != samples:
            raise ValueError("it labels other samples")
        fields: dict = arrays | {"solver_calls": header["solver_calls"]}
        return Outcomes(**fields, solvers=frozenset(header["solvers"]))


def _with_relaxed_subgradients(batch: Batch, outcomes: Outcomes) -> Outcomes:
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
