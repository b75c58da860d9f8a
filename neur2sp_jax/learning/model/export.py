"""From a sweep's member to a numpy network in raw units."""

import functools
from typing import Any

import jax
import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.embedding.surrogate.network import Network, Pooling
from neur2sp_jax.learning.examples import Examples
from neur2sp_jax.learning.model.modules import RecourseNetwork, Sets
from neur2sp_jax.learning.model.packing import Standardisation
from neur2sp_jax.nn.exporting import check_forward, encoder_of, head_layers


def export(
    module: RecourseNetwork, params: Any, scaling: Standardisation, pooling: Pooling
) -> Network:
    """Project onto non-negative weights, and fold the scaling in, in float64."""
    with np.errstate(divide="ignore"):  # A constant column's deviation counts as infinite.
        decision, scenario = ((s.mean, 1 / s.inverse) for s in (scaling.decision, scaling.scenario))
    own, cost = params["params"], (scaling.label_mean, scaling.label_deviation)
    layers = head_layers(own["head"], decision, cost, scaling.decision.columns)
    encoder = encoder_of(own["encoder"], scenario)
    return Network("icnn" if module.convex else "relu", pooling, encoder, layers)


def check_export(
    network: Network,
    module: RecourseNetwork,
    params: Any,
    scaling: Standardisation,
    examples: Examples,
) -> None:
    """Compare the exported network with the Flax forward pass, on some of the data."""

    def forward(x: Array, values: Array) -> Any:
        sets = Sets(scaling.scenario(values), np.ones(values.shape[:2], np.float32))  # type: ignore[arg-type]
        return _forward(module, params, scaling.decision(x), sets)

    cost = scaling.label_mean, scaling.label_deviation
    check_forward(network, forward, examples.decisions, examples.scenarios, cost)


@functools.partial(jax.jit, static_argnums=0)
def _forward(module: RecourseNetwork, params: Any, x: Array, sets: Sets) -> Any:
    return module.apply(params, x, sets)
