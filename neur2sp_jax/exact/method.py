"""What the scheduler runs, and what a heuristic may see of the search."""

import abc
from typing import ClassVar, Protocol

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax.exact.benders.engine import Pass
from neur2sp_jax.exact.benders.master import Master
from neur2sp_jax.exact.budget import Budget
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.problem.cuts import Cuts
from neur2sp_jax.recourse.evaluation import Evaluation, Evaluator

SLICE = 0.5
"""The effort of one step, for a method that can pause at any point."""


class SearchView(Protocol):
    """A search as a heuristic sees it. It can only ask and submit, so it cannot spoil a result."""

    evaluator: Evaluator
    """Has the problem, the risk measure and the solver's options."""
    deadline: Deadline
    solvers: set[str]
    """The solvers that have taken part."""

    @property
    def master(self) -> Master:
        """The master problem: its cuts, its estimates and its relaxation's optimum."""

    @property
    def best(self) -> Evaluation | None:
        """The best decision so far."""

    @property
    def cutoff(self) -> float:
        """A decision that costs at least this need not be looked at."""

    def separate(self, x: Array) -> Pass:
        """Give the master the cuts at `x`, which may be fractional."""

    def feasibility_cuts(self, x: Array) -> Cuts:
        """The feasibility cuts that `x` breaks. The master does not get them."""

    def tried(self, x: Array) -> bool:
        """Whether this decision has been submitted before."""

    def submit(self, x: Array) -> bool:
        """Have a decision evaluated, and say whether it is now the best."""


class Method(abc.ABC):
    """Something that a search shares its budget with."""

    name: ClassVar[str]
    finished = False

    @abc.abstractmethod
    def step(self, budget: Budget) -> None:
        """Work for about as long as the budget lasts, or less."""

    @property
    def idle(self) -> bool:
        """Whether it has nothing to do for now."""
        return False

    @property
    def due(self) -> float:
        """A share of the budget that it gets whether or not it pays. The best paying one has 1."""
        return 0.0


class Heuristic(Method):
    """Looks for better decisions. It needs a `name` and a `step`, and a line in `HEURISTICS`."""

    def __init__(self, search: SearchView, rng: np.random.Generator) -> None:
        self._search, self._first, self._rng = search, search.evaluator.problem.first, rng

    @staticmethod
    def applies(problem: TwoStageProblem) -> bool:
        """Whether it suits the problem. By default, one with first-stage integers."""
        return bool(problem.first.integer.any())
