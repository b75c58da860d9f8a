"""Projects a decision onto a trust region's hull."""

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.embedding.formulations.trust_region import mixtures
from neur2sp_jax.embedding.surrogate.domain import TrustRegion
from neur2sp_jax.solvers import LinearModel, SolverOptions, solve_model


def nearest(trust: TrustRegion, x: Array, options: SolverOptions) -> Array:
    """The point of the members' hull from which `x` pays the least."""
    members, columns = trust.members, np.flatnonzero(trust.prices)
    penalties, read = abs(members - x) @ trust.prices, members[:, columns]
    corner = ((x[columns] <= read.min(axis=0)) | (x[columns] >= read.max(axis=0))).all()
    if corner or not penalties.min():  # The distance is then linear over the hull.
        return members[penalties.argmin()]
    cost = np.append(np.zeros(len(members)), np.tile(trust.prices[columns], 2))
    sides, zeros = np.append(-x[columns], 1.0), np.zeros(len(cost))
    model = LinearModel(
        cost, mixtures(trust, columns), sides, sides, zeros, zeros + np.inf, zeros.astype(bool)
    )
    found = solve_model(model, options).x
    return members[penalties.argmin()] if found is None else found[: len(members)] @ members
