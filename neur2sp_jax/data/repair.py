"""Moves any point to the nearest feasible first-stage decision."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax.arrays import Array
from neur2sp_jax.errors import SolverError
from neur2sp_jax.problem import Stage
from neur2sp_jax.solvers import LinearModel, Session, SolverOptions

_TOLERANCE = 1e-9


def rounded(first: Stage, points: Array, rng: np.random.Generator) -> Array:
    """Points within the bounds, their integers rounded at random and without bias."""
    whole = np.floor(points + rng.random(points.shape) * (1 - 1e-9))
    whole = np.clip(whole, np.ceil(first.lower), np.floor(first.upper))
    return np.where(first.integer, whole, np.clip(points, first.lower, first.upper)) + 0.0


def repaired(
    first: Stage, points: Array, scale: Array, options: SolverOptions, rng: np.random.Generator
) -> Array:
    """`points`, with each infeasible one projected in a randomly weighted L1 norm."""
    result, size = points.copy(), first.size
    broken = np.flatnonzero(~first.feasible(points, _TOLERANCE))
    if not len(broken):
        return result
    identity = sp.eye_array(size)
    model = (
        LinearModel.of_stage(first, np.zeros(size))
        .with_columns(np.ones(2 * size))
        .with_rows(sp.hstack([identity, -identity, identity]), 0.0, 0.0)
    )
    session = Session(replace(options, gap=0.1, work_limit=None))
    for index in broken:
        weights = rng.uniform(0.5, 1.5, size) * scale.mean() / scale
        nearest = session.solve(
            replace(
                model,
                cost=np.concatenate([np.zeros(size), weights, weights]),
                row_lower=np.append(first.row_lower, points[index]),
                row_upper=np.append(first.row_upper, points[index]),
            )
        )
        if nearest.x is None:
            raise SolverError(
                f"{nearest.solver} found no feasible decision. Try the other --solver."
            )
        result[index] = first.snapped(nearest.x[:size])
    return result
