"""Spreads a function's calls over the workers, and never makes one that is in its log."""

import logging
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from neur2sp_jax._base.clock import OutOfTime
from neur2sp_jax._base.errors import InputError, SolverError
from neur2sp_jax._base.storage import write_text
from neur2sp_jax.problem.function import FunctionRecourse, Reply
from neur2sp_jax.recourse.function.oracle import (
    Calls,
    Unportable,
    as_outcomes,
    keep,
    kept,
    pair_key,
)
from neur2sp_jax.recourse.outcomes import Batch, Outcomes

_HEADER = '{"format": "neur2sp_jax.calls", "version": 1}'
_PIECE_SECONDS = 0.05  # A worker is sent about so much work at a time,
_SENT_BYTES = 1e7  # and more if the function is large, which travels at so many bytes a second.
_REPEATED = frozenset(4**power for power in range(12))

_log = logging.getLogger(__name__)


def repeats(calls: int) -> int:
    """How many of so many calls are made twice: the 1st, the 4th, the 16th and so on."""
    return sum(number <= calls for number in _REPEATED)


class Caller:
    """Calls one function on `workers`, which is a `Workers`. With a `folder`, replies are kept."""

    def __init__(self, workers: Any, recourse: FunctionRecourse, folder: Path | None) -> None:
        self._workers, self._recourse = workers, recourse
        self._folder = folder and folder / recourse.fingerprint
        self._known = kept(self._folder) if self._folder else {}
        self._file: Path | None = None
        self._count, self._pace, self._slowest = len(self._known), 0.0, 0.0
        self._spread: Callable[..., Iterator[tuple[int, Any]]] = _here
        if workers.client is not None or workers.count > 1:
            try:
                self._recourse, self._spread = recourse.portable(), workers.map
            except Exception as error:  # Pickling runs the code of whatever the function holds.
                self._stay_here(recourse, error)

    def solve(self, batch: Batch) -> Outcomes:
        """Every pair's outcome. Equal pairs share a call."""
        keys = [pair_key(*pair) for pair in zip(batch.decisions, batch.scenarios, strict=True)]
        known = self._known if self._folder and not batch.solutions else {}
        places, before, suspects = dict(zip(keys, range(len(keys)), strict=True)), len(known), 0
        while (todo := [k for k in places if k not in known]) and not batch.deadline.passed:
            if self._spread is not _here and (suspects or not self._pace):
                todo = todo[: 1 if suspects else self._workers.count]
            pairs = batch.part(np.array([places[key] for key in todo]))
            try:
                self._call(pairs, todo, known)
                suspects = max(0, suspects - 1)
            except Unportable as error:
                self._stay_here(batch.recourse, error)
            except OutOfTime:
                break
            except SolverError as error:  # The calls that were under way are now made one by one.
                if len(todo) == 1:
                    raise self._killed(pairs, error) from None
                known |= kept(self._folder) if known is self._known and self._folder else {}
                suspects = self._size(len(todo)) * (self._workers.count + 1)
        return as_outcomes(batch, [known.get(key) for key in keys], len(known) - before)

    def _call(self, batch: Batch, keys: list[str], known: dict[str, Reply]) -> None:
        """Local workers write to the log themselves, so that a kill loses no finished call."""
        if self._folder and not self._file:
            self._file = self._folder / f"{uuid.uuid4().hex}.jsonl"
            write_text(self._file, _HEADER)
        size, log = self._size(len(batch)), None if self._workers.client else self._file
        numbers, tasks = _REPEATED if self._recourse.audited else (), []
        for piece in replace(batch, recourse=self._recourse).pieces(size):  # type: ignore[arg-type]
            twice = [number - self._count - 1 for number in numbers]
            tasks.append(Calls(piece, twice, log, self._slowest))
            self._count += len(piece)
        spent, made = 0.0, 0
        for index, answer in self._spread(Calls.run, tasks, batch.deadline, restarts=0):
            replies, fault, seconds, slowest = answer
            for key, reply in zip(keys[index * size :], replies, strict=False):
                known[key] = reply
                if self._file and not log:
                    keep(self._file, key, reply)
            if fault:
                raise fault
            spent, made = spent + seconds, made + len(replies)
            self._pace, self._slowest = spent / max(made, 1) + 1e-9, max(self._slowest, slowest)

    def _size(self, count: int) -> int:
        """How many of so many calls go in one piece."""
        if self._spread is _here or not self._pace:
            return count if self._spread is _here else 1
        seconds = _PIECE_SECONDS + len(getattr(self._recourse.call, "packed", b"")) / _SENT_BYTES
        return int(np.clip(seconds / self._pace, 1, -(-count // self._workers.count)))

    def _stay_here(self, recourse: Any, error: Exception) -> None:
        self._recourse, self._spread = recourse, _here
        _log.warning("All calls run in this process, as no worker can load the function: %s", error)

    def _killed(self, pair: Batch, error: SolverError) -> InputError:
        where = self._recourse.describe(pair.decisions[0], pair.scenarios[0])
        return InputError(
            f"A worker died while it ran {self._recourse.source} {where}. Look for a crash, an "
            "exit or a lack of memory in that call. Finished calls are kept in the `workdir`."
            + (f" {error}" if self._workers.client else "")
        )


def _here(run: Any, tasks: Sequence[Calls], *_: Any, **__: Any) -> Iterator[tuple[int, Any]]:
    return enumerate(map(run, tasks))
