"""Time: the deadline that long calls are handed, and a stopwatch for their stages."""

import contextlib
import math
import numbers
import time
from collections.abc import Iterator
from dataclasses import dataclass

from neur2sp_jax._base.errors import InputError


class OutOfTime(Exception):
    """A deadline passed. Whoever set the deadline catches this."""


@dataclass(frozen=True)
class Deadline:
    """When work must end, as a `time.time()`, so that it means the same in a worker."""

    end: float = math.inf

    @classmethod
    def after(cls, seconds: float | None) -> "Deadline":
        """So many seconds from now. `None` is never."""
        return cls() if seconds is None else cls(time.time() + seconds)

    @property
    def left(self) -> float:
        """The seconds that remain."""
        return max(self.end - time.time(), 0.0)

    @property
    def passed(self) -> bool:
        """Whether no time remains."""
        return time.time() >= self.end

    def within(self, seconds: float) -> "Deadline":
        """The sooner of this deadline and `seconds` from now."""
        return Deadline(min(self.end, time.time() + seconds))

    def at_least(self, seconds: float) -> "Deadline":
        """The later of this deadline and `seconds` from now."""
        return Deadline(max(self.end, time.time() + seconds))

    def shifted(self, seconds: float) -> "Deadline":
        """So much later, or earlier if negative."""
        return Deadline(self.end + seconds)

    def check(self) -> None:
        """Raise `OutOfTime` if no time remains."""
        if self.passed:
            raise OutOfTime


NEVER = Deadline()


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


def require_seconds(seconds: float | None, name: str = "time_limit") -> None:
    """Refuse a time limit that is not one."""
    if seconds is not None and not (isinstance(seconds, numbers.Real) and seconds >= 0):
        raise InputError(f"`{name}` is {seconds!r}; give a number of seconds.")
