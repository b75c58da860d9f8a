"""Small seeded models, and an answer to them that does not pass through a session."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

from neur2sp_jax.solvers import LinearModel


def knapsack(seed, rows=4, columns=30):
    rng = np.random.default_rng(seed)
    weights = rng.integers(1, 30, (rows, columns)).astype(float)
    sides = np.full(rows, -np.inf), weights.sum(axis=1) // 2
    bounds = np.zeros(columns), np.ones(columns)
    cost = -rng.integers(10, 60, columns).astype(float)
    return LinearModel(cost, sp.csr_array(weights), *sides, *bounds, np.ones(columns, bool))


def market_split(seed, rows=6, columns=50):
    """A MIP that takes hours, and binaries at which its cost is zero."""
    rng = np.random.default_rng(seed)
    weights, planted = rng.integers(0, 100, (rows, columns)), rng.integers(0, 2, columns)
    matrix = sp.csr_array(np.hstack([weights, np.eye(rows), -np.eye(rows)]))
    binary = np.arange(columns + 2 * rows) < columns
    side, bounds = (weights @ planted).astype(float), (0.0 * binary, np.where(binary, 1, np.inf))
    return LinearModel(1.0 - binary, matrix, side, side, *bounds, binary), planted


def reference(model):
    rows = LinearConstraint(model.matrix, model.row_lower, model.row_upper)
    bounds = Bounds(model.lower, model.upper)
    exact = {"mip_rel_gap": 0}
    return milp(
        model.cost, constraints=rows, bounds=bounds, integrality=model.integer, options=exact
    ).fun
