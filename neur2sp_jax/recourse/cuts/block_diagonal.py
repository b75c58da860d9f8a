"""Solves many small LPs a few at a time, side by side in one model.

A solver call on a small LP is mostly overhead. A bundle pays that once, and its basis holds each
of its scenarios' own.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax.recourse.bunching import Bunches
from neur2sp_jax.recourse.cuts.relaxation import Relaxation, RightHandSides
from neur2sp_jax.solvers import LinearModel, Result, Session, SolverOptions, Status
from neur2sp_jax.solvers.licence import RESTRICTED_SIZE

_BUNDLE_ENTRIES = 25_000  # In a larger model each pivot costs more than the calls saved.
_SINGLE_COST = 8  # A scenario solved alone costs as much as this many in a bundle.
_RESTORING_PIVOTS = 100  # Factorising a stored basis takes about as long as so many pivots.

Bases = dict[tuple[int, int], Any]
"""By each bundle's first scenario and size."""

ENOUGH_FAILURES = 3
"""After so many infeasible scenarios the rest are skipped: the decision has to change anyway."""


@dataclass(frozen=True, eq=False)
class Solved:
    """Each scenario's latest status, solution and row duals. The arrays are filled in place."""

    status: Array
    y: Array
    duals: Array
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
            self.duals[scenarios] = result.row_duals.reshape(len(scenarios), self.duals.shape[1])


class Bundles:
    """With `shared` solver models, one for each size, the bundles keep only their `bases`.

    One that is only a few pivots from the bundle before it keeps none.
    """

    def __init__(
        self,
        relaxation: Relaxation,
        count: int,
        options: SolverOptions,
        shared: dict[int, Session] | None,
        bunch: bool,
        bases: Bases,
    ) -> None:
        inner = relaxation.inner
        self._relaxation, entries = relaxation, len(inner.rows) + sum(inner.shape)
        size = max(1, _BUNDLE_ENTRIES // entries)
        hessians = relaxation.hessians
        # A bundle must not outgrow a licence that admits its LPs. A QP's solver needs none.
        if options.solver != "highs" and hessians is None:
            size = max(1, min(size, RESTRICTED_SIZE // max(inner.shape[1], 2 * inner.shape[0])))
        self._members = np.array_split(np.arange(count), -(-count // size))
        self._options, self._shared = options, shared
        self._alike = len(inner.data) == len(relaxation.cost) == 1
        self._alike &= hessians is None or len(hessians.entries) == 1
        self._models: dict[int, LinearModel] = {}
        self._sessions: dict[tuple[int, int], Session] = {}
        self._bases = bases
        self._failures = np.zeros(count)
        self._troubled = np.zeros(len(self._members), bool)
        self._bunches = Bunches(relaxation.cost[0], inner.matrix(0)) if bunch else None

    def solve(self, point: RightHandSides, todo: Array, solved: Solved, deadline: Deadline) -> None:
        """Solve the scenarios in the mask `todo`. A bundle that fails is taken apart."""
        size = self._relaxation.inner.shape[1]
        count = len(todo)
        parts = (point.row_lower, point.row_upper, -point.bounds[:, size:], point.bounds[:, :size])
        low, high, lower, upper = (np.broadcast_to(part, (count, part.shape[1])) for part in parts)
        crossed = (lower > upper).any(axis=1)
        solved.status[todo] = np.where(crossed, Status.INFEASIBLE, Status.LIMIT)[todo]
        failures, wanted = int((todo & crossed).sum()), todo & ~crossed
        todo = wanted.copy()
        if self._bunches is not None and wanted.all():
            limits = np.hstack([lower, low]), np.hstack([upper, high])
            todo &= ~self._bunch(self._bunches, point, limits, solved, deadline)
        for number in np.argsort(~self._troubled, kind="stable").tolist():
            members = self._members[number]
            many = _SINGLE_COST * np.count_nonzero(todo[members]) > len(members) > 1
            if many and wanted[members].all() and not self._troubled[number]:
                sides = {"row_lower": low[members].ravel(), "row_upper": high[members].ravel()}
                bounds = {"lower": lower[members].ravel(), "upper": upper[members].ravel()}
                model = replace(self._model(members), **sides, **bounds)
                result = self._solve(int(members[0]), len(members), model, deadline)
                if result.status == Status.OPTIMAL:
                    solved.enter(members, result)
                    continue
            members = members[todo[members]]
            for index in members[np.argsort(-self._failures[members], kind="stable")].tolist():
                result = self._solve(index, 1, self._relaxation.model(point, index), deadline)
                solved.enter(np.array([index]), result)
                failed = result.status == Status.INFEASIBLE
                self._failures[index] = 0.9 * self._failures[index] + failed
                if (failures := failures + failed) >= ENOUGH_FAILURES:
                    self._troubled[number] = True
                    return
            self._troubled[number] = (solved.status[members] != Status.OPTIMAL).any()

    def _bunch(
        self,
        bunches: Bunches,
        point: RightHandSides,
        limits: tuple[Array, Array],
        solved: Solved,
        deadline: Deadline,
    ) -> Array:
        """Enter the scenarios that stored bases solve, and return their mask."""
        deadline.check()
        found = bunches.solve(
            *limits,
            lambda index: self._solve(-1, 1, self._relaxation.model(point, index), deadline),
        )
        solved.status[found.done] = Status.OPTIMAL
        solved.y[:], solved.duals[:] = found.y, found.prices
        solved.solvers.update(found.solvers)
        return found.done

    def _solve(self, first: int, count: int, model: LinearModel, deadline: Deadline) -> Result:
        """Solve the model of `count` scenarios from `first` on, from the basis that they had."""
        deadline.check()
        key = first if count > 1 or self._bunches is None else -1, count
        owner: dict[Any, Session] = self._sessions if self._shared is None else self._shared
        place = key if self._shared is None else count
        session = owner.get(place) or owner.setdefault(place, Session(self._options))
        result = session.solve(model, deadline=deadline, duals=True, basis=self._bases.get(key))
        if result.status == Status.LIMIT:
            deadline.check()
        keeps = self._shared is not None and key[0] >= 0 and result.status == Status.OPTIMAL
        if keeps and (key in self._bases or session.pivots() > _RESTORING_PIVOTS):
            self._bases[key] = session.basis()
        return result

    def _model(self, members: Array) -> LinearModel:
        """A bundle's costs and matrix. Where neither is random, bundles of one size share them."""
        key = len(members) if self._alike else int(members[0])
        if key not in self._models:
            self._models[key] = self._template(members)
        return self._models[key]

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
            self._relaxation.hessians and self._relaxation.hessians.joined(members),
        )
