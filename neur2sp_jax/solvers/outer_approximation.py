"""Outer approximation (Duran and Grossmann, 1986): a quadratic model by linear ones.

The cost is a sum of squares, and each square gets a variable that lies above some of its tangents.
That linear model bounds the optimum from below, and its solutions show where tangents are missing.
This takes what the QP solver does not: integers, CVaR's rows, and any QP that it has failed on.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, entry_rows
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax._base.tolerances import CANCELLATION, MARGINAL, ROUNDING
from neur2sp_jax.problem.hessians import curved, squares
from neur2sp_jax.problem.stack import refilled
from neur2sp_jax.solvers.backends.piqp import solve_qp
from neur2sp_jax.solvers.model import LinearModel, Request, Result, SolverOptions, Status
from neur2sp_jax.solvers.numerics.scaling import estimate_scaling

Solve = Callable[..., Result]
"""Takes a model and the fields of a `Request`, as `Session.solve` does."""

MOST_ROUNDS, _LEAST_ROUNDS, _ROUNDS_PER_WORK = 200, 2, 10
_SQUARE_SIZE = 256.0  # A typical square, in its variable's unit: tolerances then lose little.
_AROUND = 0.001, 0.5  # How far apart the first tangents lie, without and with integers.
_FURTHER = 16.0  # While the linear model is unbounded, tangents go this much further out.
_NEWTON_STEPS, _LEAST_WEIGHT = 12, 0.01
COMPLETION_SECONDS = 1.0  # What completing a stopped search's solution may take past the deadline.


def solve_outer(
    model: LinearModel, request: Request, options: SolverOptions, linear: Solve, other: Solve
) -> Result:
    """Solve the `linear` models under `options`, and by an `other` whatever completes them."""
    mip = bool(model.integer.any())
    guess = _guess(model, other, request.deadline)
    if guess.status > Status.LIMIT:
        return Result(guess.status, guess.solver)
    outer = _Outer(model, guess.x)
    best, bound = Result(Status.LIMIT, guess.solver), guess.bound

    def complete(point: Array) -> None:
        nonlocal best
        found = outer.completed(point, other, request.deadline.at_least(COMPLETION_SECONDS))
        if found.x is not None:
            outer.touch(found.x)
            if not found.objective >= best.objective:
                best = found
                if request.watch:
                    request.watch(replace(found, status=Status.LIMIT, bound=bound))

    def tell(news: Result) -> None:
        if request.watch:
            request.watch(Result(Status.LIMIT, news.solver, bound=max(bound, news.bound)))

    if mip and request.start is not None and not np.isnan(request.start[model.integer]).any():
        complete(request.start)
    status, result = Status.LIMIT, guess
    for _ in range(rounds_of(options) if mip else MOST_ROUNDS):
        result = linear(
            outer.model,
            deadline=request.deadline,
            duals=not mip,
            start=outer.lifted(request.start if best.x is None else best.x) if mip else None,
            cutoff=request.cutoff,
            watch=tell if request.watch else None,
        )
        if result.status == Status.UNBOUNDED and outer.reach_further(other):
            continue
        if result.status > Status.LIMIT and best.x is None:
            return result
        bound, known = max(bound, result.bound), len(outer.model.row_lower)
        if result.x is not None:
            outer.touch(result.x[: len(model.cost)], result.x[len(model.cost) :])
            complete(result.x[: len(model.cost)])
        if result.status != Status.OPTIMAL:
            break
        wanted = options.gap if mip else ROUNDING
        size = max(abs(best.objective), CANCELLATION * outer.size)
        if best.objective - bound <= wanted * size or len(outer.model.row_lower) == known:
            status = Status.OPTIMAL if best.x is not None else Status.FAILED
            break
    duals: tuple[Array | None, Array | None] = None, None
    if status == Status.OPTIMAL and result.row_duals is not None and best.x is not None:
        own = result.row_duals[: len(model.row_lower)]
        duals = own, model.gradient(best.x) - model.matrix.T @ own
    bound = min(bound, best.objective) if best.x is not None else bound
    return Result(status, result.solver, best.x, best.objective, bound, *duals)


def rounds_of(options: SolverOptions) -> int:
    """How many linear MIPs one solve may take."""
    work = np.inf if options.work_limit is None else options.work_limit
    return int(min(MOST_ROUNDS, _LEAST_ROUNDS + _ROUNDS_PER_WORK * work))


class _Outer:
    """`model` is linear, over the variables and then the squares in multiples of a unit."""

    def __init__(self, given: LinearModel, guess: Array | None) -> None:
        assert given.hessian is not None
        self._given, factor = given, squares(given.hessian)
        count, width = factor.shape
        point = np.clip(0, given.lower, given.upper) if guess is None else guess
        terms = (factor @ point) ** 2 / 2
        self.size = float(abs(given.cost) @ abs(point) + terms.sum())
        if not self.size:  # Nothing is spent there, so each square's least value is the measure.
            terms = (abs(factor) @ abs(given.cost) / (factor * factor).sum(axis=1)) ** 2 / 2
        unit = max(terms.sum(), CANCELLATION * self.size) / max(count, 1) / _SQUARE_SIZE or 1.0
        self._factor, self._reach = factor / np.sqrt(unit), np.sqrt(_SQUARE_SIZE)
        payers = np.full(count, -1)
        if given.payers is not None:
            payers = given.payers[factor.indices[factor.indptr[:-1]]]
        model = replace(given, hessian=None, payers=None).with_columns(unit * (payers < 0))
        if given.payers is not None:
            paid, columns = np.flatnonzero(payers >= 0), np.unique(given.payers[given.payers >= 0])
            places = np.searchsorted(columns, payers[paid]), width + paid
            shares = sp.csr_array((np.full(len(paid), unit), places), (len(columns), width + count))
            picked = sp.eye_array(width + count, format="csr")[columns]
            model = model.with_rows(picked - shares, lower=0.0)
        self.model = self._base = model
        self._touched = np.zeros((1, count))
        for step in (-1, 0, 1):
            self.touch((1 + step * _AROUND[bool(given.integer.any())]) * point)

    def lifted(self, point: Array | None) -> Array | None:
        """A point with its squares."""
        return None if point is None else np.append(point, (self._factor @ point) ** 2 / 2)

    def touch(self, point: Array, held: Array | None = None) -> None:
        """Add the tangents at `point` that are new, and that the squares `held` there break."""
        at = self._factor @ point
        least = ROUNDING / 10 * np.maximum(at**2, _SQUARE_SIZE)
        wanted = ((at - self._touched) ** 2).min(axis=0) > least
        self._add(at, wanted if held is None else wanted & (at**2 - 2 * held > least))

    def reach_further(self, solve: Solve) -> bool:
        """Add tangents far out on both sides, unless the quadratic model is itself unbounded."""
        if self._reach == np.sqrt(_SQUARE_SIZE) and self._has_ray(solve):
            return False
        for sign in (1, -1):
            self._add(np.full(self._factor.shape[0], sign * self._reach), np.True_)
        self._reach *= _FURTHER
        return bool(self._reach < 1 / ROUNDING)

    def completed(self, point: Array, solve: Solve, deadline: Deadline) -> Result:
        """A solution with its true cost, with the integers of `point`."""
        given, width = self._given, len(point)
        point = np.where(given.integer, np.round(point), point)
        if given.payers is None and not given.integer.any():
            return Result(Status.LIMIT, "", point, given.value(point))
        if given.integer.any():
            held = given.holding(given.integer, point)
            if given.payers is None:
                return solve(held, deadline=deadline)
            if (better := _guess(held, solve, deadline).x) is not None:
                point = better
        lifted = np.nan_to_num(np.asarray(self.lifted(point)))
        mask = np.ones(len(lifted), bool)
        mask[:width] = given.integer | curved(given.hessian, width)
        found = solve(self._base.holding(mask, lifted), deadline=deadline)
        return found if found.x is None else replace(found, x=found.x[:width])

    def _add(self, at: Array, wanted: Array | np.bool_) -> None:
        if not len(chosen := np.flatnonzero(np.broadcast_to(wanted, at.shape))):
            return
        gradients = sp.diags_array(-at[chosen]) @ self._factor[chosen]
        rows = sp.hstack([gradients, sp.eye_array(len(at), format="csr")[chosen]], format="csr")
        self.model = self.model.with_rows(rows, lower=-(at[chosen] ** 2) / 2)
        self._touched = np.vstack([self._touched, np.where(wanted, at, 0.0)])

    def _has_ray(self, solve: Solve) -> bool:
        """Whether the cost falls without end in a direction that changes no square."""
        base = self._base.relaxed()
        limits: dict = {
            name: np.where(np.isfinite(getattr(base, name)), 0.0, getattr(base, name))
            for name in ("row_lower", "row_upper", "lower", "upper")
        }
        cone = replace(base, **limits).with_rows(self._factor, 0.0, 0.0)
        return solve(cone).status == Status.UNBOUNDED


def _guess(model: LinearModel, solve: Solve, deadline: Deadline) -> Result:
    """The relaxation's optimum, or a point near it without a bound, or neither."""
    if model.payers is not None:
        return Result(Status.LIMIT, "", _newton(model.relaxed(), deadline))
    if model.integer.any():
        return solve(model.relaxed(), deadline=deadline)
    return Result(Status.LIMIT, "")


def _newton(model: LinearModel, deadline: Deadline) -> Array | None:
    """Sequential QP: each payer's terms are linear in its row, and curve as much as its dual."""
    hessian, payers, width = model.hessian, model.payers, len(model.cost)
    assert hessian is not None and payers is not None
    paid = np.flatnonzero(payers >= 0)
    columns, owners = np.unique(payers[paid], return_inverse=True)
    picked = sp.eye_array(width, format="csr")[columns]
    duals = np.full(len(columns), 1 / len(columns))
    point, found, weights = np.zeros(width), None, np.ones(width)
    for _ in range(_NEWTON_STEPS):
        weights[paid] = np.maximum(duals, _LEAST_WEIGHT / len(columns))[owners]
        gradient = (hessian @ point) * (payers >= 0)
        tangents = sp.csr_array((gradient[paid], (owners, paid)), picked.shape)
        weighted = refilled(hessian, hessian.data * weights[entry_rows(hessian)])
        step = replace(model, cost=model.cost - weights * gradient, hessian=weighted, payers=None)
        step = step.with_rows(picked - tangents, lower=-(tangents @ point) / 2)
        result = solve_qp(step, estimate_scaling(step), deadline)
        if result is None or result.x is None or result.row_duals is None:
            break
        moved, duals = result.x - point, result.row_duals[-len(columns) :]
        point = found = result.x
        if moved @ weighted @ moved <= MARGINAL**1.5 * (point @ weighted @ point):
            break
    return found
