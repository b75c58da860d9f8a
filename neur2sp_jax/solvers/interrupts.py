"""Stops solves from outside. Python delivers a signal to the main thread only, between calls."""

import atexit
import contextlib
import threading
import time
from collections.abc import Callable

from neur2sp_jax._base.clock import Deadline

GRACE_SECONDS = 1.0
"""How long a solver that heeds its deadline may take to hand over its answer."""

WAKE_SECONDS = 0.05
"""The longest that one wait lasts. Windows delivers Ctrl-C only between waits."""

running: set[Callable[[], None]] = set()
"""For each solve that is under way in this process, a function that asks it to stop."""


def interrupt_solves() -> None:
    """Make the solves that are now running, on any thread, raise `KeyboardInterrupt`."""
    for stop in list(running):
        with contextlib.suppress(Exception):  # It may have ended in the meantime.
            stop()


@atexit.register
def _let_solves_end() -> None:
    """A solve that returns while Python shuts down would abort the process."""
    patience = Deadline.after(2 * GRACE_SECONDS)
    while running and not patience.passed:
        interrupt_solves()
        time.sleep(WAKE_SECONDS)


def run_aside(run: Callable[[], None], cancel: Callable[[], None], deadline: Deadline) -> bool:
    """Call `run` on a thread of its own, so that this one can be interrupted while it waits.

    Returns whether it ended. If not, it was cancelled and is left to end when it notices.
    """
    ended, interrupted = threading.Lock(), threading.Event()
    errors: list[BaseException] = []

    def stop() -> None:
        interrupted.set()
        cancel()

    def work() -> None:
        try:
            run()
        except BaseException as error:
            errors.append(error)
        finally:
            running.discard(stop)
            ended.release()

    ended.acquire()
    running.add(stop)
    done, last = False, deadline.shifted(GRACE_SECONDS)
    try:
        threading.Thread(target=work, daemon=True).start()
        while not (done or interrupted.is_set() or last.passed):
            done = ended.acquire(timeout=WAKE_SECONDS)
    finally:
        if not done:
            cancel()
            done = ended.acquire(timeout=WAKE_SECONDS)
    if interrupted.is_set():
        raise KeyboardInterrupt
    if errors:
        raise errors[0]
    return done
