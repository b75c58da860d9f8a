"""Objects that each stay on one thread, here or on a Dask worker, and are asked again and again.

Only the calls and their answers travel. An object is sent again if its worker loses it, and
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


class Actors:
    """Without a Dask `client`, the first object stays on the calling thread."""

    def __init__(self, objects: Sequence[Any], client: Any, failures: Failures) -> None:
        self._objects, self._client, self._failures = objects, client, failures
        self._threads = [ThreadPoolExecutor(1) for _ in objects[1:]]
        self._homes: list[str] = []
        self._hosts: list[tuple[Any, Any]] = []  # Dask frees an actor once its future is dropped.
        if client is not None:  # New workers can load their libraries before the first call.
            with contextlib.suppress(Exception):  # That call will report a broken cluster.
                modules = [type(each).__module__ for each in objects]
                self._loading = client.map(importlib.import_module, modules, pure=False)

    def ask(self, calls: Sequence[Callable[[Any], Any]], deadline: Deadline) -> list[Any]:
        """What each call gives for its object."""
        for _ in range(_TRIES if self._client is not None else 0):
            try:
                with self._client.as_current():  # An actor speaks through the current client.
                    return self._ask_cluster(calls, deadline.shifted(GRACE_SECONDS))
            except (Neur2SPError, OutOfTime):
                raise
            except (Exception, CancelledError) as error:  # Dask has many ways to lose a task.
                _log.debug("The Dask cluster lost a pass: %r", error)
                self._failures.add("pass on a Dask worker")
                self._hosts = []
        self._client = None
        jobs = zip(self._threads, calls[1:], self._objects[1:], strict=True)
        sent = [thread.submit(call, held) for thread, call, held in jobs]
        return [calls[0](self._objects[0]), *(future.result() for future in sent)]

    def close(self) -> None:
        """End the threads, without waiting for a solve that an interrupt left behind."""
        for thread in self._threads:
            thread.shutdown(wait=False, cancel_futures=True)
        with contextlib.suppress(Exception):  # The cluster may be gone already, or never was.
            self._client.cancel([future for future, _ in self._hosts], force=True)

    def _ask_cluster(self, calls: Sequence[Callable[[Any], Any]], deadline: Deadline) -> list[Any]:
        if not self._hosts:
            threads = self._client.nthreads().items()
            slots = sorted((n, name) for name, count in threads for n in range(count))
            if not slots:
                raise ConnectionError("The cluster has no workers.")
            self._homes = [slots[n % len(slots)][1] for n in range(len(self._objects))]
            # Inside a partial, an object is not searched for dependencies.
            makers = (functools.partial(_Host, held) for held in self._objects)
            futures = [
                self._client.submit(make, actor=True, pure=False, workers=[home])
                for make, home in zip(makers, self._homes, strict=True)
            ]
            self._hosts = [(future, self._answer(future, deadline)) for future in futures]
        sent = [host.ask(each) for (_, host), each in zip(self._hosts, calls, strict=True)]
        return [self._answer(future, deadline) for future in sent]

    def _answer(self, future: Any, deadline: Deadline) -> Any:
        """Dask would wait for ever for a worker that is gone."""
        while True:
            with contextlib.suppress(TimeoutError):
                return future.result(timeout=_POLL_SECONDS)
            deadline.check()
            if not set(self._homes) <= set(self._client.nthreads()):
                raise ConnectionError("A worker is gone.")


class _Host:
    """A Dask actor with a thread of its own, since a worker gives all its actors only one."""

    def __init__(self, held: Any) -> None:
        self._held, self._thread = held, ThreadPoolExecutor(1)

    async def ask(self, call: Callable[[Any], Any]) -> Any:
        return await asyncio.wrap_future(self._thread.submit(call, self._held))
