"""Oracles for a recourse that is written as matrices. `integer` has the one for linear MIPs."""

import contextlib
import hashlib
from dataclasses import replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import OutOfTime
from neur2sp_jax.problem.cuts import DualObjective
from neur2sp_jax.problem.hessians import costs_at
from neur2sp_jax.problem.recourse import Realised, Recourse
from neur2sp_jax.problem.stack import Stack
from neur2sp_jax.recourse.block_diagonal import BlockDiagonal
from neur2sp_jax.recourse.bunching import Bunches, Solved, can_bunch
from neur2sp_jax.recourse.outcomes import Batch, Outcomes, join
from neur2sp_jax.recourse.rhs import EASINGS, realise, subproblem
from neur2sp_jax.solvers import Result, Session, SolverOptions, Status

_BLOCK_VALUES = 2_000_000  # Numbers realised at a time.
_MEMO_VALUES = 8_000_000  # Numbers remembered per oracle.
_UNSOLVED = Result(Status.LIMIT, "")


class MatrixOracle:
    """Solves any such recourse pair by pair in one solver model, and equal subproblems once."""

    def __init__(self, recourse: Recourse, options: SolverOptions) -> None:
        self.session, self._recourse = Session(options), recourse
        self._size = 2 * sum(recourse.matrix.shape) + 50
        self._memo: dict[bytes, Result] = {}
        self._objective: DualObjective | None = None

    @staticmethod
    def accepts(recourse: object) -> bool:
        return isinstance(recourse, Recourse)

    def evaluate(self, batch: Batch) -> Outcomes:
        if self._recourse.has_duals:  # Its answers can depend on the last basis, or on company.
            self.release()
            self._memo.clear()
        step = max(1, _BLOCK_VALUES // (self._size + self._recourse.matrix.nnz))
        return join([self._evaluate_block(part) for part in batch.pieces(step)])

    def packs_together(self, batch: Batch) -> bool:
        return False

    def release(self) -> None:
        self.session.forget()

    def _evaluate_block(self, batch: Batch) -> Outcomes:
        """A decision from a solver can lie just outside feasibility, so it is then eased."""
        outcomes = self._evaluate_eased(batch, 0.0)
        pairs = np.flatnonzero(outcomes.status == Status.INFEASIBLE)
        for easing in EASINGS:
            if len(pairs):
                again = self._evaluate_eased(batch.part(pairs), easing)
                pairs = pairs[~again.failed]
                outcomes = outcomes.replaced(pairs, again.take(~again.failed))
        return outcomes

    def _evaluate_eased(self, batch: Batch, easing: float) -> Outcomes:
        data, places = self._realise(batch, easing), dict[bytes, int]()
        which = np.array([places.setdefault(key, len(places)) for key in _keys(batch, data)])
        firsts = dict(zip(places, np.unique(which, return_index=True)[1], strict=True))
        new = [key for key in places if key not in self._memo]
        answers = [_UNSOLVED] * len(new)
        if new and not batch.deadline.passed:
            answers = self._solve_all(batch, data, np.array([firsts[key] for key in new]))
        solved = dict(zip(new, answers, strict=True))
        results = [solved.get(key) or self._memo[key] for key in places]
        if len(self._memo) * self._size > _MEMO_VALUES:
            self._memo.clear()
        if not batch.deadline.passed:
            self._memo |= solved
        return replace(self._outcomes(batch, results, which), solver_calls=len(new))

    def _realise(self, batch: Batch, easing: float = 0.0) -> Realised:
        return realise(batch.recourse, batch.scenarios, batch.decisions, easing)

    def _solve_all(self, batch: Batch, data: Realised, chosen: Array) -> list[Result]:
        return [self._solve(batch, data, index, batch.subgradients) for index in chosen.tolist()]

    def _solve(self, batch: Batch, data: Realised, index: int, duals: bool) -> Result:
        if batch.deadline.passed:
            return _UNSOLVED
        model = subproblem(self._recourse, data, index)
        return self.session.solve(model, deadline=batch.deadline, duals=duals)

    def _outcomes(self, batch: Batch, results: list[Result], which: Array) -> Outcomes:
        rows, columns = batch.recourse.matrix.shape

        def table(field: str, width: int) -> Array:
            found = (getattr(result, field) for result in results)
            return np.array([np.zeros(width) if row is None else row for row in found])

        y = table("x", columns)
        outcomes = Outcomes(
            values=np.array([result.objective for result in results]),
            bounds=np.array([result.bound for result in results]),
            status=np.array([result.status for result in results], np.int8),
            slack=batch.recourse.slack_used(y),
            solutions=y if batch.solutions else None,
            solvers=frozenset(result.solver for result in results if result.solver),
        ).take(which)
        if not (batch.subgradients and batch.recourse.has_duals):
            return outcomes
        multipliers = np.hstack([table("row_duals", rows), table("column_duals", columns)])
        by_decision, by_scenario = self._subgradients(batch, y[which], multipliers[which])
        return replace(outcomes, decision_slopes=by_decision, scenario_slopes=by_scenario)

    def _subgradients(self, batch: Batch, y: Array, multipliers: Array) -> list[Array]:
        """Derivatives of the Lagrangian at the optimum, in the decision and in the scenario."""
        targets = self._recourse.targets
        self._objective = self._objective or DualObjective.of(self._recourse)
        found = self._objective.gradients(multipliers, batch.decisions, batch.scenarios)
        costs, entries = targets["cost"], targets["recourse"]
        found[1] += y[:, costs.columns] @ costs.weights
        found[1] -= (multipliers[:, entries.rows] * y[:, entries.columns]) @ entries.weights
        if (products := targets.get("hessian")) is not None:
            found[1] += (y[:, products.rows] * y[:, products.columns] / 2) @ products.weights
        return [np.ascontiguousarray(table) for table in found]


class LinearOracle(MatrixOracle):
    """Solves each LP from the basis of the one before, unless bunching spares the solve."""

    @staticmethod
    def accepts(recourse: object) -> bool:
        return isinstance(recourse, Recourse) and recourse.has_basis

    def evaluate(self, batch: Batch) -> Outcomes:
        bunch = can_bunch(self._recourse, len(batch)) and not batch.subgradients
        self._bunches = Bunches(self._recourse.cost, self._recourse.matrix) if bunch else None
        return super().evaluate(batch)

    def _evaluate_block(self, batch: Batch) -> Outcomes:
        if self._bunches is None:
            return super()._evaluate_block(batch)
        data, solved = self._realise(batch), Solved.blank(len(batch), self._recourse.matrix.shape)
        self._bunches.solve(data.limits, lambda k: self._solve(batch, data, k, True), solved)
        outcomes = solved.outcomes(batch.recourse, solved.y @ batch.recourse.cost, batch.solutions)
        if len(rest := np.flatnonzero(solved.status != Status.OPTIMAL)):
            return outcomes.replaced(rest, super()._evaluate_block(batch.part(rest)))
        return outcomes


class QuadraticOracle(MatrixOracle):
    """Solves small QPs several at a time, since they have no basis to start from."""

    @staticmethod
    def accepts(recourse: object) -> bool:
        return isinstance(recourse, Recourse) and recourse.quadratic and recourse.has_duals

    def _solve_all(self, batch: Batch, data: Realised, chosen: Array) -> list[Result]:
        assert data.hessians is not None
        cost, hessians, count = data.cost[chosen], data.hessians.among(chosen), len(chosen)
        inner = Stack.of(self._recourse.matrix, data.entries[chosen])
        batcher = BlockDiagonal(cost, inner, hessians, count, self.session.options, shared={})
        results, limits = [_UNSOLVED] * count, tuple(part[chosen] for part in data.limits)
        with contextlib.suppress(OutOfTime):
            for members, found in batcher.solve(limits, np.ones(count, bool), batch.deadline):
                if len(members) == 1:
                    results[members[0]] = found
                    continue
                vectors = found.x, found.row_duals, found.column_duals
                y, *duals = (np.array(np.split(np.asarray(v), len(members))) for v in vectors)
                values = costs_at(cost[members], hessians.among(members), y).tolist()
                gap = found.objective - found.bound
                for index, value, x, *own in zip(members, values, y, *duals, strict=True):
                    results[index] = Result(found.status, found.solver, x, value, value - gap, *own)
        return results


def _keys(batch: Batch, data: Realised) -> list[bytes]:
    """Equal subproblems get equal keys."""
    places = batch.recourse.positions
    kinds = {"cost": data.cost, "recourse": data.entries, "lower": data.lower, "upper": data.upper}
    random = [values[:, places[kind]] for kind, values in kinds.items()]
    if products := batch.recourse.targets.get("hessian"):
        random.append(products.values(batch.scenarios))
    table = np.ascontiguousarray(np.hstack([data.row_lower, data.row_upper, *random]))
    keys = table.view(f"V{table.shape[1] * 8}").ravel().tolist()
    return keys if table.shape[1] <= 8 else [hashlib.sha256(key).digest() for key in keys]
