"""A model with cones, by linear models with more and more tangent cuts (Kelley, 1960).

Each term of a cone gets a variable `w >= b * f(u / b)` of its own (Vielma, Dunning, Huchette and
Lubin, 2017). A cut then has three entries, and the rounds hardly grow with the cone's dimension.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax._base.tolerances import INFINITE, PROOF_GAP
from neur2sp_jax.problem.cones import EXPONENTIAL, Cones
from neur2sp_jax.solvers.model import LinearModel, Request, Result, SolverOptions, Status
from neur2sp_jax.solvers.outer_approximation import (
    COMPLETION_SECONDS,
    MOST_ROUNDS,
    Solve,
    rounds_of,
)

_TOLERANCE = 1e-8  # Well within what a stage accepts, and what a proof can notice.
_ROW_SIZE = 2.0**10  # Of a cut's terms where it is made: a solver's tolerance then loses little.
_MOST_CUTS, _KEPT_CUTS = 36, 8  # For each term: when idle cuts are dropped, and how many stay.
_FURTHER, _FARTHEST = 2.0**10, 1e12  # How a box grows, while the linear model is unbounded.
_OUTRUN = 2.0  # The ratio of slopes from one shared tangent to the next.
_STEEPER, _LOWEST = 8.0, 1e-9  # How a tangent's slope may outgrow its point's, and its least.


class TangentCuts:
    """The cuts on some cones. They hold in any model with those cones, so they are kept.

    Args:
        continuous, branching: Solve the linear models without and with integers.
    """

    def __init__(
        self, cones: Cones, options: SolverOptions, continuous: Solve, branching: Solve
    ) -> None:
        self.members, self._options = cones.members, options
        self._cones, self._continuous, self._branching = cones, continuous, branching
        self._cuts = sp.csr_array((0, len(cones.rows) + len(cones.terms[0])))
        # For each cut: how many rows its model had, and the last solve that it was tight in.
        self._after, self._used, self._solves = np.zeros(0, int), np.zeros(0, int), 0
        self._strict = False

    def solve(self, model: LinearModel, request: Request) -> Result:
        """As `Session.solve`. The solution meets the cones, and the bound is a relaxation's."""
        assert model.cones is not None
        self._cones, terms = model.cones, len(model.cones.terms[0])
        self._map = model.cones.coordinates(model.matrix, model.row_lower)
        if not 0 < len(self._used) <= _MOST_CUTS * (terms + 1):
            kept = np.sort(np.argsort(-self._used, kind="stable")[: _KEPT_CUTS * (terms + 1)])
            self._cuts = self._cuts[kept]
            self._after, self._used = self._after[kept], self._used[kept]
            self._begin()
        return (self._branched if model.integer.any() else self._converged)(model, request)

    def _converged(self, model: LinearModel, request: Request) -> Result:
        """Without integers."""
        (lifted, places), width = self._lifted(model), len(model.cost)
        reach, last = _FURTHER, np.zeros(0)

        def solved(linear: LinearModel) -> Result:
            asked = {"deadline": request.deadline, "duals": request.duals, "strict": self._strict}
            return self._continuous(linear, **asked)

        for _ in range(MOST_ROUNDS):
            result = inner = solved(lifted)
            if result.status == Status.UNBOUNDED:  # A far point shows where cuts are missing.
                far = np.append(np.full(width, np.inf), np.full(self._cuts.shape[1], reach))
                box = np.maximum(lifted.lower, -far), np.minimum(lifted.upper, far)
                inner = solved(replace(lifted, lower=box[0], upper=box[1]))
                if inner.status == Status.UNBOUNDED or reach > _FARTHEST:
                    return result
                if inner.x is None or not self._broken(inner.x[:width]).any():
                    reach *= _FURTHER
                    continue
            if inner.x is None:
                return inner
            stalled, last = np.array_equal(inner.x, last), inner.x
            broken = self._broken(last[:width], *([] if stalled and self._strict else [_TOLERANCE]))
            if not broken.any() and inner is result:
                return self._own(result, width, places)
            if stalled and self._strict:
                break
            self._strict |= stalled
            cuts = self._cut(last, broken, len(places))
            lifted = lifted.with_rows(_shifted(cuts, width), lower=0.0)
        return Result(Status.FAILED, result.solver)

    def _branched(self, model: LinearModel, request: Request) -> Result:
        """Outer approximation: the integers of each linear MIP are held, and the rest solved."""
        root, width = self._converged(model.relaxed(), Request(request.deadline)), len(model.cost)
        if root.x is None:
            return root
        best, bound, start = Result(Status.LIMIT, root.solver), root.bound, request.start
        seen: set[bytes] = set()

        def tell(news: Result) -> None:
            if news.x is not None and not self._broken(x := news.x[:width], _TOLERANCE).any():
                nonlocal best
                best = best if news.objective >= best.objective else replace(news, x=x)
            if request.watch:
                request.watch(replace(best, status=Status.LIMIT, bound=max(bound, news.bound)))

        for done in range(1, MOST_ROUNDS):
            start = start if best.x is None else best.x
            result = self._branching(
                self._lifted(model)[0],
                deadline=request.deadline,
                start=None if start is None else np.append(start, [np.nan] * self._cuts.shape[1]),
                cutoff=request.cutoff,
                watch=request.watch and tell,
            )
            if result.status > Status.LIMIT and (best.x is None or result.status == Status.CUTOFF):
                return result
            bound = max(bound, result.bound)
            if result.x is None:
                break
            x = result.x[:width]
            if (broken := self._broken(x, _TOLERANCE)).any():
                self._cut(result.x, broken, len(model.row_lower))
                soon = request.deadline.at_least(COMPLETION_SECONDS)
                held = self._converged(model.holding(model.integer, x), Request(soon))
                if held.x is not None and not held.objective >= best.objective:
                    best = held
            tell(result)
            # Integers that come back were already solved for, and no other ones promise more.
            again = x[model.integer].tobytes() in seen or not broken.any()
            seen.add(x[model.integer].tobytes())
            gap = (self._options.gap + PROOF_GAP / 10) * abs(best.objective)
            closed = best.objective - bound <= gap or (again and result.status == Status.OPTIMAL)
            if best.x is not None and closed:
                return replace(best, status=Status.OPTIMAL, bound=min(bound, best.objective))
            spent = result.status != Status.OPTIMAL or done >= rounds_of(self._options)
            if request.deadline.passed or (spent and best.x is not None):
                break
        return replace(best, status=Status.LIMIT, bound=float(np.fmin(bound, best.objective)))

    def _broken(self, x: Array, *tolerance: float) -> Array:
        return self._cones.broken(*self._map, x[None], *tolerance)[0]

    def _lifted(self, model: LinearModel) -> tuple[LinearModel, Array]:
        """The linear model over `[v, coordinates, w]`, and where the given rows are in it.

        A cone's rows define its coordinates. All rows are in the order of their arrival, so that a
        model that has only grown keeps its basis.
        """
        cones, (linear, offset), height = self._cones, self._map, len(model.row_lower)
        (own, _, _), count, size = cones.terms, len(cones.rows), self._cuts.shape[1]
        floor = np.where(np.isin(np.arange(size), own), -np.inf, 0.0)
        summed = np.append(cones.owners[own], cones.owners[cones.starts])
        columns = np.append(count + np.arange(len(own)), cones.starts)
        sums = sp.csr_array((np.where(columns < count, 1.0, -1.0), (summed, columns)))
        wide = replace(model, cones=None).with_columns(np.zeros(size), floor)
        wide = wide.with_rows(sp.hstack([linear, -sp.eye_array(count, size)]), -offset, -offset)
        wide = wide.with_rows(_shifted(sp.vstack([sums, self._cuts]), len(model.cost)), lower=0.0)
        places = np.arange(height)
        places[cones.rows] = height + np.arange(count)
        rows = np.append(places, np.arange(height + count, len(wide.row_lower)))
        arrivals = np.concatenate([np.arange(height) + 0.5, np.zeros(sums.shape[0]), self._after])
        order = np.argsort(arrivals, kind="stable")
        return wide.keeping_rows(rows[order]), np.argsort(order)[:height]

    def _own(self, result: Result, width: int, places: Array) -> Result:
        """The given model's result. A cone's rows get the duals of its slacks."""
        assert result.x is not None
        self._note(result.x)
        if result.row_duals is None or result.column_duals is None:
            return replace(result, x=result.x[:width], row_duals=None, column_duals=None)
        duals, rows = result.row_duals[places], self._cones.rows
        duals[rows] -= self._cones.mixing.T @ duals[rows]
        columns = result.column_duals[:width]
        return replace(result, x=result.x[:width], row_duals=duals, column_duals=columns)

    def _note(self, point: Array) -> None:
        own, self._solves = point[-self._cuts.shape[1] :], self._solves + 1
        self._used[self._cuts @ own <= _TOLERANCE * (abs(self._cuts) @ abs(own))] = self._solves

    def _begin(self) -> None:
        """Tangents where equal terms would fill each cone, as far as its constants tell."""
        own, heads, powers = self._cones.terms
        a, b = (self._map[1][heads + k] for k in (0, 1))
        ratio = np.divide(a, b, out=np.ones(len(a)), where=(a > 0) & (b > 0) & (a < INFINITE))
        at = (ratio / np.bincount(heads)[heads]) ** (1 / powers)
        self._shared = np.array([at, at])  # The steepest and the flattest that like terms all have.
        self._add(np.tile(np.arange(len(own)), 2), np.append(at, -at), 1.0, 0)

    def _cut(self, point: Array, broken: Array, height: int) -> Sparse:
        """Add tangents at a lifted point and on either side of it, and give them."""
        cones, (own, heads, q) = self._cones, self._cones.terms
        values, w = np.split(point[-self._cuts.shape[1] :], [len(cones.rows)])
        a, b, u = values[heads], values[heads + 1], values[own]
        needs, owners, rising = cones.needs(values), cones.owners[own], q == EXPONENTIAL
        totals = cones.totals(needs)[owners]
        short = needs - w > _TOLERANCE / 4 * np.maximum(a, w) / np.bincount(heads)[heads]
        chosen = np.flatnonzero(broken[owners] & short)
        with np.errstate(all="ignore"):
            # Where `b` is nearly zero, a far less steep tangent cuts the point off as well.
            slope = np.maximum(_STEEPER * a / abs(u), _STEEPER)
            most = np.where(rising, 3 + np.log(slope), slope ** (1 / (q - 1))).clip(max=_FARTHEST)
            at = np.nan_to_num(u / b).clip(-most, np.where(rising, -np.log(_LOWEST), most))
            # The last tangents lie about twice this far to either side.
            step = np.sqrt((1 - w / needs) / 2) * np.where(rising, 1, at / np.sqrt(q * (q - 1)))
            inwards = np.where((a > 0) & (totals < np.inf), a / totals, 1).clip(0.1, 1) ** (1 / q)
        points = np.array([at, inwards * (at - step), inwards * (at + step)])[:, chosen]
        sizes = np.where(a > 0, a, np.where(totals < np.inf, totals, abs(u)))
        alike, far = self._outrun(chosen, np.where(rising, np.exp(-at * rising), abs(at)))
        terms = np.concatenate([*[chosen] * 3, alike])
        self._note(point)
        return self._add(terms, np.append(points, far), sizes[terms], height)

    def _outrun(self, chosen: Array, steepness: Array) -> tuple[Array, Array]:
        """Further tangents for all terms that are like one which has run past its last tangent.

        The others would follow, one in each round. Alike are those of a cone, or else of a power.
        A cone of one term can also run out where it is flat, as `b` grows.
        """
        _, heads, powers = self._cones.terms
        single = np.bincount(heads)[heads] == 1
        kinds, steps = np.where(single, -powers, heads), np.array([[_OUTRUN], [1 / _OUTRUN]])
        steep, flat = self._shared * steps
        ahead = steepness > steep, single & (steepness < flat) & (flat > _LOWEST)
        alike = np.array([np.isin(kinds, kinds[chosen[own[chosen]]]) for own in ahead])
        self._shared = np.where(alike, self._shared * steps, self._shared)
        terms, at = alike.nonzero()[1], self._shared[alike]
        even = powers[terms] != EXPONENTIAL
        return np.append(terms, terms[even]), np.append(np.where(even, at, -np.log(at)), -at[even])

    def _add(self, terms: Array, at: Array, sizes: Array | float, height: int) -> Sparse:
        """`w >= f'(p) u + (f(p) - p f'(p)) b`, for some terms and points `p`."""
        own, heads, q = (part[terms] for part in self._cones.terms)
        rising, q = q == EXPONENTIAL, np.where(q == EXPONENTIAL, 2.0, q)
        value = np.where(rising, np.exp(-at * rising), abs(at) ** q)
        slope = np.where(rising, -value, q * np.sign(at) * abs(at) ** (q - 1))
        entries = np.column_stack([-slope, at * slope - value, np.ones(len(at))])
        entries *= np.minimum(_ROW_SIZE / sizes, _ROW_SIZE**2 / abs(entries).max(axis=1))[:, None]
        columns = np.column_stack([own, heads + 1, len(self._cones.rows) + terms])
        parts = entries.ravel(), columns.ravel(), 3 * np.arange(len(at) + 1)
        cuts = sp.csr_array(parts, (len(at), self._cuts.shape[1])).sorted_indices()
        self._cuts = sp.vstack([self._cuts, cuts], "csr")
        self._after = np.append(self._after, np.full(len(at), height))
        self._used = np.append(self._used, np.full(len(at), self._solves - 1))
        return cuts


def _shifted(rows: Sparse, width: int) -> Sparse:
    parts = rows.data, rows.indices + width, rows.indptr
    return sp.csr_array(parts, (rows.shape[0], width + rows.shape[1]))
