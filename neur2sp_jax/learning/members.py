"""Members' states on the host, each at its own widths, and their stacking into a group."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from neur2sp_jax.learning.config import RAW_RATE_DIVISOR, Config, Training, Widths
from neur2sp_jax.learning.epoch import DIRECTIONS, State
from neur2sp_jax.learning.loss import Hyper
from neur2sp_jax.learning.modules import Gates, RecourseNetwork, Sets

Inputs = tuple[int, int]
"""The sizes of a decision and of a scenario."""


def make_network(widths: Widths, depth: int, training: Training) -> RecourseNetwork:
    """The module for these sizes."""
    return RecourseNetwork(widths, depth, training.model == "icnn", training.linear_path)


def widest(configs: Sequence[Config]) -> Widths:
    """The widths that hold all of `configs`."""
    return Widths(*map(max, zip(*(config.widths for config in configs), strict=True)))


def make_hyper(config: Config, training: Training, label_deviation: float) -> Hyper:
    """A configuration's traced settings, in standardised units.

    Raw penalties were published for large costs, so small units never make them heavier.
    """
    variance = max(label_deviation**2, 1.0) if training.raw_units else 1.0
    rate = config.learning_rate / (RAW_RATE_DIVISOR if training.raw_units else 1.0)
    numbers = (
        rate,
        config.l1 / variance,
        config.l2 / variance,
        config.dropout,
        config.slope_weight,
    )
    with np.errstate(over="ignore"):
        rate, l1, l2, dropout, slope_weight = np.array(numbers).astype(np.float32)
    return Hyper(rate, l1, l2, dropout, slope_weight, Widths(*np.array(config.widths, np.int32)))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _initial_params(network: RecourseNetwork, inputs: Inputs, key: Any, used: Widths) -> Any:
    sets = Sets(jnp.zeros((1, 1, inputs[1]), jnp.float32), jnp.ones((1, 1), jnp.float32))
    return network.init(
        jax.random.key(key), jnp.zeros((1, inputs[0]), jnp.float32), sets, Gates(used)
    )


@functools.cache
def blank_state(network: RecourseNetwork, optimizer: str, inputs: Inputs) -> State:
    """The shapes and types of a state."""
    key = jax.ShapeDtypeStruct((), np.uint32)
    params = _initial_params.eval_shape(network, inputs, key, network.widths)
    moments = jax.eval_shape(DIRECTIONS[optimizer].init, params)
    return State(params, moments, key, params, jax.ShapeDtypeStruct((), np.float32))


def own_shapes(config: Config, training: Training, inputs: Inputs) -> State:
    """`blank_state` at a configuration's own widths."""
    return blank_state(
        make_network(config.widths, config.depth, training), config.optimizer, inputs
    )


def initial_state(config: Config, training: Training, inputs: Inputs, room: Widths) -> State:
    """A fresh state, drawn at the widths `room` and cut, so that a sweep compiles this once."""
    key, shapes = np.uint32(config.key(training.seed)), own_shapes(config, training, inputs)
    network = make_network(room, config.depth, training)
    drawn = jax.device_get(_initial_params(network, inputs, key, config.widths))
    params = resized(drawn, shapes.params)
    moments = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes.optimizer)
    return State(params, moments, key, params, np.float32(np.inf))


def resized(tree: Any, shapes: Any) -> Any:
    """Cut each array, or pad it with zeros, to the given shape."""

    def fit(value: Any, target: Any) -> Any:
        result = np.zeros(target.shape, target.dtype)
        common = tuple(map(slice, map(min, np.shape(value), target.shape)))
        result[common] = np.asarray(value)[common]
        return result

    return jax.tree.map(fit, tree, shapes)


def stacked(trees: Sequence[Any]) -> Any:
    """Equal trees as one, with a leading axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
