"""How a fit shares out its samples and its time, and the record of the time it took."""

import contextlib
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from neur2sp_jax._base.clock import NEVER, Deadline
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import locked, read_json, write_json
from neur2sp_jax.exact.extensive.form import entries_per_scenario
from neur2sp_jax.problem import Recourse, TwoStageProblem

FORMAT_VERSION = 1
_ROUNDS_END, _ONLY_ROUND_ENDS = 0.65, 0.45  # Shares of the time limit. The last sweep follows,
_TRAINING_ENDS = 0.8  # and then calibration.
_GRACE_SECONDS = 2.0  # What a step gets, past any limit, if there can be no surrogate without it.
_SAVE_SECONDS = 5.0
_SMALL_LP = 2500  # Rows, columns and entries that double the time of the smallest LP.
_LARGE_MODEL = 60_000  # Rows, columns and entries, of the first stage and one scenario.


def solve_cost(recourse: Recourse) -> float:
    """Roughly what one solve costs, in smallest LPs. Unlike a clock, this is reproducible."""
    linear = 1 + (sum(recourse.matrix.shape) + recourse.matrix.nnz) / _SMALL_LP
    return linear if recourse.continuous else linear * (2 + recourse.integer.sum() / 8)


def affordable_share(problem: TwoStageProblem) -> float:
    """The share of the usual searches that a fit can afford. It is below one for a large model."""
    if not problem.recourse.has_matrices:
        return 1.0
    first = problem.first.matrix
    return min(1.0, _LARGE_MODEL / (entries_per_scenario(problem) + sum(first.shape) + first.nnz))


@dataclass(frozen=True)
class Schedule:
    """Round 0 gets the share `first` of the samples, and each of `rounds` more gets `later`.

    A `time_limit` is shared out in the same proportions. With less than `least_seconds` of it left
    after round 0, no other round begins.
    """

    first: float
    later: float
    rounds: int
    time_limit: float | None
    least_seconds: float = 0.0
    started: float = field(default_factory=time.time)

    def at(self, share: float) -> Deadline:
        """When this share of the time limit is spent."""
        limit = self.time_limit
        return NEVER if limit is None else Deadline(self.started + share * limit)

    @property
    def trained(self) -> Deadline:
        """When the last sweep must end."""
        return self.at(_TRAINING_ENDS)

    def during(self, number: int, share: float) -> Deadline:
        """When round `number` should have done this share of its work."""
        done = self.first + (number - 1 + share) * self.later if number else share * self.first
        total = self.first + self.rounds * self.later
        return self.at(done / total * (_ROUNDS_END if self.rounds else _ONLY_ROUND_ENDS))

    def essential(self, deadline: Deadline) -> Deadline:
        """The `deadline`, but leaving at least a moment from now."""
        return Deadline(max(deadline.end, time.time() + _GRACE_SECONDS))


class TimeLog:
    """Keeps each folder's seconds in it, so that a resumed fit still counts its earlier work."""

    def __init__(self) -> None:
        self._earlier: dict[Path, dict[str, float]] = {}

    @contextlib.contextmanager
    def __call__(self, stage: str, folder: Path) -> Iterator[None]:
        path, stop = folder / "seconds.json", threading.Event()
        if path not in self._earlier:
            self._earlier[path] = _read(path)

        def keep_saving() -> None:  # A killed process then loses only its last moments.
            saved, stopped = time.monotonic(), False
            while not stopped:
                stopped, now = stop.wait(_SAVE_SECONDS), time.monotonic()
                with contextlib.suppress(InputError):  # The stage itself reports a full disk.
                    _add(path, stage, now - saved)
                saved = now

        thread = threading.Thread(target=keep_saving, daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()

    def with_earlier(self, seconds: dict[str, float]) -> dict[str, float]:
        """This run's `seconds`, plus what earlier runs spent on the folders that it used."""
        result = dict(seconds)
        for stages in self._earlier.values():
            for stage, spent in stages.items():
                result[stage] = result.get(stage, 0.0) + spent
                result["total"] += spent
        return result


def _read(path: Path) -> dict[str, float]:
    if not path.exists():
        return {}
    try:
        stored = read_json(path, "seconds", FORMAT_VERSION)["seconds"]
        return {stage: float(spent) for stage, spent in stored.items()}
    except (KeyError, TypeError, ValueError, AttributeError):
        raise InputError(
            f"{path} is damaged. Remove it; only a count of seconds is lost."
        ) from None


def _add(path: Path, stage: str, spent: float) -> None:
    with locked(path.with_suffix(".lock"), wait=True):
        seconds = _read(path)
        seconds[stage] = seconds.get(stage, 0.0) + spent
        write_json(path, "seconds", FORMAT_VERSION, {"seconds": seconds})
