"""Members' states on the host, each at its own widths, and their padding to those of a group."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from neur2sp_jax.learning.config import OPTIMIZERS, Config, Training, Widths
from neur2sp_jax.learning.model import units
from neur2sp_jax.learning.model.loss import Hyper
from neur2sp_jax.learning.model.modules import Gates, RecourseNetwork, Sets
from neur2sp_jax.learning.sweep.epoch import State

Inputs = tuple[int, int]
"""The sizes of a decision and of a scenario."""


def make_network(widths: Widths, depth: int, training: Training) -> RecourseNetwork:
    """The module for these sizes."""
    convex, psi1_dropout = training.model == "icnn", training.pooling == "scenario"
    return RecourseNetwork(widths, depth, convex, training.linear_path, psi1_dropout)


def make_hyper(config: Config, training: Training, label_deviation: float) -> Hyper:
    """A configuration's traced settings, in standardised units."""
    own = units.standardised(config, training, label_deviation)
    numbers = (own.learning_rate, own.l1, own.l2, own.dropout, own.slope_weight)
    with np.errstate(over="ignore"):
        rate, l1, l2, dropout, slope_weight = np.array(numbers).astype(np.float32)
    widths, choice = Widths(*np.array(config.widths, np.int32)), OPTIMIZERS.index(config.optimizer)
    return Hyper(rate, l1, l2, dropout, slope_weight, widths, np.int32(choice))


@functools.partial(jax.jit, static_argnums=(0, 1))
def initial_params(network: RecourseNetwork, inputs: Inputs, key: Any, used: Widths) -> Any:
    """Fresh weights, of which those within the widths `used` do not depend on the network's."""
    sets = Sets(jnp.zeros((1, 1, inputs[1]), jnp.float32), jnp.ones((1, 1), jnp.float32))
    return network.init(
        jax.random.key(key), jnp.zeros((1, inputs[0]), jnp.float32), sets, Gates(used)
    )


@functools.cache
def blank_state(network: RecourseNetwork, inputs: Inputs) -> State:
    """The shapes and types of a state.

    Tracing takes a tenth of a second, so it is done once, at widths that no other size equals.
    """
    marks = Widths(*range(max(inputs) + 2, max(inputs) + 6))
    sizes = dict(zip(marks, network.widths, strict=True))
    return jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct([sizes.get(n, n) for n in leaf.shape], leaf.dtype),
        _traced_state(network.clone(widths=marks), inputs),
    )


@functools.cache
def _traced_state(network: RecourseNetwork, inputs: Inputs) -> State:
    key = jax.ShapeDtypeStruct((), np.uint32)
    params = initial_params.eval_shape(network, inputs, key, network.widths)
    moments = jax.eval_shape(optax.scale_by_adam().init, params)
    return State(params, moments, key, params, jax.ShapeDtypeStruct((), np.float32))


def with_scaled_head(state: State, factor: float) -> State:
    """A fresh state with its head's weights times `factor`. Far below 0, softplus is `exp`."""

    def scale(path: Any, value: Any) -> Any:
        if path[1].key != "head":
            return value
        return value + math.log(factor) if path[-1].key == "raw" else value * factor

    params = jax.tree_util.tree_map_with_path(scale, state.params)
    return state._replace(params=params, best=params)


def resized(tree: Any, shapes: Any) -> Any:
    """Cut each array, or pad it with zeros, to the given shape."""

    def fit(value: Any, target: Any) -> Any:
        result = np.zeros(target.shape, target.dtype)
        common = tuple(map(slice, map(min, np.shape(value), target.shape)))
        result[common] = np.asarray(value)[common]
        return result

    return jax.tree.map(fit, tree, shapes)
