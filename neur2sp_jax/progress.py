"""Progress on standard error: a bar on a terminal, and an occasional log line elsewhere."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterator
from typing import TypeAlias

Advance: TypeAlias = Callable[[int], None]

_LOG_SECONDS = 15.0
_log = logging.getLogger(__name__)


@contextlib.contextmanager
def progress_bar(title: str, total: int, done: int = 0) -> Iterator[Advance]:
    """Yield a function that reports more units done. Silent unless the log shows INFO."""
    if _log.isEnabledFor(logging.INFO) and sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(title, total=total, completed=done)
            yield lambda amount: bar.advance(task, amount)
        return
    logged = time.monotonic()

    def advance(amount: int) -> None:
        nonlocal done, logged
        done += amount
        if time.monotonic() - logged > _LOG_SECONDS:
            logged = time.monotonic()
            _log.info("%s: %d%%", title, 100 * done // max(total, done, 1))

    yield advance
