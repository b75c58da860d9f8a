"""A tail measure of the network's costs, as linear rows.

With a variable for each scenario's cost, CVaR is Rockafellar and Uryasev's LP. Many scenarios get
a small lower bound instead. The measure is the largest of the means under a family of weights, so
it lies above the aggregated mean under any one of them. It is convex, so it lies above its cuts.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.embedding.formulations.rows import Formulation, extended
from neur2sp_jax.embedding.surrogate.prediction import Predictor
from neur2sp_jax.problem import CVaR

INITIAL_CUTS = 64
"""How many cuts a model starts with when its optimum is not known. Each is one dense row."""


def above_outputs(base: Formulation, weights: Array, risk: CVaR) -> Formulation:
    """The measure of the `len(weights)` costs from `base.output` on. Adds `[u, level, output]`."""
    if risk.neutral:  # The output is then their mean already.
        return base
    count, width = len(weights), base.matrix.shape[1]
    costs = sp.eye_array(count, width, k=width - len(base.lower) + base.output, format="csr")
    old = sp.vstack([-costs, sp.csr_array(-(1 - risk.weight) * weights[None]) @ costs])
    total = np.append(-risk.weight / (1 - risk.level) * weights, [-risk.weight, 1])
    excess = sp.hstack([sp.eye_array(count), np.ones((count, 1)), np.zeros((count, 1))])
    lower, rhs = np.repeat([0.0, -np.inf], [count, 2]), np.repeat([np.inf, 0.0], [count, 1])
    result = extended(base, lower, old, sp.vstack([excess, total[None]]), np.zeros(count + 1), rhs)
    return replace(result, output=len(result.lower) - 1)


def above_cuts(
    base: Formulation,
    predictor: Predictor,
    near: Array,
    weights: Array,
    bounds: tuple[Array, Array],
) -> Formulation:
    """A new output above that of `base`, a mean under `weights`, and the cuts at `near`."""
    gradients, intercepts = zip(*map(predictor.cut_at, near), strict=True)
    inputs, old = near.shape[1], np.zeros((len(near) + 1, base.matrix.shape[1]))
    old[0, inputs + base.output], old[1:, :inputs] = -1, -np.array(gradients)
    rhs = np.append(0, intercepts)
    result = extended(base, np.array([-np.inf]), old, np.ones((len(old), 1)), rhs)
    error = base.error_bound + _shortfall(predictor, weights, *bounds)
    error = np.inf if predictor.network.maxout else error
    return replace(result, output=len(base.lower), error_bound=error)


def spread_points(lower: Array, upper: Array) -> Array:
    """Fixed points within the bounds, from near `lower` to near `upper`."""
    low = np.where(np.isfinite(lower), lower, np.minimum(upper, 0))
    high = np.where(np.isfinite(upper), upper, np.maximum(low, 0))
    rng = np.random.default_rng(0)
    raised = rng.random((INITIAL_CUTS, len(low))) < rng.random((INITIAL_CUTS, 1))
    shares = np.where(np.arange(INITIAL_CUTS)[:, None] % 2, raised, rng.random(raised.shape))
    return low + shares * (high - low)


def _shortfall(predictor: Predictor, weights: Array, lower: Array, upper: Array) -> float:
    """The most by which the mean under `weights` can lie below the measure, within the bounds.

    In each neuron, a scenario's difference from the mean context is monotone in the neuron's input.
    """
    (layer, last), (offsets, own) = predictor.network.layers, predictor.offsets
    centre, ends = weights @ offsets, []
    for rising, falling in ((lower, upper), (upper, lower)):
        corner = np.where(layer.decision > 0, rising[:, None], falling[:, None])
        inputs = (layer.decision * np.where(layer.decision == 0, 0, corner)).sum(axis=0)
        inputs = np.clip(inputs, -offsets.max(axis=0), -offsets.min(axis=0))
        ends.append(np.maximum(offsets + inputs, 0) - np.maximum(centre + inputs, 0))
    least, most = (pick(*ends) @ last.hidden[:, 0] + own[:, 0] for pick in (np.minimum, np.maximum))
    return max(float(predictor.risk.value(most, predictor.weights) - weights @ least), 0.0)
