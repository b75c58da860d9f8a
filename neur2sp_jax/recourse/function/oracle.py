"""Calls a recourse that is a function, in this process, and stores each reply as it comes."""

import contextlib
import ctypes
import hashlib
import json
import math
import threading
import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import NEVER
from neur2sp_jax._base.errors import InputError, SolverError
from neur2sp_jax.problem.function import FunctionRecourse, PackedCall, Reply
from neur2sp_jax.recourse.outcomes import Batch, Outcomes
from neur2sp_jax.solvers import SolverOptions, Status

_SAME = 1e-9  # Relative. Two answers may differ by this much, as a sum in another order does.
_POLL_SECONDS = 0.05
_GRACE_SECONDS = 2.0  # Past a deadline, how long a call that is under way is waited for.
_HANGING = 20  # A call that is then so many times as old as the slowest before it has hung.

_thread = threading.local()


class Unportable(InputError):
    """A worker cannot unpack the function."""


@dataclass(eq=False)
class Calls:
    """Work for one process, and what came of it.

    Attributes:
        twice: The pairs, by position, that are called again to compare the answers.
        log: A file to which each reply is added at once.
        replies: Those of the first pairs. A deadline or a `fault` leaves the rest without one.
        slowest: The seconds of the slowest call known, and `seconds` those of these calls together.
    """

    batch: Batch
    twice: Collection[int] = ()
    log: Path | None = None
    slowest: float = 0.0
    replies: list[Reply] = field(default_factory=list)
    fault: InputError | None = None
    seconds: float = 0.0
    _since: float = math.inf

    def run(self) -> tuple[list[Reply], InputError | None, float, float]:
        """Make the calls. Returns `replies`, `fault`, `seconds` and `slowest`."""
        recourse: Any = self.batch.recourse
        call = _unpacked(recourse.call)
        if recourse.time_limit is None and (self.batch.deadline == NEVER or not recourse.audited):
            self._call_all(recourse, call)
        else:
            self._watch(recourse, call)
        return list(self.replies), self.fault, self.seconds, self.slowest

    def _watch(self, recourse: FunctionRecourse, call: Any) -> None:
        """Leave the calls to a thread, so that one that hangs can be given up."""
        thread = threading.Thread(target=self._call_all, args=(recourse, call), daemon=True)
        thread.start()
        try:
            while thread.is_alive():
                thread.join(_POLL_SECONDS)
                done, age = len(self.replies), time.monotonic() - self._since
                late = self.batch.deadline.shifted(_GRACE_SECONDS).passed
                if age > (limit := recourse.time_limit or math.inf):
                    why = f"gave no answer within its `call_limit` of {limit:g} s"
                elif late and age > _GRACE_SECONDS + _HANGING * self.slowest:
                    why = f"had given no answer after {age:.0f} s, when the time limit ended,"
                elif late:
                    return
                else:
                    continue
                return self._fail(recourse, done, why, "Make it end, or allow it more time.")
        finally:
            if thread.is_alive():  # This ends it as soon as it runs Python code again.
                identity, stop = ctypes.c_ulong(thread.ident or 0), ctypes.py_object(_GivenUp)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(identity, stop)

    def _call_all(self, recourse: FunctionRecourse, call: Any) -> None:
        batch = self.batch
        with contextlib.suppress(_GivenUp):
            for place, pair in enumerate(zip(batch.decisions, batch.scenarios, strict=True)):
                if batch.deadline.passed:
                    return
                try:
                    reply = self._reply(call, pair)
                    if place in self.twice:
                        _require_same(reply, self._reply(call, pair))
                    if self.log is not None:
                        keep(self.log, pair_key(*pair), reply)
                except InputError as error:
                    what, _, remedy = str(error).partition("\n")
                    return self._fail(recourse, place, what, remedy, error.__cause__)
                except Exception as error:  # In a thread of its own, it would go unseen.
                    return self._fail(recourse, place, f"raised {error!r:.300}", "", error)
                self.replies.append(reply)

    def _reply(self, call: Any, pair: tuple[Array, Array]) -> Reply:
        self._since = started = time.monotonic()
        try:
            return call(*pair) or Reply(math.inf)
        except SolverError:
            return Reply(math.nan)
        finally:
            self._since, spent = math.inf, time.monotonic() - started
            self.seconds, self.slowest = self.seconds + spent, max(self.slowest, spent)

    def _fail(
        self, recourse: FunctionRecourse, place: int, what: str, remedy: str, cause: Any = None
    ) -> None:
        pair = recourse.describe(self.batch.decisions[place], self.batch.scenarios[place])
        source = recourse.source[0].upper() + recourse.source[1:]
        text = f"{source} {what} {pair}. {remedy}"
        if what[:1].isupper():  # A whole sentence, as a reader raises.
            text = f"{source} failed {pair}. {what} {remedy}"
        self.fault = InputError(text.strip())
        self.fault.__cause__ = cause


class _GivenUp(BaseException):
    """Raised inside a call that nobody waits for any more."""


class FunctionOracle:
    """Calls the function for each pair. A fault in it is raised, with that pair in the message."""

    def __init__(self, recourse: FunctionRecourse, options: SolverOptions) -> None:
        self._recourse = recourse

    @staticmethod
    def accepts(recourse: object) -> bool:
        return isinstance(recourse, FunctionRecourse)

    def evaluate(self, batch: Batch) -> Outcomes:
        replies, fault, *_ = Calls(batch).run()
        if fault:
            raise fault
        return as_outcomes(batch, [*replies, *[None] * (len(batch) - len(replies))], len(replies))

    def packs_together(self, batch: Batch) -> bool:
        return False

    def release(self) -> None:
        getattr(self._recourse.call, "release", lambda: None)()


def as_outcomes(batch: Batch, replies: Sequence[Reply | None], calls: int) -> Outcomes:
    """The batch's outcomes. `None` is a pair that the deadline left without a call."""
    recourse: Any = batch.recourse
    given = [reply or Reply(math.nan, bound=-math.inf) for reply in replies]
    costs = np.array([reply.cost for reply in given], float)
    bounds = np.array([r.cost if r.bound is None else r.bound for r in given], float)
    stopped = np.array([reply is None for reply in replies], bool) | (bounds < costs)
    kinds = [costs == np.inf, costs == -np.inf, stopped, np.isnan(costs)]
    status = np.select(kinds, [Status.INFEASIBLE, Status.UNBOUNDED, Status.LIMIT, Status.FAILED])

    def table(rows: list[Array | None], blank: Array) -> Array:
        return np.reshape([blank if row is None else row for row in rows], (-1, len(blank)))

    unknown, zeros = np.full(len(recourse.names), np.nan), np.zeros(recourse.plan_size)
    slopes = table([r.subgradient for r in given], unknown) if batch.subgradients else None
    return Outcomes(
        values=np.where(np.isfinite(costs), costs, np.nan),
        bounds=bounds,
        status=status.astype(np.int8),
        slack=np.zeros(len(given)),
        decision_slopes=slopes,
        solutions=table([reply.plan for reply in given], zeros) if batch.solutions else None,
        solvers=frozenset(reply.solver for reply in given if reply.solver),
        solver_calls=calls,
    )


def pair_key(x: Array, scenario: Array) -> str:
    """A short stand-in for a pair."""
    return hashlib.blake2b((np.append(x, scenario) + 0.0).tobytes(), digest_size=12).hexdigest()


def keep(log: Path, key: str, reply: Reply) -> None:
    """Add a reply, without its plan, as one line. A line that a kill cuts short spoils no other."""
    slopes = None if reply.subgradient is None else reply.subgradient.tolist()
    line = json.dumps([key, float(reply.cost), slopes, reply.bound, reply.solver])
    try:
        with log.open("ab", buffering=0) as stream:
            stream.write(f"\n{line}".encode())
    except OSError as error:
        raise InputError(f"Cannot write {log}: {error.strerror}. Free some space.") from None


def kept(folder: Path) -> dict[str, Reply]:
    """The replies in a folder's logs, by `pair_key`. A damaged line counts as no call."""
    found = {}
    for line in (line for log in folder.glob("*.jsonl") for line in log.read_bytes().splitlines()):
        with contextlib.suppress(ValueError, TypeError):
            key, cost, slopes, bound, solver = json.loads(line)
            found[key] = Reply(float(cost), slopes and np.array(slopes, float), None, bound, solver)
    return found


def _unpacked(call: Any) -> Any:
    """This thread keeps the last function that it was sent, with whatever that has compiled."""
    if not isinstance(call, PackedCall):
        return call
    if getattr(_thread, "packed", None) != call:
        try:
            _thread.call, _thread.packed = call.unpacked(), call
        except Exception as error:
            raise Unportable(repr(error)) from None
    return _thread.call


def _require_same(one: Reply, other: Reply) -> None:
    if not np.isclose(one.cost, other.cost, _SAME, 0, equal_nan=True):
        raise InputError(
            f"gave two answers, of the costs {one.cost:.12g} and then {other.cost:.12g},\nIt must "
            "take all that is random from its scenario. Draw a seed as a scenario value, and start "
            "each random generator from it."
        )
