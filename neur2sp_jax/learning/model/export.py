"""From Flax parameters to a numpy network in raw units."""

import functools
from typing import Any

import jax
import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import TrainingError
from neur2sp_jax.embedding.surrogate.network import Dense, Encoder, HeadLayer, Network, Pooling
from neur2sp_jax.learning.examples import Examples
from neur2sp_jax.learning.model.modules import RecourseNetwork, Sets
from neur2sp_jax.learning.model.packing import Scale, Standardisation
from neur2sp_jax.problem import ScenarioSet

NEGLIGIBLE = 1e-7
"""Standardised head weights below this become exact zeros, which solvers would drop anyway."""

_CHECKED_SAMPLES, _CHECKED_SCENARIOS = 16, 4


def export(
    module: RecourseNetwork, params: Any, scaling: Standardisation, pooling: Pooling
) -> Network:
    """Project onto non-negative weights, and fold the scaling in, in float64."""
    tree = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), params["params"])
    coder, head = tree["encoder"], tree["head"]
    dense = {name: _dense(layer) for name, layer in coder.items()}
    encoder = Encoder(
        (_folded(dense["psi1_0"], scaling.scenario), dense["psi1_1"]),
        (dense["psi2_0"],),
        _folded(dense["linear"], scaling.scenario) if module.linear_path else None,
    )
    layers = [_head_layer(head, index, scaling.decision) for index in range(module.depth + 1)]
    last, deviation = layers.pop(), scaling.label_deviation
    weights = (deviation * weight for weight in (last.hidden, last.decision, last.context))
    layers.append(HeadLayer(*weights, bias=deviation * last.bias + scaling.label_mean))  # type: ignore[misc]
    return Network("icnn" if module.convex else "relu", pooling, encoder, tuple(layers))


def check_export(
    network: Network,
    module: RecourseNetwork,
    params: Any,
    scaling: Standardisation,
    examples: Examples,
) -> None:
    """Compare the exported network with the Flax forward pass, on some of the data."""
    rng = np.random.default_rng(0)
    x = rng.choice(examples.decisions, _CHECKED_SAMPLES)
    values = rng.choice(examples.scenarios, (_CHECKED_SAMPLES, _CHECKED_SCENARIOS))
    sets = Sets(scaling.scenario(values), np.ones(values.shape[:2], np.float32))  # type: ignore[arg-type]
    with jax.default_matmul_precision("highest"):
        expected = np.asarray(_forward(module, params, scaling.decision(x), sets))
    contexts = np.array([network.encoder.encode_set(ScenarioSet(part)) for part in values])
    actual = (network.head(x, contexts) - scaling.label_mean) / scaling.label_deviation
    if not np.allclose(actual, expected, rtol=1e-3, atol=1e-3):
        raise TrainingError(
            f"The export differs from the trained network by {abs(actual - expected).max():g} "
            "standard deviations. Its weights may be extreme; lower the learning rate."
        )


@functools.partial(jax.jit, static_argnums=0)
def _forward(module: RecourseNetwork, params: Any, x: Array, sets: Sets) -> Any:
    return module.apply(params, x, sets)


def _dense(layer: dict[str, Array]) -> Dense:
    kernel = layer["kernel"] if "kernel" in layer else np.maximum(np.logaddexp(0, layer["raw"]), 0)
    bias = layer["bias"][0] if "bias" in layer else np.zeros(kernel.shape[1])
    return Dense(np.where(abs(kernel) < NEGLIGIBLE, 0.0, kernel), bias)


def _folded(layer: Dense, scale: Scale) -> Dense:
    weight = np.zeros((len(scale.mean), len(layer.bias)))
    weight[scale.columns] = scale.inverse[scale.columns, None] * layer.weight
    return Dense(weight, layer.bias - scale.mean @ weight)


def _head_layer(head: dict[str, Any], index: int, scale: Scale) -> HeadLayer:
    kinds = ("hidden", "decision", "context")
    present = {kind: _dense(head[f"{kind}_{index}"]) for kind in kinds if f"{kind}_{index}" in head}
    width = len(next(iter(present.values())).bias)
    rows = (0, len(scale.columns), len(head["context_0"]["kernel"]))
    hidden, decision, context = (
        present.get(kind, Dense(np.zeros((count, width)), np.zeros(width)))
        for kind, count in zip(kinds, rows, strict=True)
    )
    decision = _folded(decision, scale)
    return HeadLayer(hidden.weight, decision.weight, context.weight, hidden.bias + decision.bias)
