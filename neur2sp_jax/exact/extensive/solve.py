"""A solve of the extensive form that keeps to its deadline, and can run beside other work."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax.solvers import Background, LinearModel, Result, Session, SolverOptions, Status

_POLL_SECONDS = 0.5
SMALL_ENTRIES = 30_000
"""A model this small heeds a time limit at once, so it is not worth a process's start-up."""


class ExtensiveSolve:
    """Leaving a `with` block ends it. A small model is solved in `wait`, unless `aside`.

    The cost of fixed variables is taken out, so that it cannot close the solver's relative gap.
    """

    def __init__(
        self,
        model: LinearModel,
        options: SolverOptions,
        deadline: Deadline,
        start: Array | None = None,
        *,
        aside: bool = False,
    ) -> None:
        fixed = model.lower == model.upper
        self._offset = float(model.cost[fixed] @ model.lower[fixed])
        self._model = replace(model, cost=np.where(fixed, 0.0, model.cost))
        self._options, self._deadline = options, deadline
        if start is not None:
            start = np.append(start, np.full(len(model.cost) - len(start), np.nan))
        self._start, self._result = start, Result(Status.LIMIT, "")
        self._background = None
        if aside or model.matrix.nnz + sum(model.matrix.shape) > SMALL_ENTRIES:
            self._background = Background(self._model, options, deadline, self._start)

    def __enter__(self) -> "ExtensiveSolve":
        return self

    def __exit__(self, *error: object) -> None:
        self.stop()

    def stop(self) -> None:
        """End the solve, keeping what it has found."""
        if self._background is not None:
            self._background.stop()

    def wait(self, tell: Callable[[Result], None] = lambda news: None) -> None:
        """Let it run to its end or its deadline, and `tell` how it stands now and then."""

        def note(news: Result) -> None:
            self._result = self._result.after(news, time.perf_counter() - started)
            tell(self.poll())

        while self._background is not None and not self._background.wait(_POLL_SECONDS):
            tell(self.poll())
        if self._background is None:
            started, session = time.perf_counter(), Session(self._options)
            end = session.solve(self._model, deadline=self._deadline, start=self._start, watch=note)
            found = self._result.after(end, time.perf_counter() - started).incumbents
            self._result = replace(end, incumbents=found)

    def poll(self) -> Result:
        """The best solution and bound so far."""
        if self._background is not None:
            self._result = self._background.poll()
        result, offset = self._result, self._offset
        incumbents = tuple((seconds, cost + offset) for seconds, cost in result.incumbents)
        objective, bound = result.objective + offset, result.bound + offset
        return replace(result, objective=objective, bound=bound, incumbents=incumbents)
