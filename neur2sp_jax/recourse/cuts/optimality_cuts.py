"""Solves a block of scenarios' relaxations at one decision after another, from warm bases."""

from dataclasses import dataclass, replace

import numpy as np

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax._base.tolerances import MARGINAL, NOISE
from neur2sp_jax.problem import Recourse, Stage
from neur2sp_jax.problem.cuts import Cuts
from neur2sp_jax.recourse.block_diagonal import Bases, BlockDiagonal
from neur2sp_jax.recourse.bunching import Bunches, Solved, can_bunch
from neur2sp_jax.recourse.cuts.farkas import Separator
from neur2sp_jax.recourse.cuts.mir import dual_rows
from neur2sp_jax.recourse.cuts.relaxation import Relaxation, RightHandSides
from neur2sp_jax.recourse.cuts.separability import Components
from neur2sp_jax.recourse.outcomes import Outcomes, join
from neur2sp_jax.recourse.rhs import uncertainty
from neur2sp_jax.solvers import Session, SolverOptions, Status

ENOUGH_FAILURES = 3
"""After so many infeasible scenarios the rest are skipped: the decision has to change anyway."""


@dataclass(frozen=True, eq=False)
class Separation:
    """What the relaxations say at one decision.

    Attributes:
        cuts: One below each scenario's cost, touching its relaxation if that was solved.
        duals: `(S, rows)`, the duals behind them.
        feasibility_cuts: Positive here, and at most zero wherever there is a recourse.
        outcomes: A true value wherever the relaxation's solution is a recourse for this decision.
        by_component: Each block's share of the cuts of the independent parts, if there are any.
    """

    cuts: Cuts
    duals: Array
    feasibility_cuts: Cuts
    outcomes: Outcomes
    by_component: tuple[tuple[Array, Sparse], ...] = ()

    @classmethod
    def joined(cls, parts: list["Separation"]) -> "Separation":
        """Blocks end to end."""
        return cls(
            Cuts.joined([part.cuts for part in parts]),
            np.vstack([part.duals for part in parts]),
            Cuts.joined([part.feasibility_cuts for part in parts]).distinct(),
            join([part.outcomes for part in parts]),
            tuple(share for part in parts for share in part.by_component),
        )


class Block:
    """Some scenarios' relaxations, with their solver models. It must stay on one thread.

    Blocks on one thread save memory if they are given `shared` solver models.
    """

    def __init__(
        self,
        recourse: Recourse,
        first: Stage,
        scenarios: Array,
        options: SolverOptions,
        shared: dict[int, Session] | None = None,
        components: Components | None = None,
        without: frozenset[str] = frozenset(),
        bases: Bases | None = None,
    ) -> None:
        self.relaxation = relaxation = Relaxation.of(recourse, first, scenarios, without)
        self._recourse, self._count, self._components = recourse, len(scenarios), components
        cost, inner, bunch = relaxation.cost, relaxation.inner, can_bunch(recourse, self._count)
        self._bunches = Bunches(cost[0], inner.matrix(0)) if bunch else None
        self._batcher = BlockDiagonal(
            cost, inner, relaxation.hessians, self._count, options, shared, bases, forgetful=bunch
        )
        self._separator = Separator(relaxation, self._count, first, options)

    def separate(
        self, x: Array, near: Array | None, deadline: Deadline, easing: float = 0.0
    ) -> Separation:
        """Solve at `near`, if given, and at `x` itself where that fails.

        Soft VUBs are tried first as hard bounds. If their slack would pay, the cut does not
        touch, and the scenario is solved again without them.
        """
        relaxation, count = self.relaxation, self._count
        cuts = Cuts(np.full(count, -np.inf), np.zeros((count, len(x))))
        solved, todo = Solved.blank(count, relaxation.inner.shape), np.ones(count, bool)
        exact, soft = np.zeros(count, bool), bool(relaxation.vubs.soft.any())
        tries = [(x if near is None else near, soft)] * (soft or near is not None) + [(x, False)]
        for place, softly in tries:
            point = relaxation.at(place, softly, easing)
            self._solve(point, todo, solved, deadline)
            found = relaxation.cuts(point, solved.duals, solved.y)
            done = todo & (solved.status == Status.OPTIMAL)
            if softly:
                terms = relaxation.cost * solved.y
                noise = MARGINAL * abs(terms).sum(axis=1)
                noise += abs(found.gradients) @ uncertainty(place, relaxation.first_integer)
                done &= found.at(place) >= relaxation.values(solved.y) - noise
            cuts.levels[done], cuts.gradients[done] = found.levels[done], found.gradients[done]
            exact[done], todo = place is x, todo & ~done
            if not todo.any():
                break
        if (failed := solved.status == Status.FAILED).any():  # Older duals still give a bound.
            found = relaxation.cuts(point, solved.duals)
            cuts.levels[failed] = found.levels[failed]
            cuts.gradients[failed] = found.gradients[failed]
        feasibility_cuts = [cuts.take(np.zeros(0, int))]
        for index in np.flatnonzero(solved.status == Status.INFEASIBLE)[:ENOUGH_FAILURES]:
            feasibility_cuts.append(self._separator.cuts(point, x, int(index), deadline))
        duals = np.zeros((count, dual_rows(self._recourse)))
        duals[:, relaxation.rows] = solved.duals
        outcomes, by_component = self._outcomes(solved, exact), []
        if self._components is not None:
            by_component = [self._components.cuts(relaxation, point, solved.duals, solved.y, exact)]
        return Separation(cuts, duals, Cuts.joined(feasibility_cuts), outcomes, tuple(by_component))

    def estimate(self, x: Array, duals: Array) -> Cuts | tuple[Array, Sparse]:
        """The cuts near `x` that `(S, rows)` duals from elsewhere give, by component if it can."""
        relaxation = self.relaxation
        point, duals = relaxation.at(x, soft=True), duals[:, relaxation.rows]
        if self._components is None:
            return relaxation.cuts(point, duals)
        return self._components.cuts(relaxation, point, duals, None, np.ones(self._count, bool))

    def _solve(
        self, point: RightHandSides, todo: Array, solved: Solved, deadline: Deadline
    ) -> None:
        """Enter the scenarios of the mask `todo`, until enough of them are infeasible."""
        batcher, limits = self._batcher, point.limits(self._count)
        crossed = (limits[2] > limits[3]).any(axis=1)
        solved.status[todo] = np.where(crossed, Status.INFEASIBLE, Status.LIMIT)[todo]
        failures, wanted = int((todo & crossed).sum()), todo & ~crossed
        if self._bunches is not None and wanted.all():
            deadline.check()
            self._bunches.solve(limits, lambda k: batcher.solve_one(limits, k, deadline), solved)
        left = wanted & (solved.status != Status.OPTIMAL)
        for members, result in batcher.solve(limits, left, deadline, wanted):
            solved.enter(members, result)
            failures += result.status == Status.INFEASIBLE
            if failures >= ENOUGH_FAILURES and len(members) == 1:
                break

    def _outcomes(self, solved: Solved, exact: Array) -> Outcomes:
        recourse, integers = self._recourse, solved.y[:, self._recourse.integer]
        exact = exact & (abs(integers - np.round(integers)) <= NOISE).all(axis=1)
        values = np.where(exact, self.relaxation.values(solved.y), np.nan)
        outcomes = solved.outcomes(recourse, values, solutions=not recourse.continuous)
        return replace(outcomes, solver_calls=self._count)
