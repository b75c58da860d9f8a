"""The extension point through which every label and true cost passes.

To solve a new kind of second stage, write a class with the members of `Oracle`, and list it in
`ORACLES`. On the way here, a recourse is asked only what `AnyRecourse` lists.
"""

import threading
from typing import Any, Protocol

from neur2sp_jax.problem.recourse import AnyRecourse
from neur2sp_jax.recourse.function.oracle import FunctionOracle
from neur2sp_jax.recourse.integer.oracle import IntegerOracle
from neur2sp_jax.recourse.matrix_oracle import LinearOracle, MatrixOracle, QuadraticOracle
from neur2sp_jax.recourse.outcomes import Batch, Outcomes
from neur2sp_jax.solvers import SolverOptions

_ORACLES_KEPT = 4

_thread = threading.local()


class Oracle(Protocol):
    """One way of solving a recourse. An instance serves one fingerprint, on one thread."""

    def __init__(self, recourse: Any, options: SolverOptions) -> None: ...

    @staticmethod
    def accepts(recourse: AnyRecourse) -> bool:
        """Whether it can solve this recourse."""

    def evaluate(self, batch: Batch) -> Outcomes:
        """Every pair's outcome, which must not depend on any earlier batch.

        A failure is recorded in its status, and is never raised or dropped.
        """

    def packs_together(self, batch: Batch) -> bool:
        """Whether the batch costs far less in a few large pieces than in many small ones."""

    def release(self) -> None:
        """Free any solver models, and with them a licence. It may be used again."""


ORACLES: tuple[type[Oracle], ...] = (
    *(LinearOracle, QuadraticOracle, IntegerOracle, MatrixOracle),
    FunctionOracle,
)
"""The first that accepts a recourse solves it."""


def solve_batch(batch: Batch) -> Outcomes:
    """Solve a batch in this process. This is what every kind of worker runs."""
    return oracle_for(batch).evaluate(batch)


def oracle_for(batch: Batch) -> Oracle:
    """This thread's oracle for the batch's recourse and options."""
    oracles = vars(_thread).setdefault("oracles", {})
    key = batch.recourse.fingerprint, batch.options
    if key not in oracles:
        kind = next(kind for kind in ORACLES if kind.accepts(batch.recourse))
        oracles[key] = kind(batch.recourse, batch.options)
    oracles[key] = oracles.pop(key)  # The one that was used longest ago comes first.
    if len(oracles) > _ORACLES_KEPT:
        del oracles[next(iter(oracles))]
    return oracles[key]


def release_solvers() -> None:
    """Free the solver models of this thread's oracles."""
    for oracle in vars(_thread).get("oracles", {}).values():
        oracle.release()
