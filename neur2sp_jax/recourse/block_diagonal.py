"""Solves many small LPs or QPs a few at a time, as one block-diagonal model.

A solver call on a small model is mostly overhead. A group pays that once, and its basis holds each
of its scenarios' own.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax.problem.hessians import Hessians
from neur2sp_jax.problem.stack import Stack
from neur2sp_jax.solvers import LinearModel, Result, Session, SolverOptions, Status
from neur2sp_jax.solvers.licence import RESTRICTED_SIZE

_LP_ENTRIES = 25_000  # In a larger model each pivot costs more than the calls saved,
_QP_ENTRIES = 6000  # or one slow scenario holds up the others for longer.
_SINGLE_COST = 8  # A scenario solved alone costs as much as this many in a group.
_RESTORING_PIVOTS = 100  # Factorising a stored basis takes about as long as so many pivots.

Bases = dict[tuple[int, int], Any]
"""By each group's first scenario and size."""


class BlockDiagonal:
    """The models of `count` scenarios, whose limits change from one pass to the next.

    Each group has a solver model of its own. With `shared` ones, one for each size, the groups keep
    only their `bases`, and one that is only a few pivots from the group before it keeps none.
    Scenarios that are solved alone keep nothing if they are `forgetful`.
    """

    def __init__(
        self,
        cost: Array,
        inner: Stack,
        hessians: Hessians | None,
        count: int,
        options: SolverOptions,
        shared: dict[int, Session] | None = None,
        bases: Bases | None = None,
        forgetful: bool = False,
    ) -> None:
        self._cost, self._inner, self._hessians, self._options = cost, inner, hessians, options
        self._sessions: dict[Any, Session] = {} if shared is None else shared
        self._bases = {} if bases is None else bases
        self._shared, self._forgetful = shared is not None, forgetful
        size = (_QP_ENTRIES if hessians else _LP_ENTRIES) // (len(inner.rows) + sum(inner.shape))
        # A group must not outgrow a licence that admits its LPs. A QP's solver needs none.
        if options.solver != "highs" and hessians is None:
            size = min(size, RESTRICTED_SIZE // max(inner.shape[1], 2 * inner.shape[0]))
        self._groups = np.array_split(np.arange(count), -(-count // max(1, size)))
        self._alike = len(inner.data) == len(cost) == len((hessians or inner).data) == 1
        self._templates: dict[int, tuple[Array, Sparse, Sparse | None]] = {}
        self._failures, self._troubled = np.zeros(count), np.zeros(len(self._groups), bool)

    def solve(
        self, limits: tuple[Array, ...], todo: Array, deadline: Deadline, spare: Any = False
    ) -> Iterator[tuple[Array, Result]]:
        """Yield scenarios of the mask `todo` with their model's result, likely failures first.

        `limits` are the rows' lower and upper ones, and then the variables'. `spare` scenarios may
        be solved to fill a group. A group that has no optimum is taken apart.
        """
        allowed = todo | spare
        for number in np.argsort(~self._troubled, kind="stable").tolist():
            members = self._groups[number]
            many = _SINGLE_COST * np.count_nonzero(todo[members]) > len(members) > 1
            if many and allowed[members].all() and not self._troubled[number]:
                model = continuous_model(*self._template(members), limits, members)
                result = self._solve((int(members[0]), len(members)), model, deadline)
                if result.status == Status.OPTIMAL:
                    yield members, result
                    continue
            members, self._troubled[number] = members[todo[members]], False
            for index in members[np.argsort(-self._failures[members], kind="stable")].tolist():
                result = self.solve_one(limits, index, deadline)
                failed = result.status == Status.INFEASIBLE
                self._failures[index] = 0.9 * self._failures[index] + failed
                self._troubled[number] |= result.status != Status.OPTIMAL
                yield np.array([index]), result

    def solve_one(self, limits: tuple[Array, ...], index: int, deadline: Deadline) -> Result:
        """One scenario's result, with its duals."""
        cost, matrix = self._cost[index % len(self._cost)], self._inner.matrix(index)
        hessian = self._hessians and self._hessians.matrix(index)
        model = continuous_model(cost, matrix, hessian, limits, index)
        return self._solve((-1 if self._forgetful else index, 1), model, deadline)

    def _solve(self, key: tuple[int, int], model: LinearModel, deadline: Deadline) -> Result:
        """Solve the model of the group with this key, from the basis that it had."""
        deadline.check()
        place, sessions = key[1] if self._shared else key, self._sessions
        session = sessions.get(place) or sessions.setdefault(place, Session(self._options))
        result = session.solve(model, deadline=deadline, duals=True, basis=self._bases.get(key))
        if result.status == Status.LIMIT:
            deadline.check()
        keeps = self._shared and key[0] >= 0 and result.status == Status.OPTIMAL
        if keeps and (key in self._bases or session.pivots() > _RESTORING_PIVOTS):
            self._bases[key] = session.basis()
        return result

    def _template(self, members: Array) -> tuple[Array, Sparse, Sparse | None]:
        """A group's cost, matrix and Hessian. If none is random, groups of one size share them."""
        key = len(members) if self._alike else int(members[0])
        if key not in self._templates:
            cost = self._cost[members % len(self._cost)].ravel()
            hessian = self._hessians and self._hessians.joined(members)
            self._templates[key] = cost, self._inner.joined(members), hessian
        return self._templates[key]


def continuous_model(
    cost: Array, matrix: Sparse, hessian: Sparse | None, limits: tuple[Array, ...], members: Any
) -> LinearModel:
    """The LP or QP of one scenario or of a group, with their rows of the `limits`."""
    low, high, lower, upper = (part[members].ravel() for part in limits)
    return LinearModel(cost, matrix, low, high, lower, upper, np.zeros(len(cost), bool), hessian)
