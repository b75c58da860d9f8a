"""Objects that each stay on one thread, here or on a Dask worker, and are asked again and again.

Only the questions and the answers travel. An object is sent again if its worker loses it, and
moves to this process if the cluster keeps failing.
"""

import contextlib
import importlib
import logging
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

from neur2sp_jax._base.clock import Deadline, OutOfTime
from neur2sp_jax._base.errors import Neur2SPError
from neur2sp_jax.recourse.failures import Failures
from neur2sp_jax.solvers.interrupts import GRACE_SECONDS

_TRIES = 3
_POLL_SECONDS = 1.0
_MOST_HOSTED = 32  # On one worker. A client that died never lets its own go.

_hosted: dict[str, tuple[ThreadPoolExecutor, Any]] = {}
_log = logging.getLogger(__name__)


class _Lost(Exception):
    """The worker that was asked does not hold the object, or is gone."""


class Actors:
    """Without a Dask `client`, the first object stays on the calling thread."""

    def __init__(self, objects: Sequence[Any], client: Any, failures: Failures) -> None:
        self._objects, self._client, self._failures = objects, client, failures
        self._threads = [ThreadPoolExecutor(1) for _ in objects[1:]]
        self._keys = [uuid.uuid4().hex for _ in objects]
        self._homes: dict[int, str] = {}
        if client is not None:  # New workers can load their libraries before the first question.
            with contextlib.suppress(Exception):  # That question will report a broken cluster.
                modules = [type(each).__module__ for each in objects]
                self._loading = client.map(_load, modules, pure=False)

    def ask(self, questions: Sequence[Callable[[Any], Any]], deadline: Deadline) -> list[Any]:
        """What each question gives for its object."""
        for _ in range(_TRIES if self._client is not None else 0):
            try:
                return self._ask_cluster(questions, deadline)
            except (Neur2SPError, OutOfTime):
                raise
            except (Exception, CancelledError) as error:  # Dask has many ways to lose a task.
                _log.debug("The Dask cluster lost a pass: %r", error)
                self._failures.add("pass on a Dask worker")
                self._homes.clear()
        self._client = None
        jobs = zip(self._threads, questions[1:], self._objects[1:], strict=True)
        sent = [thread.submit(question, held) for thread, question, held in jobs]
        return [questions[0](self._objects[0]), *(future.result() for future in sent)]

    def close(self) -> None:
        """End the threads, without waiting for a solve that an interrupt left behind."""
        for thread in self._threads:
            thread.shutdown(wait=False, cancel_futures=True)
        if self._client is not None and self._homes:
            with contextlib.suppress(Exception):  # The cluster may be gone already.
                self._client.run(_evict, self._keys, on_error="ignore")

    def _ask_cluster(
        self, questions: Sequence[Callable[[Any], Any]], deadline: Deadline
    ) -> list[Any]:
        client, sent = self._client, []
        new = not self._homes
        if new:
            slots = sorted(
                (n, name) for name, count in client.nthreads().items() for n in range(count)
            )
            if not slots:
                raise _Lost
            self._homes = {n: slots[n % len(slots)][1] for n in range(len(self._objects))}
        for n, (key, question) in enumerate(zip(self._keys, questions, strict=True)):
            job = _Job(key, question, self._objects[n] if new else None)
            sent.append(
                client.submit(job, key=f"pass-{uuid.uuid4().hex}", workers=[self._homes[n]])
            )
        return [self._answer(future, deadline.shifted(GRACE_SECONDS)) for future in sent]

    def _answer(self, future: Any, deadline: Deadline) -> Any:
        """Dask would wait for ever for a worker that is gone."""
        while True:
            with contextlib.suppress(TimeoutError):
                return future.result(timeout=_POLL_SECONDS)
            deadline.check()
            if not set(self._homes.values()) <= set(self._client.nthreads()):
                raise _Lost


class _Job:
    """Runs on a worker. As one opaque callable, Dask does not search it for dependencies."""

    def __init__(self, key: str, question: Callable[[Any], Any], sent: Any) -> None:
        self._key, self._question, self._sent = key, question, sent

    def __call__(self) -> Any:
        if self._key not in _hosted:
            if self._sent is None:
                raise _Lost
            _evict(list(_hosted)[:-_MOST_HOSTED])
            _hosted[self._key] = ThreadPoolExecutor(1), self._sent
        thread, held = _hosted[self._key]
        return thread.submit(self._question, held).result()


def _load(module: str) -> None:
    importlib.import_module(module)


def _evict(keys: list[str]) -> None:
    for key in keys:
        if entry := _hosted.pop(key, None):
            entry[0].shutdown(wait=False, cancel_futures=True)
