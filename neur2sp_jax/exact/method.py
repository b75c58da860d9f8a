"""What the scheduler runs, and what a heuristic may see of the search."""

import abc
from typing import ClassVar, Protocol

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax.exact.benders.engine import Pass
from neur2sp_jax.exact.benders.master import Master
from neur2sp_jax.exact.budget import Budget
from neur2sp_jax.problem import ScenarioSet, TwoStageProblem
from neur2sp_jax.problem.cuts import Cuts
from neur2sp_jax.recourse.evaluation import Evaluation, Evaluator
from neur2sp_jax.solvers import LinearModel

SLICE = 0.5
"""The effort of one step, for a method that can pause at any point."""


class SearchView(Protocol):
    """A search as a heuristic sees it. It can only ask and submit; `Engine` explains each part."""

    @property
    def problem(self) -> TwoStageProblem: ...
    @property
    def scenarios(self) -> ScenarioSet: ...
    @property
    def evaluator(self) -> Evaluator: ...
    @property
    def deadline(self) -> Deadline: ...
    @property
    def master(self) -> Master: ...
    @property
    def extensive_form(self) -> LinearModel: ...
    @property
    def best(self) -> Evaluation | None: ...
    @property
    def cost(self) -> float: ...
    @property
    def cutoff(self) -> float: ...
    @property
    def proved(self) -> bool: ...
    @property
    def relaxed_optimum(self) -> Array | None: ...
    @property
    def reduced_costs(self) -> Array: ...
    @property
    def linked(self) -> Array: ...
    @property
    def infeasible_share(self) -> float: ...

    def relative(self, cost: float, bound: float) -> float: ...
    def tried(self, x: Array) -> bool: ...
    def evaluated(self, x: Array) -> bool: ...
    def feasibility_cuts(self, x: Array) -> Cuts: ...
    def separate(self, x: Array) -> Pass: ...
    def evaluate(self, x: Array) -> Pass: ...
    def consider(self, x: Array, *, proving: bool = False) -> float: ...
    def submit(self, x: Array, source: str = "search") -> bool: ...
    def submit_plan(self, solution: Array, source: str = "search") -> bool: ...
    def used(self, solver: str) -> None: ...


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
    """Looks for better decisions. List a new one in `heuristics.HEURISTICS`."""

    def __init__(self, search: SearchView, rng: np.random.Generator) -> None:
        self._search, self._first, self._rng = search, search.problem.first, rng

    @staticmethod
    def applies(search: SearchView) -> bool:
        """Whether it suits the problem. By default, one with first-stage integers."""
        return bool(search.problem.first.integer.any())
