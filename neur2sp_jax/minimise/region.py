"""Where a surrogate's decision is looked for, and whether that holds the decision back."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.embedding.surrogate.domain import Domain, TrustRegion
from neur2sp_jax.minimise.model import SurrogateModel, SurrogateProblem
from neur2sp_jax.problem import Stage
from neur2sp_jax.solvers import Session, SolverOptions

_REACH = 0.5  # Of a box's width: how far beyond it a network's slopes are still taken seriously.
_TOLL_MARGIN = 1.5
_PILE = 0.25  # Of the pool.
_EDGE = 1e-6  # Of a variable's size.


@dataclass(frozen=True, eq=False)
class Region:
    """Bounds on the decision, and perhaps a hull that it must stay in or pays for leaving."""

    lower: Array
    upper: Array
    hull: Domain | None = None

    @classmethod
    def of(cls, first: Stage, domain: Domain | None = None) -> "Region":
        """The first stage's bounds, within `domain`."""
        if domain is None:
            return cls(first.lower, first.upper)
        hull = None if domain.kind == "box" else domain
        return cls(*domain.narrowed(first.lower, first.upper), hull)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """`lower` and `upper`."""
        return self.lower, self.upper

    def beyond(self, x: Array) -> Array:
        """How far each variable lies outside the bounds, or zero; negative for below."""
        outside = x - np.clip(x, *self.bounds)
        return np.where(abs(outside) > _EDGE * abs(x), outside, 0.0)

    def touched(self, x: Array, first: Stage) -> Array:
        """Which variables lie on a bound that is this region's and not the first stage's."""
        low = (x - self.lower <= _EDGE * abs(x)) & (self.lower > first.lower)
        return low | ((self.upper - x <= _EDGE * abs(x)) & (self.upper < first.upper))

    def widened(self, first: Stage) -> "Region":
        """A somewhat larger box, without the hull."""
        width = self.upper - self.lower
        reach = _REACH * np.where(width > 0, width, abs(self.upper))
        reach = np.where(first.integer, np.maximum(np.ceil(reach), 1), reach)
        lower, upper = self.lower - reach, self.upper + reach
        return Region(np.maximum(lower, first.lower), np.minimum(upper, first.upper))


def regions(first: Stage, domain: Domain | None) -> list[Region]:
    """Where to look, narrowest first. The last has the first stage's own bounds."""
    if domain is None:
        return [Region.of(first)]
    own, full = Region.of(first, domain), Region.of(first)
    if isinstance(domain, TrustRegion):  # Its penalty rules no decision out, so it can stay.
        full = replace(full, hull=domain.unboxed())
    return [own, full] if (own.lower <= own.upper).all() else [full]


def opened(
    problem: SurrogateProblem, region: Region, fitted_cost: Array, options: SolverOptions
) -> Region:
    """Open a box as far as new first-stage costs pay for.

    Under the old costs the box was right, so whatever pull the network felt out of it was error.
    Each variable may leave at a toll somewhat above that pull. The box then grows to the optimum.
    """
    first = problem.first
    if region.hull is not None or problem.predictor.network.kind != "icnn":
        return region
    inside = SurrogateModel.of(problem, region.bounds).relaxed()
    old = Session(options).solve(inside.with_first_cost(fitted_cost).model, duals=True)
    if old.column_duals is None:
        return region
    pull, size = old.column_duals[: first.size], first.size
    free = inside.within(*region.widened(first).bounds)
    steps = sp.hstack([-sp.eye_array(size), sp.eye_array(size)])
    rows = sp.hstack([sp.eye_array(size, len(free.model.cost)), steps])
    tolls = _TOLL_MARGIN * np.maximum(np.append(-pull, pull), 0)
    tolled = free.model.with_columns(tolls).with_rows(rows, *region.bounds)
    x = replace(free, model=tolled).solve_with_cuts(Session(options)).x
    if x is None:
        return region
    outside = region.beyond(x)
    lower = np.where(outside < 0, np.where(first.integer, np.floor(x), x), region.lower)
    upper = np.where(outside > 0, np.where(first.integer, np.ceil(x), x), region.upper)
    return Region(lower, upper)


def piled_up(pool: Array, x: Array, first: Stage) -> Array:
    """Which variables of `x` stop where many members end, as if at a bound that no longer holds."""
    ends = pool.min(axis=0), pool.max(axis=0)
    low, high = (
        np.where((np.isclose(pool, end, _EDGE, 0).mean(axis=0) >= _PILE) & (end != 0), end, bound)
        for end, bound in zip(ends, (first.lower, first.upper), strict=True)
    )
    return Region(low, high).touched(x, first) & ~first.binary


def pull_beyond(
    model: SurrogateModel, region: Region, x: Array, session: Session, only: Array | None = None
) -> tuple[float, int]:
    """The share of the predicted cost that a wider region saves, and the variable that moves most.

    Binaries stay as in `x`, unless a trust region holds them back too. That may be lifted for
    `only` some variables.
    """
    first, problem, trust = model.first, model.problem, region.hull
    held, wide = first.binary & (not isinstance(trust, TrustRegion)), region.widened(first)
    if only is not None and isinstance(trust, TrustRegion):
        seen = np.vstack([trust.members, x])
        around = Region(seen.min(axis=0), seen.max(axis=0)).widened(first)
        rest = replace(trust.unboxed(), prices=trust.prices * ~only)
        lower, upper = np.where(only, around.bounds, region.bounds)
        wide = Region(lower, upper, rest)
    near, far = ((np.where(held, x, r.lower), np.where(held, x, r.upper)) for r in (region, wide))
    start: Array | None = x
    if model.convex:
        model = model.relaxed()
        start = model.within(*near).solve_with_cuts(session, rounds=1).x
    if model.convex and region.hull is None:
        wider = model.within(*far)
    else:
        wider = SurrogateModel.of(problem, far, wide.hull, x[None])
    end = (wider.relaxed() if model.convex else wider).solve_with_cuts(session, rounds=4).x
    if start is None or end is None or not (size := problem.size(x)):
        return 0.0, 0
    moved = abs(end - start if region.hull else region.beyond(end)) * (only is None or only)
    share = np.divide(moved, wide.upper - wide.lower, out=np.zeros(len(x)), where=moved > 0)
    inside, outside = problem.predicted(np.array([start, end])) / size
    return inside - outside, int(share.argmax())
