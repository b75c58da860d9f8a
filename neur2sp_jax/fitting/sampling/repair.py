"""Moves any point to the nearest feasible first-stage decision."""

import functools
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax._base.clock import NEVER, Deadline
from neur2sp_jax._base.errors import SolverError
from neur2sp_jax.problem import Stage
from neur2sp_jax.solvers import LinearModel, Session, SolverOptions

_TOLERANCE = 1e-9


def rounded(first: Stage, points: Array, rng: np.random.Generator) -> Array:
    """Points within the bounds, their integers rounded at random and without bias."""
    integers = np.floor(points + rng.random(points.shape) * (1 - 1e-9))
    integers = np.clip(integers, np.ceil(first.lower), np.floor(first.upper))
    return np.where(first.integer, integers, np.clip(points, first.lower, first.upper)) + 0.0


def repaired(
    first: Stage,
    points: Array,
    scale: Array,
    options: SolverOptions,
    rng: np.random.Generator,
    deadline: Deadline = NEVER,
) -> Array:
    """`points`, with each infeasible one projected in a randomly weighted L1 norm.

    Those that the `deadline` leaves no time for become copies of feasible ones.
    """
    result, feasible = points.copy(), first.feasible(points, _TOLERANCE)
    region = LinearModel.of_stage(first, np.zeros(first.size))
    session = Session(replace(options, gap=0.1, work_limit=None))
    for index in np.flatnonzero(~feasible):
        weights = rng.uniform(0.5, 1.5, first.size) * scale.mean() / scale
        point = nearest(
            session, region, points[index], weights, deadline if feasible.any() else NEVER
        )
        if point is not None:
            result[index], feasible[index] = first.snapped(point), True
        elif deadline.passed and feasible.any():
            result[~feasible] = rng.choice(result[feasible], (~feasible).sum())
            break
        else:
            raise SolverError("The solver found no feasible decision. Try the other `solver`.")
    return result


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
