"""Solves a block of scenarios' relaxations at one decision after another, from warm bases."""

from dataclasses import dataclass

import numpy as np

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax._base.tolerances import MARGINAL, NOISE
from neur2sp_jax.problem import Recourse, Stage
from neur2sp_jax.recourse.bunching import can_bunch
from neur2sp_jax.recourse.cuts.block_diagonal import ENOUGH_FAILURES, Bases, Bundles, Solved
from neur2sp_jax.recourse.cuts.farkas import Separator
from neur2sp_jax.recourse.cuts.mir import priced_rows
from neur2sp_jax.recourse.cuts.relaxation import Planes, Relaxation
from neur2sp_jax.recourse.cuts.separability import Parts
from neur2sp_jax.recourse.outcomes import Outcomes, join
from neur2sp_jax.recourse.rhs import uncertainty
from neur2sp_jax.solvers import Session, SolverOptions, Status


@dataclass(frozen=True, eq=False)
class OptimalityCuts:
    """What the relaxations say at one decision.

    Attributes:
        planes: One below each scenario's cost, touching its relaxation if that was solved.
        prices: `(S, rows)`, the duals behind them.
        feasibility_cuts: Positive here, and at most zero wherever there is a recourse.
        outcomes: A true value wherever the relaxation's solution is a recourse for this decision.
        by_part: Each block's share of the planes of the independent parts, if there are any.
    """

    planes: Planes
    prices: Array
    feasibility_cuts: Planes
    outcomes: Outcomes
    by_part: tuple[tuple[Array, Sparse], ...] = ()

    @classmethod
    def joined(cls, parts: list["OptimalityCuts"]) -> "OptimalityCuts":
        """Blocks end to end."""
        return cls(
            Planes.joined([part.planes for part in parts]),
            np.vstack([part.prices for part in parts]),
            Planes.joined([part.feasibility_cuts for part in parts]).distinct(),
            join([part.outcomes for part in parts]),
            tuple(share for part in parts for share in part.by_part),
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
        parts: Parts | None = None,
        without: frozenset[str] = frozenset(),
        bases: Bases | None = None,
    ) -> None:
        self.relaxation = Relaxation.of(recourse, first, scenarios, without)
        self._recourse, self._count = recourse, len(scenarios)
        bunch, bases = can_bunch(recourse, self._count), {} if bases is None else bases
        self._bundles = Bundles(self.relaxation, self._count, options, shared, bunch, bases)
        self._parts = parts
        self._separator = Separator(self.relaxation, self._count, first, options)

    def tangents(
        self, x: Array, near: Array | None, deadline: Deadline, easing: float = 0.0
    ) -> OptimalityCuts:
        """Solve at `near`, if given, and at `x` itself where that fails.

        Soft VUBs are tried first as hard bounds. If their slack would pay, the plane does not
        touch, and the scenario is solved again without them.
        """
        relaxation, count = self.relaxation, self._count
        planes = Planes(np.full(count, -np.inf), np.zeros((count, len(x))))
        solved, todo = Solved.blank(count, relaxation.inner.shape), np.ones(count, bool)
        exact, soft = np.zeros(count, bool), bool(relaxation.vubs.soft.any())
        tries = [(x if near is None else near, soft)] * (soft or near is not None) + [(x, False)]
        for place, softly in tries:
            point = relaxation.at(place, np.full(count, softly), easing)
            self._bundles.solve(point, todo, solved, deadline)
            found = relaxation.planes(point, solved.prices, solved.y)
            done = todo & (solved.status == Status.OPTIMAL)
            if softly:
                terms = relaxation.cost * solved.y
                noise = MARGINAL * abs(terms).sum(axis=1)
                noise += abs(found.slopes) @ uncertainty(place, relaxation.first_integer)
                done &= found.at(place) >= relaxation.values(solved.y) - noise
            planes.levels[done], planes.slopes[done] = found.levels[done], found.slopes[done]
            exact[done], todo = place is x, todo & ~done
            if not todo.any():
                break
        if (failed := solved.status == Status.FAILED).any():  # Older prices still give a bound.
            found = relaxation.planes(point, solved.prices)
            planes.levels[failed], planes.slopes[failed] = (
                found.levels[failed],
                found.slopes[failed],
            )
        feasibility_cuts = [planes.take(np.zeros(0, int))]
        for index in np.flatnonzero(solved.status == Status.INFEASIBLE)[:ENOUGH_FAILURES]:
            feasibility_cuts.append(self._separator.cuts(point, x, int(index), deadline))
        prices = np.zeros((count, priced_rows(self._recourse)))
        prices[:, relaxation.rows] = solved.prices
        by_part = []
        if self._parts is not None:
            by_part.append(self._parts.planes(relaxation, point, solved.prices, solved.y, exact))
        outcomes = self._outcomes(solved, exact)
        return OptimalityCuts(
            planes, prices, Planes.joined(feasibility_cuts), outcomes, tuple(by_part)
        )

    def estimate(self, x: Array, prices: Array) -> Planes:
        """The planes near `x` that `(S, rows)` prices from elsewhere give."""
        point = self.relaxation.at(x, np.ones(self._count, bool))
        return self.relaxation.planes(point, prices[:, self.relaxation.rows])

    def estimate_parts(self, x: Array, prices: Array) -> tuple[Array, Sparse]:
        """The same for the independent parts."""
        assert self._parts is not None
        every, prices = np.ones(self._count, bool), prices[:, self.relaxation.rows]
        return self._parts.planes(
            self.relaxation, self.relaxation.at(x, every), prices, None, every
        )

    def _outcomes(self, solved: Solved, exact: Array) -> Outcomes:
        recourse, y = self._recourse, solved.y
        whole = y[:, recourse.integer]
        exact = exact & (abs(whole - np.round(whole)) <= NOISE).all(axis=1)
        values = np.where(exact, self.relaxation.values(y), np.nan)
        return Outcomes(
            values,
            values,
            solved.status,
            y[:, y.shape[1] - recourse.slack_columns :].sum(axis=1),
            solutions=None if recourse.continuous else y,
            solvers=frozenset(solved.solvers - {""}),
            solver_calls=len(y),
        )
