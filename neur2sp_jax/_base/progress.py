"""Progress on standard error: a live line on a terminal, and a log line now and then elsewhere.

Both are written by a thread of their own, so they go on while a solver blocks its caller.
Nothing is shown unless the log shows INFO.
"""

import contextlib
import logging
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypeAlias

from neur2sp_jax._base.clock import NEVER, Deadline
from neur2sp_jax._base.messages import spelled

Advance: TypeAlias = Callable[[int], None]
Show: TypeAlias = Callable[[str], None]

_LOG_SECONDS = 7.0  # Leaves room under ten seconds for a busy machine.
_QUIET_SECONDS = 0.25  # Shorter work shows no line.
_BAR_WIDTH = 24

_log = logging.getLogger(__name__)


@dataclass(eq=False)
class _Stage:
    title: str
    deadline: Deadline
    total: int | None = None
    resumed: int = 0
    done: int = 0
    status: str = ""
    started: float = field(default_factory=time.monotonic)

    def advance(self, amount: int) -> None:
        self.done += amount

    def show(self, text: str) -> None:
        self.status = text

    def describe(self, bar: bool) -> str:
        spent, left = time.monotonic() - self.started, self.deadline.left
        parts, hedge = [self.status], "at most"
        if self.total is not None:
            share = min((self.resumed + self.done) / max(self.total, 1), 1.0)
            drawn = f"[{'=' * int(share * _BAR_WIDTH):<{_BAR_WIDTH}}] " if bar else ""
            parts.append(f"{drawn}{int(100 * share)}%")
            remaining = max(self.total - self.resumed - self.done, 0)
            if self.done and spent * remaining / self.done < left:
                left, hedge = spent * remaining / self.done, "about"
        known = math.isfinite(left)
        parts.append(f"{hedge} {_duration(left)} left" if known else f"{_duration(spent)} so far")
        return f"{self.title}: {', '.join(filter(None, parts))}"


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"


class _Heartbeat:
    """Describes the stages that are open, for as long as there is one."""

    def __init__(self) -> None:
        self._stages: list[_Stage] = []
        self._lock = threading.Lock()
        self._running = contextlib.ExitStack()

    @contextlib.contextmanager
    def showing(self, stage: _Stage) -> Iterator[None]:
        if not _log.isEnabledFor(logging.INFO):
            yield
            return
        try:
            with self._lock:
                self._stages.append(stage)
                if len(self._stages) == 1:
                    stop = threading.Event()
                    thread = threading.Thread(target=self._beat, args=(stop,), daemon=True)
                    thread.start()
                    self._running.callback(thread.join)
                    self._running.callback(stop.set)
            yield
        finally:
            with self._lock:
                self._stages = [other for other in self._stages if other is not stage]
                if not self._stages:
                    self._running.close()

    def _lines(self, bar: bool) -> list[str]:
        """A stage with nothing of its own to say gives way to those inside it."""
        stages = list(self._stages)
        telling = [s for s in stages[:-1] if s.status or s.total or s.deadline != NEVER]
        return [spelled(stage.describe(bar)) for stage in telling + stages[-1:]]

    def _beat(self, stop: threading.Event) -> None:
        if not (sys.stderr and sys.stderr.isatty()):
            while not stop.wait(_LOG_SECONDS):
                _log.info("%s", " | ".join(self._lines(bar=False)))
        elif not stop.wait(_QUIET_SECONDS):
            from rich.console import Console
            from rich.live import Live
            from rich.text import Text

            def text() -> Text:
                return Text("\n".join(self._lines(bar=True)))

            console = Console(stderr=True)
            with Live(get_renderable=text, console=console, transient=True, redirect_stdout=False):
                stop.wait()


_heartbeat = _Heartbeat()


@contextlib.contextmanager
def progress_bar(
    title: str, total: int, done: int = 0, deadline: Deadline = NEVER
) -> Iterator[Advance]:
    """Yield a function that reports more of the `total` units done."""
    stage = _Stage(title, deadline, total, resumed=done)
    with _heartbeat.showing(stage):
        yield stage.advance


@contextlib.contextmanager
def activity(title: str, deadline: Deadline = NEVER) -> Iterator[Show]:
    """Yield a function that sets the status of work whose length is not known."""
    stage = _Stage(title, deadline)
    with _heartbeat.showing(stage):
        yield stage.show
