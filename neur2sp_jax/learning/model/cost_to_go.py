"""The cost-to-go as a pure Flax module: an ICNN of the state, whose biases follow the context."""

from dataclasses import dataclass
from typing import Any

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.embedding.surrogate.network import Dense, Encoder, HeadLayer, Network
from neur2sp_jax.learning.model.modules import Linear

NEURONS, CONTEXT = 32, 16

KINKS = 8
"""A neuron bends smoothly between -1 and 1. At export, so many ReLUs take the place of each."""

_LEVELS = 24  # A value with at most so many levels, such as a month, gets a knot at each.
_QUANTILES = (0.0, 0.1, 0.35, 0.65, 0.9, 1.0)
_LEAST_SLOPE = 1e-3
_MANY_VALUES = 24  # More values than this enter linearly.


class CostToGoNetwork(nn.Module):
    """Standardised states `(B, d)` and features `(B, F)` to costs `(B,)`, convex in the state.

    The cost falls strictly in a state whose entry of `signs` is -1, and rises in one with 1. A
    policy then never throws away what it could keep for nothing, however flat the cost is there.
    """

    @nn.compact
    def __call__(self, states: jax.Array, features: jax.Array, signs: jax.Array) -> jax.Array:
        chex.assert_rank([states, features, signs], [2, 2, 1])
        count, width, uniform = states.shape[1], features.shape[1], nn.initializers.uniform(2)
        context = nn.relu(1 + Linear(CONTEXT, False, name="features")(features, 100 * width))
        kinks = self.param(
            "kinks", lambda key: (uniform(key, (count, NEURONS)) - 1) * 2 / count**0.5
        )
        bias = self.param("bias", lambda key: 2 * (uniform(key, (NEURONS,)) - 1))
        raw = self.param("raw", nn.initializers.constant(-np.log(NEURONS)), (NEURONS,))
        direct = self.param("direct", nn.initializers.constant(0.01), (count,))
        inputs = (
            states @ kinks
            + bias[None]
            + Linear(NEURONS, False, name="context")(context - 1, CONTEXT)
        )
        bent = jnp.clip(inputs + 1, 0, 2) ** 2 / 4 + nn.relu(inputs - 1)
        weights = nn.softplus(raw)
        return bent @ weights + states @ _direct_slopes(jnp, direct, kinks, weights, signs)


def _direct_slopes(xp: Any, direct: Any, kinks: Any, weights: Any, signs: Any) -> Any:
    """Where a sign is set, the slope outweighs every neuron that could turn the other way."""
    against = xp.maximum(-signs[:, None] * kinks, 0) @ weights
    return xp.where(signs == 0, direct, signs * (against + abs(direct) + _LEAST_SLOPE))


@dataclass(frozen=True, eq=False)
class Features:
    """Each value of the context as its weights on the nearest two knots, less their means.

    That is `hats(relu(kinks(values)))`. It stays flat beyond the history's range. `graded` says
    which features belong to a value that is not one of a few levels.
    """

    kinks: Dense
    hats: Dense
    graded: Array

    @classmethod
    def of(cls, rows: Array, columns: list[int]) -> "Features":
        """For these `columns` of a history. Without any, there is one feature, which is zero."""
        owners, knots, blocks, graded = [0], [np.zeros(1)], [np.zeros((1, 1))], [False]
        for column in columns:
            own = np.unique(rows[:, column])
            if many := len(own) > min(_LEVELS, len(rows) / 4):
                shares = _QUANTILES if len(columns) <= _MANY_VALUES else (0, 1)
                own = np.unique(np.quantile(rows[:, column], shares))
            slopes = np.diff(np.eye(len(own)), axis=0) / np.diff(own)[:, None]
            blocks.append(np.diff(slopes, axis=0, prepend=0, append=0))
            knots.append(own)
            owners, graded = owners + [column] * len(own), graded + [many] * len(own)
        kinks = Dense(np.eye(rows.shape[1])[:, owners], -np.concatenate(knots))
        hats = scipy.linalg.block_diag(*blocks)
        return cls(
            kinks, Dense(hats, -kinks(rows).clip(min=0).mean(axis=0) @ hats), np.array(graded)
        )

    def __call__(self, rows: Array) -> Array:
        return self.hats(self.kinks(rows).clip(min=0)).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Units:
    """The network reads `(state - centre) / spread`, and gives a cost in units of `cost`."""

    centre: Array
    spread: Array
    cost: float


def export(params: Any, signs: Array, features: Features, units: Units) -> Network:
    """The ReLU ICNN in raw units, in float64. Its `hidden` weights are positive by construction."""
    tree = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), params["params"])
    reading, context = tree["features"]["kernel"], tree["context"]["kernel"]
    second = Dense(features.hats.weight @ reading, 1 + features.hats.bias @ reading)
    weights = np.logaddexp(0, tree["raw"])
    direct = _direct_slopes(np, tree["direct"], tree["kinks"], weights, signs)[:, None]
    state, direct = (
        tree["kinks"] / units.spread[:, None],
        units.cost * direct / units.spread[:, None],
    )
    bias = tree["bias"] - context.sum(axis=0) - units.centre @ state
    shifts = np.repeat((2 * np.arange(KINKS) + 1) / KINKS - 1, NEURONS)
    weights = np.tile(weights, KINKS)[:, None] * units.cost / KINKS
    state, context, bias = (np.tile(part, KINKS) for part in (state, context, bias))
    hidden = HeadLayer(np.zeros((0, len(bias))), state, context, bias - shifts)
    output = HeadLayer(weights, direct, np.zeros((CONTEXT, 1)), -units.centre @ direct)
    return Network("icnn", "scenario", Encoder((features.kinks, second), ()), (hidden, output))
