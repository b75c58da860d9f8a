"""Solves many small LPs a few at a time, side by side in one model.

A solver call on a small LP is mostly overhead. A bundle pays that once, and its basis holds each
of its scenarios' own.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax.arrays import Array
from neur2sp_jax.clock import Deadline
from neur2sp_jax.recourse.relaxation import Point, Relaxation
from neur2sp_jax.solvers import LinearModel, Result, Session, SolverOptions, Status
from neur2sp_jax.solvers.licence import RESTRICTED_SIZE

_BUNDLE_ENTRIES = 25_000  # In a larger model each pivot costs more than the calls saved.

ENOUGH_FAILURES = 3
"""After so many infeasible scenarios the rest are skipped: the decision has to change anyway."""


@dataclass(frozen=True, eq=False)
class Solved:
    """Each scenario's latest status, solution and row prices. The arrays are filled in place."""

    status: Array
    y: Array
    prices: Array
    solvers: set[str]

    @classmethod
    def blank(cls, count: int, shape: tuple[int, int]) -> "Solved":
        """Nothing solved yet, for matrices of this shape."""
        status = np.full(count, Status.LIMIT, np.int8)
        return cls(status, np.zeros((count, shape[1])), np.zeros((count, shape[0])), set())

    def enter(self, scenarios: Array, result: Result) -> None:
        """Note the result of a model of these scenarios."""
        self.status[scenarios] = result.status
        self.solvers.add(result.solver)
        if result.x is not None and result.row_duals is not None:
            self.y[scenarios] = result.x.reshape(len(scenarios), -1)
            self.prices[scenarios] = result.row_duals.reshape(len(scenarios), self.prices.shape[1])


class Bundles:
    """Without `keep`, all bundles share one solver model, which saves memory."""

    def __init__(
        self, relaxation: Relaxation, count: int, options: SolverOptions, keep: bool
    ) -> None:
        inner = relaxation.inner
        self._relaxation, entries = relaxation, len(inner.rows) + sum(inner.shape)
        size = max(1, _BUNDLE_ENTRIES // entries)
        if options.solver != "highs":  # A bundle must not outgrow a licence that admits its LPs.
            size = max(1, min(size, RESTRICTED_SIZE // max(inner.shape[1], 2 * inner.shape[0])))
        self._members = np.array_split(np.arange(count), -(-count // size))
        self._models = [self._template(members) for members in self._members]
        shared: dict[int, Session] = defaultdict(lambda: Session(options))
        self._sessions = [Session(options) if keep else shared[len(m)] for m in self._members]
        self._single = [Session(options) if keep else shared[1] for _ in range(count)]
        self._failures = np.zeros(count)
        self._troubled = np.zeros(len(self._members), bool)

    def solve(self, point: Point, todo: Array, solved: Solved, deadline: Deadline) -> None:
        """Solve the scenarios in the mask `todo`. A bundle that fails is taken apart."""
        size = self._relaxation.inner.shape[1]
        count = len(todo)
        parts = (point.row_lower, point.row_upper, -point.bounds[:, size:], point.bounds[:, :size])
        low, high, lower, upper = (np.broadcast_to(part, (count, part.shape[1])) for part in parts)
        crossed = (lower > upper).any(axis=1)
        solved.status[todo] = np.where(crossed, Status.INFEASIBLE, Status.LIMIT)[todo]
        failures, todo = int((todo & crossed).sum()), todo & ~crossed
        for number in np.argsort(~self._troubled, kind="stable").tolist():
            members = self._members[number]
            if len(members) > 1 and todo[members].all() and not self._troubled[number]:
                sides = {"row_lower": low[members].ravel(), "row_upper": high[members].ravel()}
                bounds = {"lower": lower[members].ravel(), "upper": upper[members].ravel()}
                result = _solve(
                    self._sessions[number],
                    replace(self._models[number], **sides, **bounds),
                    deadline,
                )
                if result.status == Status.OPTIMAL:
                    solved.enter(members, result)
                    continue
            members = members[todo[members]]
            for index in members[np.argsort(-self._failures[members], kind="stable")].tolist():
                result = _solve(self._single[index], self._relaxation.model(point, index), deadline)
                solved.enter(np.array([index]), result)
                failed = result.status == Status.INFEASIBLE
                self._failures[index], failures = (
                    0.9 * self._failures[index] + failed,
                    failures + failed,
                )
                if failures >= ENOUGH_FAILURES:
                    self._troubled[number] = True
                    return
            self._troubled[number] = (solved.status[members] != Status.OPTIMAL).any()

    def _template(self, members: Array) -> LinearModel:
        inner, count = self._relaxation.inner, len(members)
        copy, (height, width) = np.arange(count)[:, None], inner.shape

        def own(values: Array) -> Array:
            return np.tile(values[0], count) if len(values) == 1 else values[members].ravel()

        starts = np.append(inner.starts[:-1] + len(inner.rows) * copy, count * len(inner.rows))
        columns = (inner.columns + width * copy).ravel()
        matrix = sp.csr_array((own(inner.data), columns, starts), (count * height, count * width))
        empty = np.zeros(0)
        return LinearModel(
            own(self._relaxation.cost),
            matrix,
            empty,
            empty,
            empty,
            empty,
            np.zeros(count * width, bool),
        )


def _solve(session: Session, model: LinearModel, deadline: Deadline) -> Result:
    deadline.check()
    result = session.solve(model, deadline=deadline, duals=True)
    if result.status == Status.LIMIT:
        deadline.check()
    return result
