"""Spreads batches of recourse problems over local processes or a Dask cluster."""

import contextlib
import logging
import numbers
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent import futures
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from neur2sp_jax._base.clock import NEVER, Deadline, OutOfTime
from neur2sp_jax._base.errors import InputError, Neur2SPError, SolverError
from neur2sp_jax._base.machine import local_executor
from neur2sp_jax.problem.function import FunctionRecourse
from neur2sp_jax.recourse.function.caller import Caller
from neur2sp_jax.recourse.oracle import oracle_for, release_solvers, solve_batch
from neur2sp_jax.recourse.outcomes import Batch, Outcomes, join
from neur2sp_jax.solvers.licence import announce_fallback

WorkerSpec: TypeAlias = Any
"""`None` for every core, a number of processes, a Dask client, or a Dask scheduler's address."""

Task = TypeVar("Task")
Answer = TypeVar("Answer")

_RESTARTS = 3
_SERIAL_SECONDS = 0.3  # Work that ends sooner than this is not worth starting processes for.
_LP_CHUNK = 25
_PACKED_CHUNK = 200  # More assignments at once are packed no faster.
_CLUSTER_SLOTS = 8  # A cluster can grow, so its work is cut up for at least this many workers.
_RECOUNT_SECONDS = 1.0
_LATE_SECONDS = 3.0  # How long past its deadline an answer is waited for.

_log = logging.getLogger(__name__)


class Workers:
    """`count` local processes, or those behind a Dask `client`.

    The calls of a recourse that is a function are kept in the folder `calls`, if there is one.
    """

    def __init__(self, count: int = 1, client: Any = None, calls: Path | None = None) -> None:
        self.client, self._calls = client, calls
        self._callers: dict[Any, Caller] = {}
        self._count, self._counted = count, -_RECOUNT_SECONDS

    @property
    def count(self) -> int:
        """How many there are now, and at least one. A cluster may start empty and grow."""
        if self.client is not None and time.monotonic() - self._counted >= _RECOUNT_SECONDS:
            self._count, self._counted = sum(self.client.nthreads().values()), time.monotonic()
        return max(1, self._count)

    def run(self, batches: Sequence[Batch]) -> Iterator[tuple[int, Outcomes]]:
        """Yield each batch's position and outcomes as it ends. Lost batches are run again."""
        if batches and isinstance(batches[0].recourse, FunctionRecourse):
            yield from enumerate(map(self.solve, batches))
            return
        pending = dict(enumerate(batches))
        last = Deadline(max((batch.deadline.end for batch in batches), default=0.0))
        with contextlib.suppress(OutOfTime):
            for index, outcomes in self.map(solve_batch, batches, last):
                if pending.pop(index).options.solver == "auto" and "highs" in outcomes.solvers:
                    announce_fallback()  # A worker's own log is not shown.
                yield index, outcomes
        # Past their deadline, these only get the status that says so.
        yield from ((index, solve_batch(batch)) for index, batch in pending.items())

    def map(
        self,
        function: Callable[[Task], Answer],
        tasks: Sequence[Task],
        deadline: Deadline = NEVER,
        restarts: int = _RESTARTS,
    ) -> Generator[tuple[int, Answer], None, None]:
        """Yield each task's position and `function(task)` as it ends. Lost tasks are run again.

        Closing the iterator early stops the tasks that remain. So does `OutOfTime`, which is raised
        if other processes have not answered soon after the `deadline`. Without `restarts` a task
        may well kill its process, so even a single one is sent to a worker.
        """
        pending = dict(enumerate(tasks))
        if self.client is None and (self.count == 1 or (restarts and len(pending) <= 1)):
            yield from ((index, function(task)) for index, task in pending.items())
            return
        for _ in range(restarts + 1):
            try:
                yield from self._drain(function, pending, deadline)
                return
            except futures.BrokenExecutor:
                _log.warning("A worker died. Running %d unfinished tasks again.", len(pending))
        raise SolverError(
            "Workers keep dying, perhaps for lack of memory. Finished labels are kept; "
            "run again with fewer `workers`."
        )

    def solve(self, batch: Batch) -> Outcomes:
        """Solve one large batch in pieces, and return its outcomes in order."""
        recourse: Any = batch.recourse
        if isinstance(recourse, FunctionRecourse):
            if (key := (recourse.fingerprint, id(recourse.call))) not in self._callers:
                self._callers[key] = Caller(self, recourse, self._calls)
            return self._callers[key].solve(batch)
        if self.client is None and self.count == 1:
            return solve_batch(batch)
        slots = self.count if self.client is None else max(self.count, _CLUSTER_SLOTS)
        step = max(1, len(batch) // (16 * slots))
        if batch.recourse.has_duals:  # LPs gain from the last basis, which lasts for one piece.
            step = max(_LP_CHUNK, len(batch) // (2 * slots))
        if together := len(batch) > 1 and oracle_for(batch).packs_together(batch):
            step = min(_PACKED_CHUNK, -(-len(batch) // slots))
        pieces = batch.pieces(step)
        done: list[Outcomes] = []
        if self.client is None and len(batch) > _LP_CHUNK and not together:
            done, pieces = _while_quick(pieces)
        finished = dict(self.run(pieces)) if pieces else {}
        return join(done + [finished[index] for index in range(len(pieces))])

    def _drain(
        self, function: Callable[[Task], Answer], pending: dict[int, Task], deadline: Deadline
    ) -> Iterator[tuple[int, Answer]]:
        local = self.client is None
        executor = local_executor(self.count) if local else self.client.get_executor(pure=False)
        running: dict[futures.Future, int] = {}
        try:
            for index, task in pending.items():
                running[executor.submit(function, task)] = index
            for future in _completed(list(running), deadline.shifted(_LATE_SECONDS)):
                answer = self._result(future)
                index = running.pop(future)
                del pending[index]
                yield index, answer
        finally:
            if running and local:
                executor.shutdown(wait=True, kill_workers=True)
            elif running:
                executor.shutdown(wait=False)

    def _result(self, future: futures.Future) -> Any:
        try:
            return future.result()
        except Exception as error:
            if self.client is None or isinstance(error, Neur2SPError | OutOfTime):
                raise
            raise SolverError(
                f"The Dask cluster could not finish a batch: {error!r:.300}. Check that its "
                "workers have this package and enough memory, then run again."
            ) from error


def _completed(running: list[futures.Future], deadline: Deadline) -> Iterator[futures.Future]:
    try:
        yield from futures.as_completed(running, None if deadline == NEVER else deadline.left)
    except TimeoutError:
        raise OutOfTime from None


def _while_quick(pieces: list[Batch]) -> tuple[list[Outcomes], list[Batch]]:
    """Solve pieces here while the job looks quick; return them and those that remain."""
    total, started = sum(map(len, pieces)), time.perf_counter()
    pieces = [pieces[0].part(slice(1)), pieces[0].part(slice(1, None)), *pieces[1:]]
    remaining = [piece for piece in pieces if len(piece)]
    done: list[Outcomes] = []
    while remaining:
        done.append(solve_batch(remaining.pop(0)))
        elapsed, solved = time.perf_counter() - started, sum(map(len, done))
        if elapsed > 0.002 and elapsed * total / solved > _SERIAL_SECONDS:
            break
    return done, remaining


@contextlib.contextmanager
def open_workers(spec: WorkerSpec) -> Iterator[Workers]:
    """The workers that `spec` describes. Connections and solver models end with the block."""
    if isinstance(spec, Workers):
        yield spec
        return
    with contextlib.ExitStack() as stack:
        stack.callback(release_solvers)
        if isinstance(spec, str):
            spec = stack.enter_context(_connect(spec))
        if hasattr(spec, "get_executor"):
            if not spec.nthreads():
                _log.info("The Dask cluster has no workers yet. Its work will wait for them.")
            yield Workers(client=spec)
        elif spec is None:
            import loky

            yield Workers(loky.cpu_count())
        elif isinstance(spec, numbers.Integral) and int(spec) >= 1:
            yield Workers(int(spec))
        else:
            raise InputError(f"`workers` is {spec!r}. Give a positive number or a Dask client.")


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "`workers=ADDRESS` needs Dask. Install this project's 'cluster' extra."
        ) from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one, or correct the address "
            "in `workers=ADDRESS`."
        ) from None
