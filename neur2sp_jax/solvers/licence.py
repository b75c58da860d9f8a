"""Which solver takes a model, given what the Gurobi licence admits."""

import contextlib
import functools
import logging
import threading
import weakref
from typing import Any

from neur2sp_jax.errors import InputError
from neur2sp_jax.solvers.model import LinearModel, SolverOptions

RESTRICTED_SIZE = 2000
"""The most variables, and the most rows, under the licence that ships with gurobipy."""

_LEASE_SECONDS = 5.0  # Asking a licence server is slow, so a lease outlives a run of small models.

_log = logging.getLogger(__name__)
_thread = threading.local()
_refusals: dict[bool, str | None] = {}  # Why Gurobi cannot take a large model, or a small one.


class NoLicence(Exception):
    """Gurobi cannot start. From now on, `choose_solver` knows why."""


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
            _refusals.update(dict.fromkeys((False, True), str(error)))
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


def choose_solver(requested: str, columns: int, rows: int) -> str:
    """Resolve `auto` for a model of this size, or check that Gurobi can take it."""
    if requested == "highs":
        return requested
    refusal = _refusal(max(columns, rows) > RESTRICTED_SIZE)
    if refusal is None:
        return "gurobi"
    if requested == "gurobi":
        raise InputError(
            f"Gurobi cannot solve a model of {columns:,} variables and {rows:,} rows: {refusal}. "
            "Use --solver=auto or --solver=highs, or install a full Gurobi licence."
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
    reason = _refusal(False) or _refusal(True) or "a worker has no licence for the model"
    _log.info("Using HiGHS where Gurobi cannot be used: %s.", reason)


def _refusal(large: bool) -> str | None:
    if large not in _refusals:
        _refusals[large] = _probe(large)
    return _refusals[large]


def _probe(large: bool) -> str | None:
    try:
        import gurobipy as gp
    except ImportError:
        return "gurobipy is not installed"
    try:
        held = lease()
        with gp.Model(env=held.environment) as probe:
            probe.addMVar(RESTRICTED_SIZE + 1 if large else 1)
            probe.optimize()
    except NoLicence as error:
        return str(error)
    except gp.GurobiError as error:
        if error.errno == gp.GRB.Error.SIZE_LIMIT_EXCEEDED:
            return f"its licence is limited to {RESTRICTED_SIZE:,} variables and rows"
        return str(error)
    return None
