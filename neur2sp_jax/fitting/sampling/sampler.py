"""Draws feasible first-stage decisions, for any mix of variables, rows and missing bounds."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax._base.clock import NEVER, Deadline
from neur2sp_jax._base.errors import SolverError
from neur2sp_jax.problem import Stage
from neur2sp_jax.solvers import LinearModel, Session, SolverOptions

_BROAD_SHARE, _BROAD_DIMENSIONS = 0.25, 5
_MIXED_POINTS = (2, 3, 4, 6, 12)
_OVERSAMPLING = 5
_FAR = 200  # A bound this many margins from the anchors only stands in for infinity.


@dataclass(frozen=True, eq=False)
class DecisionSampler:
    """Samples within the box `low` to `high`, and repairs whatever breaks a row."""

    first: Stage
    low: Array
    high: Array
    options: SolverOptions
    deadline: Deadline = NEVER

    @classmethod
    def around(
        cls, first: Stage, anchors: Array, options: SolverOptions, deadline: Deadline = NEVER
    ) -> "DecisionSampler":
        """The box is the bounds. Where one is missing or far away, it is set by the anchors."""
        points = anchors if len(anchors) else np.clip(0.0, first.lower, first.upper)[None]
        least, most = points.min(axis=0), points.max(axis=0)
        margin = np.maximum((most - least) / 2, 0.1 * abs(points).mean() or 1.0)
        margin = np.where(first.integer, np.maximum(margin, 1), margin)
        far = _FAR * margin if anchors.any() else np.inf
        low = np.where(least - first.lower < far, first.lower, least - margin)
        high = np.where(first.upper - most < far, first.upper, most + margin)
        return cls(first, low, high, options, deadline)

    def broad(self, rng: np.random.Generator, count: int) -> Array:
        """The paper's protocol: binaries are zero with a chance drawn from 0, 0.1, ..., 0.9 for
        each sample, and other variables are uniform."""
        first, draws = self.first, rng.random((count, self.first.size))
        ones = draws >= rng.integers(0, 10, (count, 1)) / 10
        low, high = np.ceil(self.low), np.floor(self.high)
        integers = np.where(first.binary, ones, np.floor(low + draws * (high - low + 1)))
        points = np.where(first.integer, integers, self.low + draws * (self.high - self.low))
        return self._feasible(rounded(first, points, rng), rng)

    def explore(self, rng: np.random.Generator, count: int, anchors: Array) -> Array:
        """Mostly sparse mixtures of the anchors; the rest are drawn towards broad samples."""
        if not len(anchors):
            return self.broad(rng, count)
        points = _mixtures(rng, count, anchors)
        wide = rng.random(count) < _BROAD_SHARE
        reach = np.minimum(1, 1.5 * rng.random((wide.sum(), 1)))
        # In many continuous dimensions a broad sample is hopeless, and would stretch the domain.
        reach *= min(1, _BROAD_DIMENSIONS / max(1, (~self.first.binary).sum()))
        points[wide] += reach * (self.broad(rng, int(wide.sum())) - points[wide])
        return self._feasible(rounded(self.first, points, rng), rng)

    def near(
        self,
        rng: np.random.Generator,
        count: int,
        optima: Array,
        others: Array,
        cost: Callable[[Array], Array],
    ) -> Array:
        """The optima and their neighbours, favouring those with a low predicted `cost`.

        Continuous values move towards the feasible `others`; binaries are flipped or swapped.
        """
        first, many = self.first, _OVERSAMPLING * count
        points = optima[rng.integers(len(optima), size=many)]
        if not first.binary.all():
            points = _mixtures(rng, many, optima)
            points += rng.random((many, 1)) ** 2 * (
                others[rng.integers(len(others), size=many)] - points
            )
        points = _flipped(rounded(first, points, rng), first, rng)
        usable = first.feasible(points, 1e-9)
        if usable.sum() < count:
            fixed = np.flatnonzero(~usable)[: count - usable.sum()]
            points[fixed], usable[fixed] = self._feasible(points[fixed], rng), True
        candidates = points[usable]
        # Ranking distinct points keeps one favourite from filling the round.
        distinct = np.unique(candidates, axis=0)
        favoured = distinct[np.argsort(cost(distinct))[: max(len(distinct) // _OVERSAMPLING, 8)]]
        chosen = (
            optima[rng.integers(len(optima), size=count // 10)],
            favoured[rng.integers(len(favoured), size=count // 2)],
            candidates,
        )
        return rng.permutation(np.vstack(chosen)[:count])

    def _feasible(self, points: Array, rng: np.random.Generator) -> Array:
        """`points`, with each infeasible one projected in a randomly weighted L1 norm.

        Those that the deadline leaves no time for become copies of feasible ones.
        """
        first, width = self.first, self.high - self.low
        scale = np.maximum(width, 1e-3 * width.mean() or 1.0)
        result, feasible = points.copy(), first.feasible(points, 1e-9)
        region = LinearModel.of_stage(first, np.zeros(first.size))
        session = Session(replace(self.options, gap=0.1, work_limit=None))
        for index in np.flatnonzero(~feasible):
            weights = rng.uniform(0.5, 1.5, first.size) * scale.mean() / scale
            deadline = self.deadline if feasible.any() else NEVER
            if (point := nearest(session, region, points[index], weights, deadline)) is not None:
                result[index], feasible[index] = first.snapped(point), True
            elif deadline.passed:
                result[~feasible] = rng.choice(result[feasible], (~feasible).sum())
                break
            else:
                raise SolverError("The solver found no feasible decision. Try the other `solver`.")
        return result


def rounded(first: Stage, points: Array, rng: np.random.Generator) -> Array:
    """Points within the bounds, their integers rounded at random and without bias."""
    integers = np.floor(points + rng.random(points.shape) * (1 - 1e-9))
    integers = np.clip(integers, np.ceil(first.lower), np.floor(first.upper))
    return np.where(first.integer, integers, np.clip(points, first.lower, first.upper)) + 0.0


def nearest(
    session: Session, region: LinearModel, point: Array, weights: Array, deadline: Deadline
) -> Array | None:
    """The point of `region` that is nearest in a weighted L1 norm, if one is found."""
    if deadline.passed:
        return None
    model = region.with_columns(np.tile(weights, 2)).with_rows(_distance(len(point)), point, point)
    found = session.solve(model, deadline=deadline).x
    return None if found is None else found[: len(point)]


@functools.lru_cache(maxsize=1)
def _distance(size: int) -> Sparse:
    identity = sp.eye_array(size)
    return sp.hstack([identity, -identity, identity], format="csr")


def _mixtures(rng: np.random.Generator, count: int, points: Array) -> Array:
    """Convex combinations of a few points each."""
    most = max(_MIXED_POINTS)
    weights = rng.exponential(size=(count, most)) * (
        np.arange(most) < rng.choice(_MIXED_POINTS, (count, 1))
    )
    weights /= weights.sum(axis=1, keepdims=True)
    chosen = rng.integers(len(points), size=(count, most))
    return sum((weights[:, [k]] * points[chosen[:, k]] for k in range(most)), np.zeros(1))


def _flipped(points: Array, first: Stage, rng: np.random.Generator) -> Array:
    """Switch a few binaries on and a few off. Ones are picked as often as zeros, however rare."""
    free = np.flatnonzero(first.binary & (first.lower <= 0) & (first.upper >= 1))
    if not len(free):
        return points
    bits = points[:, free]
    moves = rng.choice(4, (2, len(points), 1), p=(0.3, 0.4, 0.2, 0.1))
    flip = np.zeros(bits.shape, bool)
    for value, amount in enumerate(moves):
        draws = np.where(bits == value, rng.random(bits.shape), np.inf)
        flip |= (draws.argsort(axis=1).argsort(axis=1) < amount) & (bits == value)
    result = points.copy()
    result[:, free] = np.where(flip, 1 - bits, bits)
    return result
