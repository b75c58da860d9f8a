"""Ctrl-C and SIGTERM end a command within five seconds, whatever it is doing."""

import atexit
import contextlib
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator

from neur2sp_jax._base.clock import Deadline
from neur2sp_jax._base.errors import INTERRUPTED
from neur2sp_jax.solvers import interrupts

_NUMBERS = (signal.SIGINT, signal.SIGTERM)
_WIND_UP_SECONDS = 4.5  # What a command has to save its work and print its incumbent.

_statuses: list[int] = []


@contextlib.contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Raise `KeyboardInterrupt` on either signal, and exit if that has not ended the block in time.

    A compilation or a user's function can hold the main thread for longer. Every file is written
    atomically, so the forced exit damages none.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    ended, handled = threading.Event(), threading.Event()

    def interrupt(number: int, frame: object) -> None:
        handled.set()
        interrupts.interrupt_solves()
        raise KeyboardInterrupt

    reader, writer = socket.socketpair()
    writer.setblocking(False)
    with contextlib.ExitStack() as undo:
        undo.enter_context(writer)
        undo.callback(ended.set)
        undo.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(writer.fileno()))
        for number in _NUMBERS:
            if signal.getsignal(number) != signal.SIG_IGN:
                previous = signal.signal(number, interrupt)
                undo.callback(signal.signal, number, previous or signal.SIG_DFL)
        threading.Thread(target=_enforce, args=(reader, handled, ended), daemon=True).start()
        yield


def exit_past_solves(status: int) -> None:
    """If a cancelled solve has not yet noticed, do not wait for it at exit."""
    _statuses[:] = [status] if interrupts.running else []


@atexit.register  # On import, so that it follows the clean-up of workers, which load later.
def _exit_early() -> None:
    if _statuses and interrupts.running:
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(OSError, ValueError):
                stream.flush()
        os._exit(_statuses[0])


def _enforce(reader: socket.socket, handled: threading.Event, ended: threading.Event) -> None:
    with reader:
        while received := reader.recv(1):
            if received[0] not in _NUMBERS:
                continue
            deadline = Deadline.after(_WIND_UP_SECONDS)
            while not ended.wait(interrupts.WAKE_SECONDS):
                if not handled.is_set():  # The main thread may be inside a solver.
                    interrupts.interrupt_solves()
                if deadline.passed:
                    os.write(2, f"{INTERRUPTED}\n".encode())
                    os._exit(1)
