"""Large neighbourhood search (LNS): solve a small MIP for a better decision, and adapt its size."""

import abc
from dataclasses import dataclass, replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax.exact.budget import Budget
from neur2sp_jax.exact.heuristics.neighbourhoods import Neighbourhoods, Size
from neur2sp_jax.exact.method import Heuristic, SearchView
from neur2sp_jax.solvers import LinearModel, Result, Session, SolverOptions, Status
from neur2sp_jax.solvers.numerics.presolve import RESTRICTION, Reduced

MOST_ENTRIES = 400_000
"""Of an extensive form that is built for one neighbourhood."""

MASTER_ROWS = 600


@dataclass(frozen=True, eq=False)
class SubMIP:
    """A MIP whose leading columns are a decision. It can be solved on any thread or worker."""

    restriction: Reduced
    cutoff: float = np.inf
    free: Array | None = None

    def solve(self, options: SolverOptions, deadline: Deadline) -> Result:
        """Solve it, and give the solution in the unrestricted model's columns."""
        inner = self.restriction
        cutoff = self.cutoff - inner.offset if self.cutoff < np.inf else None
        options = replace(options, gap=1e-4)
        result = Session(options).solve(inner.model, deadline=deadline, cutoff=cutoff)
        return RESTRICTION.invert(inner, result)


class LNS(Heuristic):
    """`size` counts the variables that it frees."""

    def __init__(
        self, search: SearchView, rng: np.random.Generator, size: float, most: int
    ) -> None:
        super().__init__(search, rng)
        self._neighbourhoods = Neighbourhoods(search, rng)
        self.size = Size(size, most)

    @abc.abstractmethod
    def propose(self) -> SubMIP | None:
        """The next MIP, unless there is none to be had now."""

    def step(self, budget: Budget) -> None:
        limits = budget.limits(self._search.evaluator.options, self._search.deadline)
        if (proposal := self.propose()) is not None:
            self.absorb(proposal, proposal.solve(*limits))

    def absorb(self, proposal: SubMIP, result: Result) -> None:
        """Consider the decision found."""
        before = self._search.best
        self._search.solvers.add(result.solver)
        if result.x is not None:
            self._submit(result.x)
        self._adapt(proposal, result, self._search.best is not before)

    def _submit(self, solution: Array) -> None:
        self._search.submit(solution[: self._first.size])

    def _adapt(self, proposal: SubMIP, result: Result, improved: bool) -> None:
        self.size.adapt(stopped=result.status == Status.LIMIT, improved=improved)

    def _centre(self) -> Array:
        search = self._search
        if search.best is not None:
            return search.best.x
        relaxed = search.master.relaxed_optimum
        return self._first.snapped(
            np.zeros(self._first.size) if relaxed is None else np.ceil(relaxed)
        )

    def _around(self, model: LinearModel, centre: Array, free: Array) -> Reduced | None:
        rest = 0, len(model.cost) - len(centre)
        return RESTRICTION.apply(model.holding(np.pad(~free, rest), np.pad(centre, rest)))
