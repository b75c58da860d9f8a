"""Which solver takes a model, given what the Gurobi licence admits."""

import functools
import logging
import threading
from typing import Any

from neur2sp_jax.errors import InputError
from neur2sp_jax.solvers.model import LinearModel, SolverOptions

RESTRICTED_SIZE = 2000
"""The most variables, and the most rows, under the licence that ships with gurobipy."""

_log = logging.getLogger(__name__)
_thread = threading.local()


def gurobi_environment() -> Any:
    """This thread's silent Gurobi environment. Gurobi forbids sharing one between threads."""
    if not hasattr(_thread, "environment"):
        import gurobipy as gp

        environment = gp.Env(empty=True)
        environment.setParam("OutputFlag", 0)
        environment.start()
        _thread.environment = environment
    return _thread.environment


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


@functools.cache
def _refusal(large: bool) -> str | None:
    try:
        import gurobipy as gp
    except ImportError:
        return "gurobipy is not installed"
    try:
        with gp.Model(env=gurobi_environment()) as probe:
            probe.addMVar(RESTRICTED_SIZE + 1 if large else 1)
            probe.optimize()
    except gp.GurobiError as error:
        if error.errno == gp.GRB.Error.SIZE_LIMIT_EXCEEDED:
            return f"its licence is limited to {RESTRICTED_SIZE:,} variables and rows"
        return str(error)
    return None
