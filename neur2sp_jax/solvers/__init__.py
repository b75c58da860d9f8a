"""One sparse model type, solved by Gurobi, HiGHS or PIQP.

A `Session` takes a `LinearModel`, scales it, keeps it loaded for the next one, and checks each
answer. `Background` runs one long solve in a child process.
"""

from neur2sp_jax.solvers.background import Background
from neur2sp_jax.solvers.interrupts import interrupt_solves
from neur2sp_jax.solvers.model import LinearModel, Result, Rows, SolverOptions, Status, Visit
from neur2sp_jax.solvers.session import Session, solve_model, write_model

__all__ = [
    "Background",
    "LinearModel",
    "Result",
    "Rows",
    "Session",
    "SolverOptions",
    "Status",
    "Visit",
    "interrupt_solves",
    "solve_model",
    "write_model",
]
