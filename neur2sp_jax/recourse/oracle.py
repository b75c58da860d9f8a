"""Solves recourse problems one after another in this process."""

import hashlib
import threading
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import NEVER, Deadline
from neur2sp_jax.problem.recourse import Realised, Recourse
from neur2sp_jax.recourse import presolve
from neur2sp_jax.recourse.block_diagonal import solve_block_diagonal
from neur2sp_jax.recourse.bunching import Bunches, can_bunch
from neur2sp_jax.recourse.integer.solver import IntegerSolver
from neur2sp_jax.recourse.outcomes import Outcomes, join
from neur2sp_jax.recourse.rhs import EASINGS, lower_rhs, uncertainty, upper_rhs
from neur2sp_jax.solvers import LinearModel, Result, Session, SolverOptions, Status

_BLOCK_VALUES = 2_000_000  # Numbers realised at a time.
_MEMO_VALUES = 8_000_000  # Numbers remembered per oracle.
_ORACLES_KEPT = 4

_thread = threading.local()


@dataclass(frozen=True, eq=False)
class Batch:
    """Recourse problems to solve: row `i` of `decisions` with row `i` of `scenarios`.

    Pairs not solved by the `deadline` have the status `LIMIT` and no value.
    """

    recourse: Recourse
    options: SolverOptions
    decisions: Array
    scenarios: Array
    slopes: bool = False
    solutions: bool = False
    deadline: Deadline = NEVER

    def __len__(self) -> int:
        return len(self.scenarios)

    def part(self, index: Array | slice) -> "Batch":
        """The chosen pairs."""
        return replace(self, decisions=self.decisions[index], scenarios=self.scenarios[index])


def solve_batch(batch: Batch) -> Outcomes:
    """Solve a batch with this thread's oracle. This is what every kind of worker runs."""
    return _oracle(batch).solve(batch)


def packs_together(batch: Batch) -> bool:
    """Whether the batch costs far less in large pieces than in small ones, by its first pair."""
    linear_mip = not (batch.recourse.continuous or batch.recourse.quadratic)
    return linear_mip and _oracle(batch).packs_together(batch.part(slice(1)))


def _oracle(batch: Batch) -> "Oracle":
    oracles = _thread.__dict__.setdefault("oracles", {})
    key = (batch.recourse.fingerprint, batch.recourse.slack_columns, batch.options)
    oracles[key] = oracles.pop(key, None) or Oracle(batch.recourse, batch.options)
    if len(oracles) > _ORACLES_KEPT:
        del oracles[next(iter(oracles))]
    return oracles[key]


def release_solvers() -> None:
    """Free the solver models of this thread's oracles, and with them a licence."""
    for oracle in _thread.__dict__.get("oracles", {}).values():
        for session in (oracle.session, *oracle.integer_solver.sessions):
            session.forget()


def realise(
    recourse: Recourse, scenarios: Array, decisions: Array, easing: float = 0.0
) -> Realised:
    """The recourse data, with the sides that the decisions leave."""
    data = recourse.realise(scenarios, decisions)
    linking, random = recourse.technology, recourse.targets["technology"]
    errors = uncertainty(decisions, recourse.first_integer, easing)
    doubt = (abs(linking) @ errors.T).T
    if len(random):
        terms = abs(random.values(scenarios)) * errors[:, random.columns]
        np.add.at(doubt.T, random.rows, terms.T)
    low, high = lower_rhs(data.row_lower, doubt, easing), upper_rhs(data.row_upper, doubt, easing)
    return replace(data, row_lower=low, row_upper=high)


def subproblem(recourse: Recourse, data: Realised, index: int) -> LinearModel:
    """One of the realised problems, unreduced."""
    matrix = recourse.matrix
    if len(recourse.targets["recourse"]):
        matrix = sp.csr_array((data.entries[index], matrix.indices, matrix.indptr), matrix.shape)
    sides = (data.row_lower[index], data.row_upper[index])
    bounds = (data.lower[index], data.upper[index])
    hessian = data.hessians and data.hessians.matrix(index)
    return LinearModel(data.cost[index], matrix, *sides, *bounds, recourse.integer, hessian)


class Oracle:
    """Keeps one solver model, changes only its data, and solves equal subproblems once.

    The outcomes depend on the batch alone, never on what the oracle solved before: a MIP always
    starts afresh, and an LP's basis and memory last for one batch.
    """

    def __init__(self, recourse: Recourse, options: SolverOptions) -> None:
        self.session = Session(options)
        self._recourse = recourse
        self.integer_solver = IntegerSolver(options)
        self._structure = presolve.analyse(recourse)
        self._size = 2 * sum(recourse.matrix.shape) + 50
        self._memo: dict[bytes, Result] = {}

    def solve(self, batch: Batch) -> Outcomes:
        """Solve every pair. A failure is recorded in its status, never raised or dropped."""
        if self._recourse.continuous:
            self.session.forget()
            self._memo.clear()
        bunches = None
        if can_bunch(self._recourse, len(batch)) and not batch.slopes:
            bunches = Bunches(self._recourse.cost, self._recourse.matrix)
        step = max(1, _BLOCK_VALUES // (self._size + self._recourse.matrix.nnz))
        starts = range(0, len(batch), step)
        parts = (batch.part(slice(start, start + step)) for start in starts)
        return join([self._bunch(p, bunches) if bunches else self._solve_block(p) for p in parts])

    def packs_together(self, pair: Batch) -> bool:
        """Whether the recourse MIP of this one pair is best solved beside others."""
        model = subproblem(self._recourse, self._realise(pair), 0)
        reduced = presolve.reduce(model, self._structure)
        return reduced is not None and self.integer_solver.packs_together(reduced[0])

    def _bunch(self, batch: Batch, bunches: Bunches) -> Outcomes:
        """Price what the stored bases can, and solve the rest."""
        recourse, data = self._recourse, self._realise(batch)

        def solve_one(index: int) -> Result:
            return self._solve_lp(subproblem(recourse, data, index), replace(batch, slopes=True))

        limits = np.hstack([data.lower, data.row_lower]), np.hstack([data.upper, data.row_upper])
        found = bunches.solve(*limits, solve_one)
        values, rest = found.y @ recourse.cost, np.flatnonzero(~found.done)
        outcomes = Outcomes(
            values,
            values,
            np.full(len(batch), Status.OPTIMAL, np.int8),
            slack=found.y[:, len(recourse.cost) - recourse.slack_columns :].sum(axis=1),
            solutions=found.y if batch.solutions else None,
            solvers=frozenset(found.solvers - {""}),
        )
        return (
            outcomes.replaced(rest, self._solve_block(batch.part(rest))) if len(rest) else outcomes
        )

    def _solve_block(self, batch: Batch) -> Outcomes:
        recourse = self._recourse
        data = self._realise(batch)
        places: dict[bytes, int] = {}
        keys = _keys(recourse, data)
        which = np.array([places.setdefault(key, len(places)) for key in keys])
        first = dict(zip(places, np.unique(which, return_index=True)[1], strict=True))
        new = [key for key in places if key not in self._memo]
        answers = self._solve_all([subproblem(recourse, data, first[key]) for key in new], batch)
        solved, calls = dict(zip(new, answers, strict=True)), len(new)
        results = [solved.get(key) or self._memo[key] for key in places]
        if len(self._memo) * self._size > _MEMO_VALUES:
            self._memo.clear()
        if not batch.deadline.passed:
            self._memo |= solved
        infeasible = np.array([result.status == Status.INFEASIBLE for result in results])
        pairs = np.flatnonzero(infeasible[which])
        for easing in EASINGS if len(pairs) else ():
            # A decision from a solver can lie on the edge of feasibility, and just outside it.
            eased, mended = self._realise(batch.part(pairs), easing), []
            for place, (index, key) in enumerate(zip(pairs, _keys(recourse, eased), strict=True)):
                if key != keys[index]:
                    [result], calls = (
                        self._solve_all([subproblem(recourse, eased, place)], batch),
                        calls + 1,
                    )
                    if result.x is not None:
                        which[index] = len(results)
                        results.append(result)
                        mended.append(index)
            if not mended:
                break
            pairs = np.array(mended)
        return replace(_outcomes(batch, results, which), solver_calls=calls)

    def _realise(self, batch: Batch, easing: float = 0.0) -> Realised:
        data = realise(batch.recourse, batch.scenarios, batch.decisions, easing)
        return data if self._recourse.continuous else presolve.round_rhs(data, self._structure)

    def _solve_all(self, models: list[LinearModel], batch: Batch) -> list[Result]:
        if batch.deadline.passed:
            return [Result(Status.LIMIT, "")] * len(models)
        if self._recourse.quadratic:
            return solve_block_diagonal(self.session, models, batch.deadline)
        if self._recourse.continuous:
            return [self._solve_lp(model, batch) for model in models]
        results, rest = [], {}
        for index, model in enumerate(models):
            reduced = presolve.reduce(model, self._structure)
            if reduced is None:
                results.append(Result(Status.INFEASIBLE, ""))
                continue
            results.append(Result(Status.OPTIMAL, "", np.zeros(len(model.cost)), 0.0, 0.0))
            if reduced[1].any():
                rest[index] = reduced
        found = self.integer_solver.solve_all([model for model, _ in rest.values()], batch.deadline)
        for (index, (_, kept)), result in zip(rest.items(), found, strict=True):
            results[index] = result if result.x is None else _widened(result, kept)
        return results

    def _solve_lp(self, model: LinearModel, batch: Batch) -> Result:
        if batch.deadline.passed:
            return Result(Status.LIMIT, "")
        return self.session.solve(model, deadline=batch.deadline, duals=batch.slopes)


def _widened(result: Result, kept: Array) -> Result:
    """With zeros for the columns that the reduction dropped."""
    y = np.zeros(len(kept))
    y[kept] = result.x
    return Result(result.status, result.solver, y, result.objective, result.bound)


def _keys(recourse: Recourse, data: Realised) -> list[bytes]:
    """Equal subproblems get equal keys."""
    places = recourse.positions
    random = [
        data.cost[:, places["cost"]],
        data.entries[:, places["recourse"]],
        data.lower[:, places["lower"]],
        data.upper[:, places["upper"]],
    ]
    if data.hessians is not None and "hessian" in places:
        random.append(data.hessians.entries[:, places["hessian"]])
    table = np.ascontiguousarray(np.hstack([data.row_lower, data.row_upper, *random]))
    keys = table.view(f"V{table.shape[1] * 8}").ravel().tolist()
    return keys if table.shape[1] <= 8 else [hashlib.sha256(key).digest() for key in keys]


def _outcomes(batch: Batch, results: list[Result], which: Array) -> Outcomes:
    recourse = batch.recourse
    rows, columns = recourse.matrix.shape

    def table(field: str, width: int) -> Array:
        found = (getattr(result, field) for result in results)
        return np.array([np.zeros(width) if row is None else row for row in found])

    y = table("x", columns)
    outcomes = Outcomes(
        values=np.array([result.objective for result in results]),
        bounds=np.array([result.bound for result in results]),
        status=np.array([result.status for result in results], np.int8),
        slack=y[:, columns - recourse.slack_columns :].sum(axis=1),
        solutions=y if batch.solutions else None,
        solvers=frozenset(result.solver for result in results if result.solver),
    ).take(which)
    if not (batch.slopes and recourse.continuous):
        return outcomes
    duals = table("row_duals", rows)[which], table("column_duals", columns)[which]
    decision_slopes, scenario_slopes = _slopes(batch, y[which], *duals)
    return replace(outcomes, decision_slopes=decision_slopes, scenario_slopes=scenario_slopes)


def _slopes(batch: Batch, y: Array, prices: Array, reduced: Array) -> tuple[Array, Array]:
    """Derivatives of the Lagrangian at the optimum, in the decision and in the scenario."""
    targets = batch.recourse.targets
    linking, inner = targets["technology"], targets["recourse"]
    by_decision = -(batch.recourse.technology.T @ prices.T).T
    random_part = -prices[:, linking.rows] * linking.values(batch.scenarios)
    np.add.at(by_decision.T, linking.columns, random_part.T)
    by_entry = {
        "cost": y[:, targets["cost"].columns],
        "row_lower": np.maximum(prices[:, targets["row_lower"].rows], 0),
        "row_upper": np.minimum(prices[:, targets["row_upper"].rows], 0),
        "lower": np.maximum(reduced[:, targets["lower"].columns], 0),
        "upper": np.minimum(reduced[:, targets["upper"].columns], 0),
        "technology": -prices[:, linking.rows] * batch.decisions[:, linking.columns],
        "recourse": -prices[:, inner.rows] * y[:, inner.columns],
    }
    if (products := targets.get("hessian")) is not None:
        by_entry["hessian"] = y[:, products.rows] * y[:, products.columns] / 2
    by_scenario = sum((targets[kind].weights.T @ slope.T).T for kind, slope in by_entry.items())
    return by_decision, np.asarray(by_scenario)
