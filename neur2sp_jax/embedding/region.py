"""Where a surrogate's decision is looked for, and whether that holds the decision back."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax.arrays import Array
from neur2sp_jax.embedding.domain import Domain
from neur2sp_jax.embedding.optimising import Question, SurrogateModel
from neur2sp_jax.embedding.surrogate import Surrogate
from neur2sp_jax.problem import Stage
from neur2sp_jax.solvers import Session, SolverOptions

COVERED_BITS = 64
"""With more choice than this among its integers, a first stage is too large for a few thousand
labels to cover and for a fraction of a second to branch on. It is searched around the pool."""

_REACH = 0.5  # Of a box's width: how far beyond it a network's slopes are still taken seriously.
_TOLL_MARGIN = 1.5
_EDGE = 1e-6  # Of a variable's size.


@dataclass(frozen=True, eq=False)
class Region:
    """Bounds on the decision, and perhaps a hull. `pooled` if they are those of the pool's box."""

    lower: Array
    upper: Array
    hull: Domain | None = None
    pooled: bool = False

    @classmethod
    def of(cls, first: Stage, domain: Domain | None = None) -> "Region":
        """The first stage's bounds, within `domain`."""
        if domain is None:
            return cls(first.lower, first.upper)
        hull = domain if domain.kind == "hull" else None
        return cls(*domain.narrowed(first.lower, first.upper), hull)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """`lower` and `upper`."""
        return self.lower, self.upper

    def around(self, pool: Array) -> "Region":
        """Cut down to the box around `pool`, which fixes the variables that it agrees on."""
        box = Domain.box(pool, np.arange(pool.shape[1]))
        return Region(*box.narrowed(*self.bounds), self.hull, pooled=True)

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


def is_large(first: Stage, surrogate: Surrogate) -> bool:
    """Whether the decision is looked for in the box around the pool."""
    pool = surrogate.pool
    if pool is None or not len(pool) or surrogate.network.kind != "icnn":
        return False
    lower, upper = Region.of(first, surrogate.domain).bounds
    width = np.where(np.isfinite(upper - lower), upper - lower, np.ptp(pool, axis=0))
    return bool(np.log2(1 + np.maximum(width[first.integer], 0)).sum() > COVERED_BITS)


def regions(first: Stage, surrogate: Surrogate, domain: bool) -> list[Region]:
    """Where to look, narrowest first. The last is the whole first stage."""
    found = [Region.of(first)]
    if domain and surrogate.domain is not None:
        found.insert(0, Region.of(first, surrogate.domain))
    if domain and surrogate.pool is not None and is_large(first, surrogate):
        found.insert(0, found[0].around(surrogate.pool))
    return [region for region in found[:-1] if (region.lower <= region.upper).all()] + found[-1:]


def repriced(
    question: Question, region: Region, fitted_cost: Array, options: SolverOptions
) -> Region:
    """Open a box as far as new first-stage costs pay for.

    Under the old costs the box was right, so whatever pull the network felt out of it was error.
    Each variable may leave at a toll somewhat above that pull. The box then grows to the optimum.
    """
    first = question.problem.first
    if region.hull is not None or question.predictor.network.kind != "icnn":
        return region
    inside = SurrogateModel.of(question, region.bounds).relaxed()
    old = Session(options).solve(inside.with_first_cost(fitted_cost).model, duals=True)
    if old.column_duals is None:
        return region
    pull, size = old.column_duals[: first.size], first.size
    free = inside.within(*region.widened(first).bounds)
    steps = sp.hstack([-sp.eye_array(size), sp.eye_array(size)])
    rows = sp.hstack([sp.eye_array(size, len(free.model.cost)), steps])
    tolls = _TOLL_MARGIN * np.maximum(np.append(-pull, pull), 0)
    tolled = free.model.with_columns(tolls).with_rows(rows, *region.bounds)
    x = replace(free, model=tolled).settle(Session(options)).x
    if x is None:
        return region
    outside = region.beyond(x)
    down, up = (np.where(first.integer, whole, x) for whole in (np.floor(x), np.ceil(x)))
    lower, upper = (
        np.where(outside < 0, down, region.lower),
        np.where(outside > 0, up, region.upper),
    )
    return replace(region, lower=lower, upper=upper)


@dataclass(frozen=True)
class Pull:
    """How a relaxed surrogate strains against a region, in shares of the predicted cost.

    Attributes:
        gain: What a wider region would save.
        slack: What relaxing saves within the region, which no real decision can have.
        column: The variable that would move furthest.
    """

    gain: float = 0.0
    slack: float = 0.0
    column: int = 0


def pull_beyond(model: SurrogateModel, region: Region, x: Array, session: Session) -> Pull:
    """Widen the region. Binaries stay as in `x`, unless the region is the pool's box."""
    first, question = model.first, model.question
    held, wide = first.binary & (not region.pooled), region.widened(first)
    near, far = ((np.where(held, x, r.lower), np.where(held, x, r.upper)) for r in (region, wide))
    start: Array | None = x
    if model.convex:
        model = model.relaxed()
        start = model.within(*near).settle(session, tangents=1).x
    if model.convex and region.hull is None:
        wider = model.within(*far)
    else:
        wider = SurrogateModel.of(question, far, near=x[None])
    end = (wider.relaxed() if model.convex else wider).settle(session, tangents=4).x
    if start is None or end is None or not (size := question.size(x)):
        return Pull()
    moved = abs(end - start if region.hull else region.beyond(end))
    share = np.divide(moved, wide.upper - wide.lower, out=np.zeros(len(x)), where=moved > 0)
    whole, inside, outside = question.predicted(np.array([x, start, end])) / size
    return Pull(inside - outside, max(whole - inside, 0), int(share.argmax()))
