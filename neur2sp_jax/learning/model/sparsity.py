"""A head whose neurons each read a few variables, so that its LP stays sparse.

A large recourse cost is close to a sum of hinges, each in the few variables that one shortage
involves. The labels' subgradients show those hinges, so training starts from them.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.learning.model.packing import Packed

_SHRINK = 0.05  # Of a full Adam step: the pull to zero on a neuron with its quota of weights.
_REVIVAL = 0.5  # Of a full step. Noise alone rarely moves Adam this far.
_QUIET = 0.1  # The start of the scenario's nonlinear path, against its usual size.


def shrunk(before: Any, after: Any, rate: jax.Array, quota: int) -> Any:
    """A proximal L1 step on the first layer's decision weights, after an update at `rate`.

    It pulls harder on a neuron the more weights it has, which holds each near the `quota`.
    """
    head = after["params"]["head"]
    old, new = before["params"]["head"]["decision_0"]["kernel"], head["decision_0"]["kernel"]
    crowding = (old != 0).sum(axis=0, keepdims=True) / jnp.float32(quota)
    pull = rate * (_SHRINK * crowding**2 + jnp.where(old == 0, _REVIVAL, 0.0))
    kernel = jnp.sign(new) * jnp.maximum(jnp.abs(new) - pull, 0)
    head = head | {"decision_0": head["decision_0"] | {"kernel": kernel}}
    return {"params": after["params"] | {"head": head}}


def from_subgradients(params: Any, data: Packed, rows: Array, quota: int, seed: int) -> Any:
    """`params`, with the median subgradient as linear part and a label's hinge in each neuron.

    `rows` are the samples to learn from. The context starts as the scenario's principal components.
    """
    rng, result = np.random.default_rng(seed), jax.tree.map(np.array, params)
    coder, head = result["params"]["encoder"], result["params"]["head"]
    basis = _principal_axes(data.values[rows[:1000], 0], len(head["context_0"]["kernel"]))
    coder["linear"]["kernel"][:] = basis
    for part in coder["psi2_0"].values():
        part *= _QUIET
    inputs = np.hstack([data.decisions[rows], data.values[rows, 0] @ basis])
    subgradients = np.hstack([data.decision_slopes[rows], data.scenario_slopes[rows] @ basis])
    median, size = np.median(subgradients, axis=0), data.decisions.shape[1]
    chosen = _unlike(subgradients - median, len(head["hidden_1"]["raw"]), rng)
    hinges = subgradients[chosen] - median
    hinges[:, :size] *= (-abs(hinges[:, :size])).argsort(axis=1).argsort(axis=1) < quota
    spread = (inputs @ hinges.T).std(axis=0)
    # A flat label shows no hinge. Its neuron starts at random, as in a dense head.
    drawn = rng.normal(size=hinges.shape) * (rng.random(hinges.shape) < quota / size)
    hinges = np.where(spread[:, None] > 0, hinges, drawn)
    hinges /= np.maximum((inputs @ hinges.T).std(axis=0), np.finfo(np.float32).eps)[:, None]
    head["decision_0"]["kernel"][:], head["context_0"]["kernel"][:] = np.split(hinges.T, [size])
    head["decision_0"]["bias"][:] = 0.5 - (inputs[chosen] * hinges).sum(axis=1)
    last = max(int(name.rpartition("_")[2]) for name in head)
    linear = np.split(median[:, None], [size])
    head[f"decision_{last}"]["kernel"][:], head[f"context_{last}"]["kernel"][:] = linear
    return result


def _principal_axes(values: Array, count: int) -> Array:
    """`(d, count)`: the values themselves if they fit, else their main directions."""
    if values.shape[1] <= count:
        return np.eye(values.shape[1], count)
    _, lengths, axes = np.linalg.svd(values.astype(float), full_matrices=False)
    axes = axes[:count] / np.maximum(lengths[:count, None] / np.sqrt(len(values)), 1) ** 0.5
    return np.pad(axes.T, ((0, 0), (0, count - len(axes))))


def _unlike(subgradients: Array, count: int, rng: np.random.Generator) -> Array:
    """Rows drawn one by one, each the likelier the more its direction differs from those before."""
    lengths = np.linalg.norm(subgradients, axis=1)
    directions = subgradients / np.where(lengths > 0, lengths, 1)[:, None]
    novelty, chosen = (lengths > 0).astype(float), []
    for _ in range(count):
        odds = novelty**2 + np.finfo(float).eps
        chosen.append(rng.choice(len(subgradients), p=odds / odds.sum()))
        novelty = np.minimum(novelty, 1 - directions @ directions[chosen[-1]])
    return np.array(chosen)
