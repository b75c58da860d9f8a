"""One long solve in a child process, which a deadline or a signal can end at any moment.

HiGHS looks at neither during its set-up and much of its root, which can take minutes.
"""

import contextlib
import logging
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from dataclasses import replace
from typing import IO, Any

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import NEVER, Deadline
from neur2sp_jax.solvers.backends import piqp
from neur2sp_jax.solvers.interrupts import GRACE_SECONDS, WAKE_SECONDS
from neur2sp_jax.solvers.licence import solver_for
from neur2sp_jax.solvers.model import LinearModel, Result, SolverOptions, Status
from neur2sp_jax.solvers.session import Session

_CHILD = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    "from neur2sp_jax.solvers.background import serve; serve()"
)

_log = logging.getLogger(__name__)


class Background:
    """Solves `model` while the caller does something else. Leaving a `with` block stops it."""

    def __init__(
        self,
        model: LinearModel,
        options: SolverOptions,
        deadline: Deadline = NEVER,
        start: Array | None = None,
    ) -> None:
        qp = model.hessian is not None and model.payers is None and not model.integer.any()
        self._state = Result(Status.LIMIT, piqp.NAME if qp else solver_for(model, options))
        self._error: Exception | None = None
        self._started = time.perf_counter()
        self._ended, self._stopped = threading.Event(), False
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _CHILD],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
        self._timer = threading.Timer(
            min(deadline.left + GRACE_SECONDS, threading.TIMEOUT_MAX), self._kill
        )
        self._timer.daemon = True
        self._timer.start()
        # Pickled here, since this thread goes on using the model, and that can set cached fields.
        job = pickle.dumps((model, options, deadline, start), pickle.HIGHEST_PROTOCOL)
        threading.Thread(target=self._converse, args=(job,), daemon=True).start()

    def __enter__(self) -> "Background":
        return self

    def __exit__(self, *error: object) -> None:
        self.stop()

    @property
    def finished(self) -> bool:
        """Whether `poll` will change no more."""
        return self._ended.is_set()

    def poll(self) -> Result:
        """The best solution and bound so far. The status is `LIMIT` while the solve runs."""
        if self._error is not None:
            raise self._error
        return self._state

    def wait(self, seconds: float | None = None) -> bool:
        """Wait at most so long for the end, and say whether it came."""
        deadline = Deadline.after(seconds)
        while not self._ended.wait(min(deadline.left, WAKE_SECONDS)) and not deadline.passed:
            pass
        return self.finished

    def stop(self) -> None:
        """End the solve now. `poll` still gives what it had, or raises what it raised."""
        self._kill()
        self.wait(GRACE_SECONDS)

    def _kill(self) -> None:
        self._stopped = True
        self._process.kill()

    def _converse(self, job: bytes) -> None:
        process: Any = self._process
        try:
            _send(process.stdin, sys.path)
            process.stdin.write(job)
            process.stdin.flush()
            del job
            final = False
            while not final:
                news, final = pickle.load(process.stdout)
                if isinstance(news, Exception):
                    self._error = news
                else:
                    self._state = self._state.after(news, time.perf_counter() - self._started)
        except (OSError, EOFError, pickle.UnpicklingError):
            if not self._stopped:
                _log.warning("The solver's process died, perhaps for lack of memory.")
                if self._state.x is None:
                    self._state = replace(self._state, status=Status.FAILED)
        finally:
            self._timer.cancel()
            process.kill()
            for pipe in (process.stdin, process.stdout):
                with contextlib.suppress(OSError):
                    pipe.close()
            process.wait()
            self._ended.set()


def _send(pipe: IO[bytes], message: object) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def serve() -> None:
    """The child: read a job, and write `(news, final)` pairs until it ends or the parent does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Solvers print banners.
    model, options, deadline, start = pickle.load(sys.stdin.buffer)

    def follow_parent() -> None:
        os.read(0, 1)  # Returns when the parent's end of the pipe closes.
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()
    answer: Result | Exception
    try:
        answer = Session(options).solve(
            model, deadline=deadline, start=start, watch=lambda news: _send(replies, (news, False))
        )
    except Exception as error:
        answer = error
    _send(replies, (answer, True))
