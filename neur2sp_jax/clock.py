"""Adds up the time that each stage takes."""

import contextlib
import time
from collections.abc import Iterator

from neur2sp_jax.errors import InputError


class Stopwatch:
    """`with watch("stage"):` adds to that stage's seconds."""

    def __init__(self) -> None:
        self._seconds: dict[str, float] = {}
        self._started = time.perf_counter()

    @contextlib.contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        started = time.perf_counter()
        try:
            yield
        finally:
            self._seconds[stage] = self._seconds.get(stage, 0.0) + time.perf_counter() - started

    def read(self) -> dict[str, float]:
        """Each stage's seconds, and the `total` since this watch was made."""
        return self._seconds | {"total": time.perf_counter() - self._started}


def require_seconds(time_limit: float | None) -> None:
    """Refuse a time limit that is not one."""
    if time_limit is not None and not time_limit >= 0:
        raise InputError(f"time_limit is {time_limit}; give a number of seconds.")
