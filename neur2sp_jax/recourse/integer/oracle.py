"""Solves a recourse MIP by the cheapest means that suit it. No result depends on an earlier one."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from neur2sp_jax._base.arrays import Array, entry_rows
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax._base.tolerances import FEASIBILITY, allowance, integer_bounds
from neur2sp_jax.problem.recourse import Realised, Recourse
from neur2sp_jax.recourse.integer import batched_tabu
from neur2sp_jax.recourse.integer.generalised_assignment import Assignment
from neur2sp_jax.recourse.matrix_oracle import MatrixOracle
from neur2sp_jax.recourse.outcomes import Batch
from neur2sp_jax.recourse.rhs import subproblem
from neur2sp_jax.solvers import LinearModel, Result, Session, SolverOptions, Status
from neur2sp_jax.solvers.numerics.presolve import Chain, FixedColumns, ForcingRows, SingletonRows

_LIMIT_RETRIES = (10, 100, 1000)
_TINY_COLUMNS = 128  # A MIP this small takes half the time without presolve and heuristics,
_TINY_WORK = 0.02  # so it first gets a short try that way.
_LP_WORK = 0.01  # About what an assignment's relaxation takes.
_ROOT_WORK = 0.2  # With no more, a solver stays at its root and rarely beats a local search.
_STAGED_WORK = 1.0  # With more, an assignment is first tried there: a loose one needs no packing.
_TABU_RATE, _MOST_TABU_STEPS = 4000, 50  # Steps a job: in a work unit, and in all.


class IntegerOracle(MatrixOracle):
    """Presolves each MIP, which a decision often shrinks to a fraction of its size."""

    def __init__(self, recourse: Recourse, options: SolverOptions) -> None:
        super().__init__(recourse, options)
        self.solver, matrix = IntegerSolver(options), recourse.matrix
        fractional = ~recourse.integer[matrix.indices] | (matrix.data != np.round(matrix.data))
        fractional[recourse.positions["recourse"]] = True
        self._integer_rows = np.bincount(entry_rows(matrix), fractional, matrix.shape[0]) == 0
        # What only a scenario fixes stays, so that one decision's models share a pattern.
        linked = np.diff(recourse.technology.indptr) > 0
        self._presolve = Chain(SingletonRows(), ForcingRows(linked), FixedColumns(only_zeros=True))

    @staticmethod
    def accepts(recourse: object) -> bool:
        return isinstance(recourse, Recourse) and not (recourse.continuous or recourse.quadratic)

    def packs_together(self, batch: Batch) -> bool:
        if (batch.options.work_limit or np.inf) > _ROOT_WORK:
            return False
        first = batch.part(slice(1))
        one = self._presolve.apply(subproblem(self._recourse, self._realise(first), 0))
        return bool(one and len(one.model.cost) > _TINY_COLUMNS and Assignment.of(one.model))

    def release(self) -> None:
        for session in self.solver.sessions:
            session.forget()

    def _realise(self, batch: Batch, easing: float = 0.0) -> Realised:
        """The limits of integer-valued rows are rounded inwards, so more subproblems are equal."""
        data = super()._realise(batch, easing)
        low, high = integer_bounds(data.row_lower, data.row_upper, self._integer_rows)
        return replace(data, row_lower=low, row_upper=high)

    def _solve_all(self, batch: Batch, data: Realised, chosen: Array) -> list[Result]:
        presolve, infeasible = self._presolve, Result(Status.INFEASIBLE, "")
        reduced = [presolve.apply(subproblem(self._recourse, data, index)) for index in chosen]
        found = iter(self.solver.solve_all([one.model for one in reduced if one], batch.deadline))
        return [presolve.invert(one, next(found)) if one else infeasible for one in reduced]


class IntegerSolver:
    """Keeps its solvers' models between problems, so it stays on one thread."""

    def __init__(self, options: SolverOptions) -> None:
        self._options, self._work = options, options.work_limit or np.inf
        self._full, self._relaxed = Session(options), Session(options)
        self._tiny = Session(replace(options, light=True, work_limit=min(self._work, _TINY_WORK)))
        self._root = Session(replace(options, work_limit=_ROOT_WORK))
        self.sessions = (self._full, self._relaxed, self._tiny, self._root)

    def solve_all(self, models: Sequence[LinearModel], deadline: Deadline) -> list[Result]:
        """Solve each model. The assignments among them are first packed together."""
        results = {i: r for i, model in enumerate(models) if (r := self._at_once(model, deadline))}
        found = {i: a for i, m in enumerate(models) if i not in results and (a := Assignment.of(m))}
        for jobs in {len(assignment.cost) for assignment in found.values()}:
            group = [i for i, assignment in found.items() if len(assignment.cost) == jobs]
            packed = self._pack([models[i] for i in group], [found[i] for i in group], deadline)
            results |= {i: r for i, r in zip(group, packed, strict=True) if r.x is not None}
        return [results.get(i) or self._search(model, deadline) for i, model in enumerate(models)]

    def _at_once(self, model: LinearModel, deadline: Deadline) -> Result | None:
        if deadline.passed:
            return Result(Status.LIMIT, "")
        if not model.integer.any():
            return self._relax(model, deadline)
        tiny = len(model.cost) <= _TINY_COLUMNS
        if not (tiny or (self._work > _STAGED_WORK and Assignment.of(model))):
            return None
        result = (self._tiny if tiny else self._root).solve(model, deadline=deadline)
        return result if result.status == Status.OPTIMAL else None

    def _search(self, model: LinearModel, deadline: Deadline) -> Result:
        """Solve, with a higher work limit if the search stops before its first solution."""
        if deadline.passed:
            return Result(Status.LIMIT, "")
        result = self._full.solve(model, deadline=deadline)
        for factor in _LIMIT_RETRIES:
            if result.x is not None or result.status != Status.LIMIT or self._work == np.inf:
                break
            patient = replace(self._options, work_limit=factor * self._work)
            result = Session(patient).solve(model, deadline=deadline)
        return result

    def _relax(self, model: LinearModel, deadline: Deadline) -> Result:
        self._relaxed.forget()
        return self._relaxed.solve(model.relaxed(), deadline=deadline)

    def _pack(
        self, models: list[LinearModel], assignments: list[Assignment], deadline: Deadline
    ) -> Iterator[Result]:
        """Each one's packing, if the search finds any. With enough work, a solver starts there."""
        pairs = zip(models, assignments, strict=True)
        counted, floors, left_out = zip(*(self._floor(*p, deadline) for p in pairs), strict=True)
        steps = int(min(_TABU_RATE * self._work, _MOST_TABU_STEPS) * len(assignments[0].cost))
        for k, places in enumerate(batched_tabu.pack(assignments, left_out, steps, deadline)):
            model, best = counted[k], floors[k]
            y = None if places is None else assignments[k].solution(places, len(model.cost))
            if y is not None and _meets(model, y):
                best = self._better(replace(best, x=y, objective=float(model.cost @ y)), best)
                if best.status != Status.OPTIMAL and self._work > _ROOT_WORK:
                    best = self._better(best, self._full.solve(model, deadline=deadline, start=y))
            yield best

    def _floor(
        self, model: LinearModel, assignment: Assignment, deadline: Deadline
    ) -> tuple[LinearModel, Result, int]:
        """The model, a bound, and the fewest jobs left out: by the LP, if the work pays for one.

        A relaxation that needs a third of a penalty shows that every solution pays all of it, so
        the model then gets a row for that count.
        """
        if self._work > _LP_WORK and not deadline.passed:
            relaxed, columns, count = self._relax(model, deadline), assignment.last_resorts, 0
            if relaxed.x is not None and relaxed.x[columns].sum() > FEASIBILITY:
                row = np.bincount(columns, minlength=len(model.cost)).astype(float)
                fewest = self._relaxed.solve(replace(model.relaxed(), cost=row), deadline=deadline)
                if fewest.status == Status.OPTIMAL:
                    count = int(np.ceil(fewest.objective - len(columns) * FEASIBILITY))
                    model = model.with_rows(row[None], lower=count)
                    relaxed = self._relaxed.solve(model.relaxed(), deadline=deadline)
            if relaxed.status == Status.OPTIMAL:
                return model, Result(Status.LIMIT, relaxed.solver, bound=relaxed.bound), count
        count = assignment.fewest_left_out()
        return model, Result(Status.LIMIT, "", bound=assignment.bound(count)), count

    def _better(self, old: Result, new: Result) -> Result:
        """The better solution with the better bound."""
        if new.status not in (Status.OPTIMAL, Status.LIMIT):
            return old
        best = new if new.x is not None and new.objective <= old.objective else old
        bound = min(max(old.bound, new.bound), best.objective)
        closed = best.objective - bound <= self._options.gap * abs(best.objective)
        status = Status.OPTIMAL if closed else new.status
        return Result(status, best.solver, best.x, float(best.objective), bound)


def _meets(model: LinearModel, y: Array) -> bool:
    used = model.matrix @ y
    room = allowance(abs(used))
    return bool(((used >= model.row_lower - room) & (used <= model.row_upper + room)).all())
