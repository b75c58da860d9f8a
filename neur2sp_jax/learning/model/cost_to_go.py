"""The cost-to-go as an `ICNN` of the state, whose biases follow the context."""

from dataclasses import astuple, dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.embedding.surrogate.network import Dense, Encoder, HeadLayer, Network
from neur2sp_jax.nn.exporting import head_layers
from neur2sp_jax.nn.modules import ICNN, DeepSets

NEURONS, CONTEXT = 32, 16

KINKS = 8
"""A neuron bends smoothly between -1 and 1. At export, so many ReLUs take the place of each."""

_LEVELS = 24  # A value with at most so many levels, such as a month, gets a knot at each.
_QUANTILES = (0.0, 0.1, 0.35, 0.65, 0.9, 1.0)
_LEAST_SLOPE = 1e-3
_MANY_VALUES = 24  # More values than this enter linearly.


def _smooth_relu(z: jax.Array) -> jax.Array:
    return jnp.clip(z + 1, 0, 2) ** 2 / 4 + jax.nn.relu(z - 1)


_NETWORK = ICNN((NEURONS,), DeepSets((CONTEXT,), ()), _smooth_relu)


def initial_weights(key: jax.Array, states: int, features: int) -> dict[str, jax.Array]:
    """The kinks start spread over the states, and nearly the same in every context."""
    limits = {
        "features": ((features, CONTEXT), 0.1 / features**0.5),
        "context": ((CONTEXT, NEURONS), 1 / CONTEXT**0.5),
        "kinks": ((states, NEURONS), 2 / states**0.5),
        "bias": ((NEURONS,), 2),
    }
    drawn = {
        name: jax.random.uniform(jax.random.fold_in(key, k), shape, jnp.float32, -limit, limit)
        for k, (name, (shape, limit)) in enumerate(limits.items())
    }
    raw = jnp.full(NEURONS, -np.log(NEURONS), jnp.float32)
    return drawn | {"raw": raw, "direct": jnp.full(states, 0.01, jnp.float32)}


def costs(weights: Any, signs: jax.Array, states: jax.Array, features: jax.Array) -> Any:
    """Standardised states `(..., d)` and features `(..., F)` to costs, convex in the state.

    The cost falls strictly in a state whose entry of `signs` is -1, and rises in one with 1. A
    policy then never throws away what it could keep for nothing, however flat the cost is there.
    """
    return _NETWORK.apply({"params": _params(weights, signs)}, states, features[..., None, :])


@jax.jit
def _params(own: Any, signs: jax.Array) -> dict[str, Any]:
    """The ICNN's. Where a sign is set, the slope outweighs every neuron that could turn it."""
    against = jnp.maximum(-signs[:, None] * own["kinks"], 0) @ jax.nn.softplus(own["raw"])
    signed = signs * (against + abs(own["direct"]) + _LEAST_SLOPE)
    direct, zeros = jnp.where(signs == 0, own["direct"], signed), jnp.zeros(CONTEXT, jnp.float32)
    return {
        "encoder": {"psi1_0": {"kernel": own["features"], "bias": zeros + 1}},
        "decision_0": {"kernel": own["kinks"], "bias": own["bias"] - own["context"].sum(axis=0)},
        "context_0": {"kernel": own["context"]},
        "hidden_1": {"raw": own["raw"][:, None]},
        "decision_1": {"kernel": direct[:, None], "bias": zeros[:1]},
        "context_1": {"kernel": zeros[:, None]},  # Differences cannot show these two.
    }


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


def export(weights: Any, signs: Any, features: Features, units: Units) -> Network:
    """The ReLU ICNN in raw units, in float64."""
    spread = units.centre, units.spread
    layer, output = head_layers(_params(weights, signs), spread, (0, units.cost))
    shifts = np.repeat((2 * np.arange(KINKS) + 1) / KINKS - 1, NEURONS)
    hidden, state, context, bias = (np.tile(part, KINKS) for part in astuple(layer))
    output = replace(output, hidden=np.tile(output.hidden, (KINKS, 1)) / KINKS)
    hats, reading = features.hats, weights["features"]
    encoder = Encoder((features.kinks, Dense(hats.weight @ reading, 1 + hats.bias @ reading)), ())
    layers = HeadLayer(hidden, state, context, bias - shifts), output
    return Network("icnn", "scenario", encoder, layers)
