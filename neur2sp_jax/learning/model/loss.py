"""The training loss of one configuration on one batch."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from neur2sp_jax.learning.config import Widths
from neur2sp_jax.learning.model.modules import Gates, RecourseNetwork, Sets
from neur2sp_jax.learning.model.packing import Batches, Packed

_ENTRY_HUBER = 1e-3  # Each of a subgradient's many entries is small, and still counts in full.


class Hyper(NamedTuple):
    """The settings that are traced, and so can differ between the members of one program."""

    learning_rate: Any
    l1: Any
    l2: Any
    dropout: Any
    slope_weight: Any
    widths: Widths
    optimizer: Any = 0


class Minibatch(NamedTuple):
    """`B` samples. `present` is 0 for an empty slot."""

    x: jax.Array
    sets: Sets
    labels: jax.Array
    censored: jax.Array
    present: jax.Array
    decision_slopes: jax.Array | None
    scenario_slopes: jax.Array | None


def gather(data: Packed, batches: Batches, step: jax.Array) -> Minibatch:
    """Batch number `step`."""
    samples = chunks = batches.table[step]
    if batches.owner is not None:
        owners = samples[batches.owner]
        inside = batches.within < data.chunk_count[owners]
        chunks = jnp.where(inside, data.first_chunk[owners] + batches.within, len(data.values) - 1)
    return Minibatch(
        data.decisions[samples],
        Sets(data.values[chunks], data.weights[chunks], batches.owner),
        data.labels[samples],
        data.censored[samples],
        (data.chunk_count[samples] > 0).astype(jnp.float32),
        None if data.decision_slopes is None else data.decision_slopes[samples],
        None if data.scenario_slopes is None else data.scenario_slopes[samples],
    )


def errors(prediction: jax.Array, batch: Minibatch) -> jax.Array:
    """Prediction minus label. Exceeding a censored label is no error."""
    chex.assert_equal_shape([prediction, batch.labels])
    error = prediction - batch.labels
    return jnp.where(batch.censored, jnp.minimum(error, 0), error) * batch.present


def loss(
    params: Any,
    network: RecourseNetwork,
    batch: Minibatch,
    hyper: Hyper,
    gates: Gates,
    huber: float | None,
    sparse: bool = False,
) -> tuple[jax.Array, jax.Array]:
    """The loss, and the summed absolute error. A `sparse` head fits subgradients by entry."""
    error = errors(jnp.asarray(network.apply(params, batch.x, batch.sets, gates)), batch)
    total = _distance(error, huber).sum()
    if batch.decision_slopes is not None:
        misses = _gradient_misses(params, network, batch, gates)
        if sparse:
            distance = sum(_distance(miss, _ENTRY_HUBER).sum(axis=1) for miss in misses)
        else:
            squared = sum((miss**2).sum(axis=1) for miss in misses)
            distance = _distance(jnp.sqrt(squared + 1e-12), huber)
        total += hyper.slope_weight * (jnp.where(batch.censored, 0, distance) * batch.present).sum()
    mean = total / jnp.maximum(batch.present.sum(), 1)
    return mean + penalty(params, hyper), jnp.abs(error).sum()


def penalty(params: Any, hyper: Hyper) -> jax.Array:
    """L1 and L2 on the weights in effect. Decay on `raw` would pull them to softplus(0) = 0.69."""
    total = jnp.float32(0)
    for path, value in jax.tree_util.tree_leaves_with_path(params):
        if path[-1].key != "bias":
            weight = jax.nn.softplus(value) if path[-1].key == "raw" else value
            total += (hyper.l1 * jnp.abs(weight) + hyper.l2 * weight**2).sum()
    return total


def _distance(error: jax.Array, huber: float | None) -> jax.Array:
    return error**2 if huber is None else jnp.asarray(optax.huber_loss(error, delta=huber)) / huber


def _gradient_misses(
    params: Any, network: RecourseNetwork, batch: Minibatch, gates: Gates
) -> list[jax.Array]:
    """The network's gradients minus the duals'. A sharp ReLU would give these no signal."""

    def summed(x: jax.Array, values: jax.Array) -> jax.Array:
        sets = batch.sets._replace(values=values)
        return jnp.asarray(network.apply(params, x, sets, gates, smooth=True)).sum()

    by_decision, by_scenario = jax.grad(summed, (0, 1))(batch.x, batch.sets.values)
    pairs = (by_decision, batch.decision_slopes), (by_scenario[:, 0], batch.scenario_slopes)
    return [own - given for own, given in pairs if given is not None]
