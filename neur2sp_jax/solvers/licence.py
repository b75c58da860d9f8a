"""Which solver takes a model, given what is installed and what the Gurobi licence admits."""

import contextlib
import functools
import logging
import threading
import time
import weakref
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

from neur2sp_jax._base.clock import NEVER, Deadline
from neur2sp_jax._base.errors import InputError, SolverError
from neur2sp_jax.solvers.model import LinearModel, SolverOptions

RESTRICTED_SIZE = 2000
"""The most variables, and the most rows, under the licence that ships with gurobipy."""

_LEASE_SECONDS = 5.0  # Asking a licence server is slow, so a lease outlives a run of small models.
_FIRST_WAIT, _LONGEST_WAIT = 0.01, 60.0  # Seconds between tries at a licence that keeps failing.
_WAITS_PER_TRY = 20  # Tries that are slow to fail take only this small a share of the time.

_log = logging.getLogger(__name__)
_thread = threading.local()
_verdicts: dict[bool, "_Verdict"] = {}  # Whether Gurobi can take a large model, or a small one.


@dataclass(frozen=True)
class _Verdict:
    """Why Gurobi refuses, if it does, and until when that is believed without asking again."""

    refusal: str | None = None
    until: Deadline = NEVER
    failures: int = 0


class NoLicence(Exception):
    """Gurobi cannot start now."""


class BeyondLicence(InputError):
    """Gurobi was asked for by name, and its licence does not admit a model."""


class NotInstalled(SolverError):
    """A model needs HiGHS, and highspy is missing."""


class Lease:
    """A silent Gurobi environment, which gives its licence back once nothing refers to it."""

    def __init__(self) -> None:
        import gurobipy as gp

        try:
            self.environment = gp.Env(empty=True)
            weakref.finalize(self, self.environment.dispose)
            self.environment.setParam("OutputFlag", 0)
            self.environment.start()
        except gp.GurobiError as error:
            for large, verdict in list(_verdicts.items()):
                if verdict.refusal is None:
                    _verdicts.pop(large, None)
            raise NoLicence(str(error)) from None
        # Gurobi would take Ctrl-C for itself during a solve, and lose it if the solve then ends.
        with contextlib.suppress(gp.GurobiError):
            self.environment.setParam("GURO_PAR_NOSIGNALS", 1)


def lease() -> Lease:
    """This thread's lease. Gurobi forbids sharing an environment between threads."""
    held = _thread.lease() if hasattr(_thread, "lease") else None
    if held is None:
        held = Lease()
        _thread.lease = weakref.ref(held)
        keeper = threading.Timer(_LEASE_SECONDS, id, [held])
        keeper.daemon = True
        keeper.start()
    return held


def gurobi_environment() -> Any:
    """A silent environment for the caller's own models. It lasts as long as this thread."""
    _thread.kept = lease()
    return _thread.kept.environment


def internal_options() -> SolverOptions:
    """For the builder's own small solves: HiGHS, as the caller may have no licence to spare."""
    return SolverOptions("highs" if find_spec("highspy") else "auto")


def require_highs() -> None:
    """Say what to install, in place of an `ImportError`. The builder may have one solver alone."""
    if not find_spec("highspy"):
        raise NotInstalled("This model needs HiGHS. Install it with `pip install highspy`.")


def choose_solver(requested: str, columns: int, rows: int) -> str:
    """Resolve `auto` for a model of this size, or check that Gurobi can take it."""
    if requested == "highs":
        return requested
    refusal = _refusal(max(columns, rows) > RESTRICTED_SIZE, insist=requested == "gurobi")
    if refusal is None:
        return "gurobi"
    if requested == "gurobi":
        raise BeyondLicence(
            f"Gurobi cannot solve a model of {columns:,} variables and {rows:,} rows: {refusal}. "
            "Use `solver='auto'` or `solver='highs'`, or install a full Gurobi licence."
        )
    announce_fallback()
    return "highs"


def solver_for(model: LinearModel, options: SolverOptions) -> str:
    """The solver that takes `model`."""
    rows = len(model.row_lower)
    if rows <= RESTRICTED_SIZE < 2 * rows:  # Gurobi holds a ranged row as two.
        rows += int(model.ranged.sum())
    return choose_solver(options.solver, len(model.cost), rows)


@functools.cache
def announce_fallback() -> None:
    """Say, once, why `auto` is using HiGHS."""
    known = (verdict.refusal for verdict in list(_verdicts.values()))
    reason = next(filter(None, known), None) or _refusal(False) or _refusal(True)
    reason = reason or "a worker has no licence for the model"
    _log.info("Using HiGHS where Gurobi cannot be used: %s.", reason)


def _refusal(large: bool, *, insist: bool = False) -> str | None:
    """A licence error may pass, so it is tried again: at once, and then ever more rarely."""
    known = _verdicts.get(large)
    if known and not (known.failures and (insist or known.until.passed)):
        return known.refusal
    started, failures = time.perf_counter(), known.failures if known else 0
    try:
        verdict = _Verdict(_lasting_refusal(large))
    except NoLicence as error:
        wait = min(_FIRST_WAIT * 2.0 ** min(failures, 20), _LONGEST_WAIT)
        wait = max(wait, _WAITS_PER_TRY * (time.perf_counter() - started))
        verdict = _Verdict(str(error), Deadline.after(wait if failures else 0), failures + 1)
    _verdicts[large] = verdict
    return verdict.refusal


def _lasting_refusal(large: bool) -> str | None:
    try:
        import gurobipy as gp
    except ImportError:
        return "gurobipy is not installed"
    held = lease()
    try:
        with gp.Model(env=held.environment) as probe:
            probe.addMVar(RESTRICTED_SIZE + 1 if large else 1)
            probe.optimize()
    except gp.GurobiError as error:
        if error.errno != gp.GRB.Error.SIZE_LIMIT_EXCEEDED:
            raise NoLicence(str(error)) from None
        return f"its licence is limited to {RESTRICTED_SIZE:,} variables and rows"
    return None
