"""Proofs that a recourse problem is infeasible, and the feasibility cuts that they give.

Row multipliers combine the rows into one that the bounds on `y` cannot meet (Farkas's lemma). Any
multipliers give a valid cut, and those of the least violation give one that excludes the decision.
A search takes its cuts from a `Separator`. Those of `learn_cuts` hold for any scenario.
"""

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, entry_rows
from neur2sp_jax._base.clock import NEVER, Deadline
from neur2sp_jax._base.tolerances import ARITHMETIC, NOISE, ROUNDING
from neur2sp_jax.problem import Recourse, Stage
from neur2sp_jax.problem.cuts import Cuts, DualObjective
from neur2sp_jax.problem.feasibility_cuts import FeasibilityCuts, merge
from neur2sp_jax.problem.hessians import blocks
from neur2sp_jax.problem.stack import Stack
from neur2sp_jax.recourse.cuts.mir import LEAST_FRACTION, MOST_UNITS, rounded
from neur2sp_jax.recourse.cuts.relaxation import Relaxation, RightHandSides, reduced_costs, usable
from neur2sp_jax.recourse.rhs import realise, subproblem, uncertainty
from neur2sp_jax.solvers import LinearModel, Session, SolverOptions

_MOST_PIECES = 6
_HARDEST = 2  # Scenarios that each set of multipliers is applied to.


class LeastViolation:
    """Minimises the violation of a model's rows, from the last basis. It stays on one thread."""

    def __init__(self, options: SolverOptions) -> None:
        self._session = Session(options)
        self._elastic: tuple[Sparse, Array, Sparse] | None = None

    def multipliers(self, model: LinearModel, deadline: Deadline) -> Array | None:
        """The rows' duals, with integrality relaxed. `None` if the solve gives none."""
        rows, size = model.matrix.shape
        if self._elastic is None or self._elastic[0] is not model.matrix:
            identity, scale = sp.eye_array(rows), abs(model.matrix).max(axis=1).toarray().ravel()
            weights = np.divide(1, scale, out=np.ones(rows), where=scale > 0)
            matrix = sp.hstack([model.matrix, identity, -identity], format="csr")
            self._elastic = model.matrix, np.concatenate([np.zeros(size), weights, weights]), matrix
        bounds = np.pad(model.lower, (0, 2 * rows)), np.append(model.upper, [np.inf] * 2 * rows)
        limits, integer = (model.row_lower, model.row_upper), np.zeros(size + 2 * rows, bool)
        elastic = LinearModel(*self._elastic[1:], *limits, *bounds, integer)
        duals = self._session.solve(elastic, deadline=deadline, duals=True).row_duals
        if duals is None:
            return None
        return np.where(abs(duals) > ROUNDING * self._elastic[1][size : size + rows], duals, 0.0)


class Separator:
    """Finds the feasibility cuts of a relaxation of `count` scenarios."""

    def __init__(
        self, relaxation: Relaxation, count: int, first: Stage, options: SolverOptions
    ) -> None:
        self._relaxation, self._count, self._first = relaxation, count, first
        self._least = LeastViolation(options)

    def cuts(self, point: RightHandSides, x: Array, index: int, deadline: Deadline) -> Cuts:
        """Cuts that `x` breaks, from a scenario that is infeasible at its `point`.

        Each connected set of multipliers of one sign gives its own.
        """
        model = self._relaxation.model(point, index)
        if len(crossed := np.flatnonzero(model.lower > model.upper)):
            cuts, sizes = self._relaxation.crossing(point, int(crossed[0]))
            return self._broken(x, cuts, sizes, _HARDEST)
        duals = self._least.multipliers(model, deadline)
        if duals is None:
            deadline.check()
            return Cuts(np.zeros(0), np.zeros((0, len(x))))
        if len(pieces := _pieces(model, duals)):
            chosen = np.argsort(-_shortfalls(model, point, pieces))[:, :_HARDEST]
            rows = np.repeat(pieces, chosen.shape[1], axis=0)
            proofs = self._relaxation.violations(point, rows, chosen.ravel())
            if len(found := self._broken(x, *proofs, len(rows))):
                return found
        rows, every = np.tile(duals, (self._count, 1)), np.arange(self._count)
        return self._broken(x, *self._relaxation.violations(point, rows, every), _HARDEST)

    def _broken(self, x: Array, cuts: Cuts, sizes: Cuts, most: int) -> Cuts:
        """The cuts that `x` breaks most, and by more than is in doubt."""
        excess, errors = cuts.at(x), uncertainty(x, self._first.integer)
        broken = np.flatnonzero(excess > ARITHMETIC * sizes.levels + sizes.gradients @ errors)
        chosen = broken[np.argsort(-excess[broken])[:most]]
        return tightened(cuts.take(chosen), sizes.take(chosen), self._first, x)


def learn_cuts(
    recourse: Recourse,
    decisions: Array,
    scenarios: Array,
    options: SolverOptions,
    deadline: Deadline = NEVER,
) -> FeasibilityCuts:
    """Cuts that exclude infeasible pairs: row `i` of `decisions` with row `i` of `scenarios`.

    A pair gives none if its LP relaxation is feasible, or if the proof rests on a random entry of
    `W`. Pairs that the `deadline` leaves no time for give none either.
    """
    least, objective = LeastViolation(options), DualObjective.of(recourse)
    found = [FeasibilityCuts.empty(decisions.shape[1], scenarios.shape[1])]
    for x, values in zip(decisions, scenarios, strict=True):
        if deadline.passed:
            break
        model = subproblem(recourse, realise(recourse, values[None], x[None]), 0)
        duals = least.multipliers(model, deadline)
        cut = None if duals is None else _cut(recourse, objective, duals)
        if cut is not None and cut.excess(x, values[None])[0, 0] > ROUNDING:
            found.append(cut)
    return merge(found)


def _cut(recourse: Recourse, objective: DualObjective, duals: Array) -> FeasibilityCuts | None:
    """The cut from any row multipliers, if they give one."""
    duals = usable(duals, recourse)
    if not duals.any() or duals[recourse.targets["recourse"].rows].any():
        return None
    duals = duals[None] / abs(duals).max()
    reduced = reduced_costs(0.0, Stack.of(recourse.matrix, recourse.matrix.data[None]), duals)
    cut = objective.cuts(np.hstack([duals, reduced]))
    if np.isinf(cut.levels[0]):
        return None
    decision, scenario, weights = np.hsplit(cut.gradients, np.cumsum(objective.sizes))
    product, *ends = objective.places.T
    products = sp.csr_array((weights[0, product] * objective.factors, ends), objective.sizes)
    columns, values, factors = sp.find(products)
    places = np.column_stack([np.zeros(len(factors), int), columns, values])
    return FeasibilityCuts(decision, -scenario, -cut.levels, places, factors)


def tightened(cuts: Cuts, sizes: Cuts, first: Stage, x: Array) -> Cuts:
    """Feasibility cuts made stronger by the integrality of their variables, and of size one.

    A cut `a @ z >= b` in non-negative `z` needs no integer's coefficient above `b`, and
    implies its mixed-integer rounding for any divisor. The rounding that `x` breaks most is added.
    That would make a real need of a `b` that is only noise in terms of these `sizes`.
    """
    found = [cuts.take(np.zeros(0, int))]
    has_top, has_bottom = (abs(bound) < MOST_UNITS for bound in (first.upper, first.lower))
    for index, (level, gradient) in enumerate(zip(cuts.levels, cuts.gradients, strict=True)):
        from_top = (gradient > 0) & has_top | ~has_bottom
        end = np.where(gradient == 0, 0.0, np.where(from_top, first.upper, first.lower))
        turn = np.where(from_top, -1.0, 1.0)
        rows = [(-gradient, level)]
        if (abs(end) < MOST_UNITS).all():
            need = level + gradient @ end
            size = sizes.levels[index] + sizes.gradients[index] @ abs(end)
            if need > NOISE * size:
                integer = first.integer & (end == np.round(end))
                forms = _roundings(-gradient * turn, need, size, integer, (x - end) * turn)
                rows = [(a * turn, b + a * turn @ end) for a, b in forms]
        for a, b in rows:
            size = abs(a).max() or abs(b)
            found.append(Cuts(np.array([b / size]), -a[None] / size))
    return Cuts.joined(found)


def _roundings(
    a: Array, b: float, terms: float, integer: Array, z: Array
) -> list[tuple[Array, float]]:
    if (a >= 0).all():
        a = np.where(integer, np.minimum(a, b), a)
    divisors = np.unique(a[integer & (a * MOST_UNITS > terms)])[-8:, None]
    part = b / divisors % 1
    fit = part[:, 0] > LEAST_FRACTION
    if not fit.any():
        return [(a, b)]
    rows = rounded(a / divisors[fit], integer, part[fit])
    rhs = np.ceil(b / divisors[fit, 0])
    depth = (rhs - rows @ z) / np.linalg.norm(rows, axis=1)
    best = depth.argmax()
    return [(a, b), (rows[best], rhs[best])] if depth[best] > 0 else [(a, b)]


def _shortfalls(model: LinearModel, point: RightHandSides, duals: Array) -> Array:
    """For each row of `duals`, by how much each scenario misses that sum of its rows.

    It takes one scenario's matrix for all, so it only says where a cut is worth making.
    """
    pull, total = (model.matrix.T @ duals.T).T, np.zeros((len(duals), 1))
    parts = (duals, point.row_lower, 1), (-duals, point.row_upper, -1)
    for weights, limits, sign in (*parts, (np.hstack([pull, -pull]), point.bounds, -1)):
        used = np.flatnonzero((weights > 0).any(axis=0))
        finite = np.where(np.isfinite(limits[:, used]), limits[:, used], 0.0)
        total = total + sign * np.maximum(weights[:, used], 0) @ finite.T
    return total


def _pieces(model: LinearModel, duals: Array) -> Array:
    """The duals, split by sign and wherever no movable variable joins their rows."""
    count, size = model.matrix.shape
    rows, columns = entry_rows(model.matrix), model.matrix.indices
    joining = (duals[rows] != 0) & (model.lower < model.upper)[columns] & (model.matrix.data != 0)
    rows, nodes = rows[joining], count + 2 * size  # A variable has a node for each sign.
    ends = count + columns[joining] + size * (duals[rows] < 0)
    starts = np.searchsorted(rows, np.arange(nodes + 1))
    graph = sp.csr_array((np.ones(len(rows)), ends, starts), (nodes, nodes))
    labels = blocks(graph)[:count]
    order = np.concatenate([np.unique(labels[sign * duals > 0]) for sign in (1, -1)])
    return np.where(labels == order[:_MOST_PIECES, None], duals, 0.0)
