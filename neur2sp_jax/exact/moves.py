"""Moves that solve a small MIP for a better decision. Each adapts its size to its last solves."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.clock import Deadline
from neur2sp_jax.exact.engine import Engine
from neur2sp_jax.exact.extensive import entries_per_scenario, extensive_form
from neur2sp_jax.exact.neighbourhoods import Neighbourhoods, Size
from neur2sp_jax.exact.restriction import Restriction, restrict
from neur2sp_jax.problem import ScenarioSet
from neur2sp_jax.solvers import LinearModel, Result, Session, SolverOptions, Status

MOVE_ENTRIES = 400_000
"""The most entries of an extensive form that a move builds."""

_MASTER_ROWS = 600
_REPEATS = 8


@dataclass(frozen=True, eq=False)
class Proposal:
    """A MIP whose leading columns are a decision. It can be solved on any thread or worker."""

    restriction: Restriction
    cutoff: float = np.inf
    free: Array | None = None

    def solve(self, options: SolverOptions, deadline: Deadline) -> Result:
        """Solve it, and give the solution in the unrestricted model's columns."""
        inner = self.restriction
        if not len(inner.free):
            return Result(Status.OPTIMAL, "", inner.values)
        cutoff = self.cutoff - inner.offset if self.cutoff < np.inf else None
        options = replace(options, gap=1e-4)
        result = Session(options).solve(inner.model, deadline=deadline, cutoff=cutoff)
        return result if result.x is None else replace(result, x=inner.expanded(result.x))


class Move(abc.ABC):
    """`size` counts the variables that the move frees, or the scenarios that it samples."""

    needs_root, needs_best = True, False

    def __init__(self, engine: Engine, rng: np.random.Generator, size: float, most: int) -> None:
        self._engine, self._rng, self._first = engine, rng, engine.problem.first
        self._neighbourhoods = Neighbourhoods(engine, rng)
        self.size = Size(size, most)

    @abc.abstractmethod
    def propose(self) -> Proposal | None:
        """The next MIP, unless there is none to be had now."""

    def make(self, options: SolverOptions, deadline: Deadline) -> None:
        """Propose, solve and absorb."""
        if (proposal := self.propose()) is not None:
            self.absorb(proposal, proposal.solve(options, deadline))

    def absorb(self, proposal: Proposal, result: Result) -> None:
        """Consider the decision found."""
        before = self._engine.cost
        self._engine.solvers.add(result.solver)
        if result.x is not None:
            self._suggest(result.x)
        self._adapt(proposal, result, self._engine.cost < before)

    def _suggest(self, solution: Array) -> None:
        self._engine.suggest(solution[: self._first.size], "search")

    def _adapt(self, proposal: Proposal, result: Result, improved: bool) -> None:
        self.size.adapt(stopped=result.status == Status.LIMIT, improved=improved)

    def _centre(self) -> Array:
        engine = self._engine
        if engine.best is not None:
            return engine.best.x
        relaxed = engine.relaxed_optimum
        return self._first.snapped(
            np.zeros(self._first.size) if relaxed is None else np.ceil(relaxed)
        )

    def _around(self, model: LinearModel, centre: Array, free: Array) -> Restriction | None:
        held = np.full(len(model.cost), np.nan)
        held[: len(centre)] = np.where(free, np.nan, centre)
        return restrict(model, held)


class MasterMove(Move):
    """The integer master around the best decision. It stays in a neighbourhood while it learns."""

    def __init__(self, engine: Engine, rng: np.random.Generator) -> None:
        super().__init__(engine, rng, 30, int(engine.problem.first.integer.sum()))
        self._again: Array | None = None
        self._repeats, self._fresh = 0, False
        self._last: Array | None = None

    def propose(self) -> Proposal | None:
        engine, centre, relaxed = self._engine, self._centre(), self._engine.relaxed_optimum
        free, self._again = self._again, None
        if free is None:
            free, self._repeats = self._neighbourhoods.draw(centre, self.size.count), 0
        if relaxed is not None and (engine.best is None or self._last is None):
            centre = np.round(relaxed)
            free = (
                ~self._first.integer
                | (abs(relaxed - centre) > 1e-6)
                | (free & (engine.best is None))
            )
        points = [x for x in (centre, relaxed, self._last) if x is not None]
        self._last = centre if self._last is None else self._last
        restriction = self._around(engine.master.model(points, _MASTER_ROWS), centre, free)
        cutoff = engine.cutoff if engine.master.ready else np.inf
        if restriction is None:
            self.size.adapt(stopped=False)
        return None if restriction is None else Proposal(restriction, cutoff=cutoff, free=free)

    def _suggest(self, solution: Array) -> None:
        self._last = self._first.snapped(solution[: self._first.size])
        self._fresh = self._last.tobytes() not in self._engine.costs
        super()._suggest(solution)

    def _adapt(self, proposal: Proposal, result: Result, improved: bool) -> None:
        if result.x is not None and result.status == Status.OPTIMAL and self._fresh:
            self._repeats += 1
            if self._repeats < _REPEATS:
                self._again = proposal.free
                return
            result = result if improved else replace(result, status=Status.LIMIT)
        super()._adapt(proposal, result, improved)


class SampleMove(Move):
    """The extensive form of a few scenarios, which sees structure that weak cuts hide."""

    needs_root = False

    def __init__(self, engine: Engine, rng: np.random.Generator) -> None:
        most = min(
            len(engine.scenarios), max(1, MOVE_ENTRIES // entries_per_scenario(engine.problem))
        )
        super().__init__(engine, rng, 3, most)

    def propose(self) -> Proposal | None:
        engine, centre = self._engine, self._centre()
        model = extensive_form(engine.problem, self._sample())
        barriers = engine.master.barriers(centre, _MASTER_ROWS)
        model = model.with_rows(barriers.rows(len(centre)), barriers.levels)
        share = 1.0 if engine.best is None else self._rng.choice([0.15, 0.3, 0.6, 1.0])
        free = self._neighbourhoods.draw(centre, max(10, round(share * self._first.integer.sum())))
        restriction = self._around(model, centre, free)
        return None if restriction is None else Proposal(restriction)

    def _sample(self) -> ScenarioSet:
        """One scenario from each stratum of cost, under the weights that the risk gives them."""
        engine, count = self._engine, self.size.count
        scenarios, weights = engine.scenarios, engine.scenarios.probabilities
        order = self._rng.permutation(len(scenarios))
        if engine.best is not None:
            costs = engine.best.outcomes.values
            order, weights = np.argsort(costs), engine.evaluator.risk.weights(costs, weights)
        places = np.searchsorted(
            np.cumsum(weights[order]), (np.arange(count) + self._rng.random(count)) / count
        )
        chosen, repeats = np.unique(order[np.minimum(places, len(order) - 1)], return_counts=True)
        return ScenarioSet(scenarios.values[chosen], repeats / count)


class WholeMove(Move):
    """The extensive form of all scenarios, around the best decision."""

    needs_best = True

    def __init__(
        self, engine: Engine, rng: np.random.Generator, model: Callable[[], LinearModel]
    ) -> None:
        super().__init__(engine, rng, 20, int(engine.problem.first.integer.sum()))
        self._model = model

    def propose(self) -> Proposal | None:
        best = self._engine.best
        if best is None:
            return None
        free = self._neighbourhoods.draw(best.x, self.size.count)
        restriction = self._around(self._model(), best.x, free)
        return None if restriction is None else Proposal(restriction, cutoff=self._engine.cutoff)

    def _suggest(self, solution: Array) -> None:
        self._engine.suggest_plan(solution, "search")


class PlanMove(WholeMove):
    """For integer recourse: the same, also holding the recourse's far-off whole variables."""

    def __init__(
        self, engine: Engine, rng: np.random.Generator, model: Callable[[], LinearModel]
    ) -> None:
        super().__init__(engine, rng, model)
        self._columns = self._first.size + engine.problem.second.size
        self.size = Size(max(5, 1800 / len(engine.scenarios)), self._columns)

    def propose(self) -> Proposal | None:
        engine, best = self._engine, self._engine.best
        if best is None or best.outcomes.solutions is None:
            return None
        size, seed = (
            self._first.size,
            self._rng.choice(np.flatnonzero(engine.linked), self._rng.integers(1, 4)),
        )
        free = np.zeros(self._columns, bool)
        free[np.argsort(self._neighbourhoods.distances(seed))[: self.size.count]] = True
        free |= ~np.append(self._first.integer, engine.problem.second.integer)
        plans = np.where(free[size:], np.nan, np.round(best.outcomes.solutions))
        held = np.full(len(self._model().cost), np.nan)
        held[: size + plans.size] = np.append(np.where(free[:size], np.nan, best.x), plans)
        restriction = restrict(self._model(), held)
        return None if restriction is None else Proposal(restriction, cutoff=engine.cutoff)


def make_moves(
    engine: Engine, rng: np.random.Generator, model: Callable[[], LinearModel]
) -> list[Move]:
    """The moves that suit the problem. `model` gives its extensive form."""
    problem = engine.problem
    whole, convex = problem.first.integer.any(), problem.recourse.continuous
    fits = len(engine.scenarios) * entries_per_scenario(problem) <= MOVE_ENTRIES
    moves: list[Move] = [MasterMove(engine, rng)] if whole else []
    if whole or not convex:
        moves.append(SampleMove(engine, rng))
    if fits and whole:
        moves.append(WholeMove(engine, rng, model))
    if fits and not convex and engine.linked.any():
        moves.append(PlanMove(engine, rng, model))
    return moves
