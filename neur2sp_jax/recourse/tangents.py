"""Solves a block of scenarios' relaxations at one decision after another, from warm bases."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from neur2sp_jax.arrays import Array, Sparse
from neur2sp_jax.clock import Deadline
from neur2sp_jax.problem import Recourse, Stage
from neur2sp_jax.recourse.bundles import ENOUGH_FAILURES, Bundles, Solved
from neur2sp_jax.recourse.outcomes import Outcomes, join
from neur2sp_jax.recourse.relaxation import Planes, Point, Relaxation
from neur2sp_jax.recourse.rounding import priced_rows
from neur2sp_jax.solvers import LinearModel, Session, SolverOptions, Status
from neur2sp_jax.tolerances import MARGINAL, NOISE, ROUNDING

_MOST_PIECES = 6
_HARDEST = 2  # Scenarios that each set of multipliers is applied to.


@dataclass(frozen=True, eq=False)
class Tangents:
    """What the relaxations say at one decision.

    Attributes:
        planes: One below each scenario's cost, touching its relaxation if that was solved.
        prices: `(S, rows)`, the duals behind them.
        barriers: Planes that are positive here, and at most zero wherever there is a recourse.
        outcomes: A true value wherever the relaxation's solution is a recourse for this decision.
    """

    planes: Planes
    prices: Array
    barriers: Planes
    outcomes: Outcomes

    @classmethod
    def joined(cls, parts: list["Tangents"]) -> "Tangents":
        """Blocks end to end."""
        return cls(
            Planes.joined([part.planes for part in parts]),
            np.vstack([part.prices for part in parts]),
            Planes.joined([part.barriers for part in parts]),
            join([part.outcomes for part in parts]),
        )


class Block:
    """Some scenarios' relaxations, with their solver models. It must stay on one thread."""

    def __init__(
        self, recourse: Recourse, first: Stage, scenarios: Array, options: SolverOptions, keep: bool
    ) -> None:
        self.relaxation = Relaxation.of(recourse, first, scenarios)
        self._recourse, self._count = recourse, len(scenarios)
        self._bundles = Bundles(self.relaxation, self._count, options, keep)
        self._elastic = Session(options)
        self._elastic_parts: dict[int, tuple[Array, Sparse]] = {}

    def tangents(self, x: Array, near: Array | None, deadline: Deadline) -> Tangents:
        """Solve at `near`, if given, and at `x` itself where that fails.

        Soft links are tried first as hard bounds. If their slack would pay, the plane does not
        touch, and the scenario is solved again without them.
        """
        relaxation, count = self.relaxation, self._count
        planes = Planes(np.full(count, -np.inf), np.zeros((count, len(x))))
        solved, todo = Solved.blank(count, relaxation.inner.shape), np.ones(count, bool)
        exact, soft = np.zeros(count, bool), bool(relaxation.links.soft.any())
        tries = [(x if near is None else near, soft)] * (soft or near is not None) + [(x, False)]
        for place, softly in tries:
            point = relaxation.at(place, np.full(count, softly))
            self._bundles.solve(point, todo, solved, deadline)
            found = relaxation.planes(point, solved.prices, optimal=True)
            done = todo & (solved.status == Status.OPTIMAL)
            if softly:
                terms = relaxation.cost * solved.y
                size = abs(terms).sum(axis=1) + abs(found.slopes) @ abs(place)
                done &= found.at(place) >= terms.sum(axis=1) - MARGINAL * size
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
        barriers = [planes.take(np.zeros(0, int))]
        for index in np.flatnonzero(solved.status == Status.INFEASIBLE)[:ENOUGH_FAILURES]:
            barriers.append(self._barriers(point, x, int(index), deadline))
        prices = np.zeros((count, priced_rows(self._recourse)))
        prices[:, relaxation.rows] = solved.prices
        return Tangents(planes, prices, Planes.joined(barriers), self._outcomes(solved, exact))

    def estimate(self, x: Array, prices: Array) -> Planes:
        """The planes near `x` that `(S, rows)` prices from elsewhere give."""
        point = self.relaxation.at(x, np.ones(self._count, bool))
        return self.relaxation.planes(point, prices[:, self.relaxation.rows])

    def _barriers(self, point: Point, x: Array, index: int, deadline: Deadline) -> Planes:
        """Price the least violation. Each connected set of prices of one sign gives its own cut."""
        model = self.relaxation.model(point, index)
        if len(crossed := np.flatnonzero(model.lower > model.upper)):
            return self.relaxation.crossing(point, index, int(crossed[0]))
        rows, size = model.matrix.shape
        if (key := index * (len(self.relaxation.inner.data) > 1)) not in self._elastic_parts:
            identity, scale = sp.eye_array(rows), abs(model.matrix).max(axis=1).toarray().ravel()
            weights = np.divide(1, scale, out=np.ones(rows), where=scale > 0)
            matrix = sp.hstack([model.matrix, identity, -identity], format="csr")
            self._elastic_parts = {
                key: (np.concatenate([np.zeros(size), weights, weights]), matrix)
            }
        bounds = (
            np.pad(model.lower, (0, 2 * rows)),
            np.append(model.upper, np.full(2 * rows, np.inf)),
        )
        sides, integer = (model.row_lower, model.row_upper), np.zeros(size + 2 * rows, bool)
        elastic = LinearModel(*self._elastic_parts[key], *sides, *bounds, integer)
        prices = self._elastic.solve(elastic, deadline=deadline, duals=True).row_duals
        if prices is None:
            deadline.check()
            return Planes(np.zeros(0), np.zeros((0, len(x))))
        parts = np.vstack([_pieces(model, prices, sign) for sign in (1, -1)])
        found = self._broken(point, x, parts[:_MOST_PIECES])
        return found if len(found) else self._broken(point, x, prices[None])

    def _broken(self, point: Point, x: Array, multipliers: Array) -> Planes:
        """For each row of multipliers, its barriers in the scenarios that `x` fails most."""
        found = [Planes(np.zeros(0), np.zeros((0, len(x))))]
        for row in multipliers:
            planes = self.relaxation.violations(point, np.tile(row, (self._count, 1)))
            excess = planes.at(x)
            size = abs(planes.levels) + abs(planes.slopes) @ abs(x)
            broken = np.flatnonzero(excess > ROUNDING * size)
            found.append(planes.take(broken[np.argsort(-excess[broken])[:_HARDEST]]))
        return Planes.joined(found)

    def _outcomes(self, solved: Solved, exact: Array) -> Outcomes:
        recourse, y = self._recourse, solved.y
        whole = y[:, recourse.integer]
        exact = exact & (abs(whole - np.round(whole)) <= NOISE).all(axis=1)
        values = np.where(exact, (self.relaxation.cost * y).sum(axis=1), np.nan)
        return Outcomes(
            values,
            values,
            solved.status,
            y[:, y.shape[1] - recourse.slack_columns :].sum(axis=1),
            solutions=None if recourse.continuous else y,
            solvers=frozenset(solved.solvers - {""}),
            solver_calls=len(y),
        )


def _pieces(model: LinearModel, prices: Array, sign: int) -> Array:
    """The prices of one sign, split wherever no movable variable joins their rows."""
    from scipy.sparse.csgraph import connected_components

    rows = np.flatnonzero(sign * prices > 0)
    touching = abs(model.matrix[rows])[:, model.lower < model.upper]
    count, labels = connected_components(touching @ touching.T, directed=False)
    pieces = np.zeros((count, len(prices)))
    pieces[labels, rows] = prices[rows]
    return pieces
