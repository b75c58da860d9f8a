"""Objects that each stay on one thread, here or on a Dask worker, and are asked again and again.

Only the questions and the answers travel. An object is sent again if its worker loses it, and
moves to this process if the cluster keeps failing.
"""

import asyncio
import contextlib
import functools
import importlib
import logging
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

from neur2sp_jax._base.clock import Deadline, OutOfTime
from neur2sp_jax._base.errors import Neur2SPError
from neur2sp_jax.recourse.failures import Failures
from neur2sp_jax.solvers.interrupts import GRACE_SECONDS

_TRIES = 3
_POLL_SECONDS = 1.0

_log = logging.getLogger(__name__)


class _Lost(Exception):
    """A worker that holds an object is gone."""


class Actors:
    """Without a Dask `client`, the first object stays on the calling thread."""

    def __init__(self, objects: Sequence[Any], client: Any, failures: Failures) -> None:
        self._objects, self._client, self._failures = objects, client, failures
        self._threads = [ThreadPoolExecutor(1) for _ in objects[1:]]
        self._homes: list[str] = []
        self._hosts: list[tuple[Any, Any]] = []  # Dask frees an actor once its future is dropped.
        if client is not None:  # New workers can load their libraries before the first question.
            with contextlib.suppress(Exception):  # That question will report a broken cluster.
                modules = [type(each).__module__ for each in objects]
                self._loading = client.map(_load, modules, pure=False)

    def ask(self, questions: Sequence[Callable[[Any], Any]], deadline: Deadline) -> list[Any]:
        """What each question gives for its object."""
        for _ in range(_TRIES if self._client is not None else 0):
            try:
                with self._client.as_current():  # An actor speaks through the current client.
                    return self._ask_cluster(questions, deadline.shifted(GRACE_SECONDS))
            except (Neur2SPError, OutOfTime):
                raise
            except (Exception, CancelledError) as error:  # Dask has many ways to lose a task.
                _log.debug("The Dask cluster lost a pass: %r", error)
                self._failures.add("pass on a Dask worker")
                self._hosts = []
        self._client = None
        jobs = zip(self._threads, questions[1:], self._objects[1:], strict=True)
        sent = [thread.submit(question, held) for thread, question, held in jobs]
        return [questions[0](self._objects[0]), *(future.result() for future in sent)]

    def close(self) -> None:
        """End the threads, without waiting for a solve that an interrupt left behind."""
        for thread in self._threads:
            thread.shutdown(wait=False, cancel_futures=True)
        with contextlib.suppress(Exception):  # The cluster may be gone already, or never was.
            self._client.cancel([future for future, _ in self._hosts], force=True)

    def _ask_cluster(
        self, questions: Sequence[Callable[[Any], Any]], deadline: Deadline
    ) -> list[Any]:
        if not self._hosts:
            threads = self._client.nthreads().items()
            slots = sorted((n, name) for name, count in threads for n in range(count))
            if not slots:
                raise _Lost
            self._homes = [slots[n % len(slots)][1] for n in range(len(self._objects))]
            # Inside a partial, an object is not searched for dependencies.
            makers = (functools.partial(_Host, held) for held in self._objects)
            futures = [
                self._client.submit(make, actor=True, pure=False, workers=[home])
                for make, home in zip(makers, self._homes, strict=True)
            ]
            self._hosts = [(future, self._answer(future, deadline)) for future in futures]
        sent = [host.ask(each) for (_, host), each in zip(self._hosts, questions, strict=True)]
        return [self._answer(future, deadline) for future in sent]

    def _answer(self, future: Any, deadline: Deadline) -> Any:
        """Dask would wait for ever for a worker that is gone."""
        while True:
            with contextlib.suppress(TimeoutError):
                return future.result(timeout=_POLL_SECONDS)
            deadline.check()
            if not set(self._homes) <= set(self._client.nthreads()):
                raise _Lost


class _Host:
    """A Dask actor with a thread of its own, since a worker gives all its actors only one."""

    def __init__(self, held: Any) -> None:
        self._held, self._thread = held, ThreadPoolExecutor(1)

    async def ask(self, question: Callable[[Any], Any]) -> Any:
        return await asyncio.wrap_future(self._thread.submit(question, self._held))


def _load(module: str) -> None:
    importlib.import_module(module)
