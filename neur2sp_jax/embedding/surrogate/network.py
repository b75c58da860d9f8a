"""A trained network as float64 numpy weights, with all scaling folded in."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.embedding.surrogate.maxout import Maxout

if TYPE_CHECKING:
    from neur2sp_jax.problem import ScenarioSet

ModelKind: TypeAlias = Literal["icnn", "relu"]
Pooling: TypeAlias = Literal["set", "scenario"]

_BLOCK = 4096  # Scenarios encoded at a time, which bounds the memory of wide encoders.


@dataclass(frozen=True, eq=False)
class Dense:
    """`inputs @ weight + bias`."""

    weight: Array
    bias: Array

    def __call__(self, inputs: Array) -> Array:
        return inputs @ self.weight + self.bias


@dataclass(frozen=True, eq=False)
class Encoder:
    """DeepSets: `psi2(mean(psi1(scenario))) + linear(mean(scenario))`, the means weighted.

    A ReLU follows every layer of `psi1` and `psi2`. The paper's encoder has no `linear` path.
    """

    psi1: tuple[Dense, ...]
    psi2: tuple[Dense, ...]
    linear: Dense | None = None

    def encode_set(self, scenarios: "ScenarioSet") -> Array:
        """One context, shape `(e,)`, for the whole set."""
        values, weights = scenarios.values, scenarios.probabilities
        mean = sum(weights[b] @ _relu_layers(self.psi1, values[b]) for b in _blocks(len(values)))
        return self._finish(np.asarray(mean), weights @ values)

    def encode_each(self, values: Array) -> Array:
        """One context per scenario: `(S, d)` to `(S, e)`."""
        parts = (values[block] for block in _blocks(len(values)))
        return np.vstack([self._finish(_relu_layers(self.psi1, part), part) for part in parts])

    def _finish(self, features: Array, mean: Array) -> Array:
        context = _relu_layers(self.psi2, features)
        return context if self.linear is None else context + self.linear(mean)


@dataclass(frozen=True, eq=False)
class HeadLayer:
    """`z @ hidden + x @ decision + c @ context + bias`, for the previous layer's output `z`.

    The first layer's `hidden` has no rows. A head without skip connections has zeros in
    `decision` and `context` after its first layer.
    """

    hidden: Array
    decision: Array
    context: Array
    bias: Array

    @property
    def width(self) -> int:
        """The number of neurons."""
        return len(self.bias)


@dataclass(frozen=True, eq=False)
class Network:
    """Predicts the expected recourse cost, in minimising form.

    A ReLU follows each of `layers` but the last, which is linear and has one neuron. In an `icnn`
    every `hidden` weight is non-negative, so the output is convex in `x`. With `set` pooling a
    scenario set is one context; with `scenario` pooling the head is averaged over one context
    per scenario.

    A one-layer ICNN may have `maxout` units beside its ReLU neurons, each with an output weight of
    one. They read the scenario itself, which then follows the encoder's output in each context.
    """

    kind: ModelKind
    pooling: Pooling
    encoder: Encoder
    layers: tuple[HeadLayer, ...]
    maxout: Maxout | None = None

    def __post_init__(self) -> None:
        if self.kind not in ("icnn", "relu") or self.pooling not in ("set", "scenario"):
            raise InputError(f"Unknown network kind {self.kind!r} or pooling {self.pooling!r}.")
        if not self._shapes_agree():
            raise InputError("The network's layer sizes do not fit together. Export it again.")
        if self.kind == "icnn" and any((layer.hidden < 0).any() for layer in self.layers):
            raise InputError("An ICNN has a negative hidden weight. Export it again.")

    @property
    def decision_size(self) -> int:
        """The number of first-stage variables."""
        return len(self.layers[0].decision)

    @property
    def scenario_size(self) -> int:
        """The number of random values."""
        return len(self.encoder.psi1[0].weight)

    @property
    def context_size(self) -> int:
        """The length of a context."""
        return len(self.layers[0].context) + (self.scenario_size if self.maxout else 0)

    @property
    def reads(self) -> Array:
        """Which first-stage variables the output depends on."""
        read = np.any([layer.decision.any(axis=1) for layer in self.layers], axis=0)
        if self.maxout:
            read[np.append(self.maxout.decision.indices, self.maxout.places[:, 1])] = True
        return read

    def parted(self, contexts: Array) -> tuple["Network", Array, Array]:
        """The network without its maxout units, its contexts, and the scenarios that those read."""
        size = len(self.layers[0].context)
        plain = replace(self, maxout=None) if self.maxout else self
        return plain, contexts[..., :size], contexts[..., size:]

    def contexts(self, scenarios: "ScenarioSet") -> tuple[Array, Array]:
        """The `(k, e)` contexts and `k` weights of a scenario set."""
        if self.pooling == "set":
            return self.encoder.encode_set(scenarios)[None], np.ones(1)
        encoded, weights = self.encoder.encode_each(scenarios.values), scenarios.probabilities
        return np.hstack([encoded, scenarios.values]) if self.maxout else encoded, weights

    def head(self, x: Array, contexts: Array) -> Array:
        """The head's output for `x` `(..., n)` and contexts `(..., e)`, broadcast together."""
        if self.maxout:
            plain, encoded, values = self.parted(contexts)
            return plain.head(x, encoded) + self.maxout(np.asarray(x), values)
        z = np.zeros(0)
        for layer in self.layers:
            output = z @ layer.hidden + x @ layer.decision + contexts @ layer.context + layer.bias
            z = np.maximum(output, 0)
        return output[..., 0]

    def expected(self, x: Array, contexts: Array, weights: Array) -> Array:
        """The weighted mean of the head over contexts, for `x` of shape `(..., n)`."""
        points = np.asarray(x, dtype=np.float64)[..., None, :]
        if self.maxout:
            plain, encoded, values = self.parted(contexts)
            table = self.maxout.table(points.reshape(-1, self.decision_size), values)
            return plain.expected(x, encoded, weights) + (table @ weights).reshape(np.shape(x)[:-1])
        step = max(1, _BLOCK * 8 * points.shape[-1] // max(1, points.size))
        blocks = _blocks(len(weights), min(step, _BLOCK))
        return np.asarray(sum(self.head(points, contexts[b]) @ weights[b] for b in blocks))

    def _shapes_agree(self) -> bool:
        if not self.encoder.psi1 or len(self.layers) < 2 or self.layers[-1].bias.shape != (1,):
            return False
        size = self.scenario_size
        if self.maxout and (
            (self.kind, self.pooling, len(self.layers)) != ("icnn", "scenario", 2)
            or self.maxout.decision.shape[1] != self.decision_size
            or self.maxout.scenario.shape[1] != size
        ):
            return False
        for dense in (*self.encoder.psi1, *self.encoder.psi2):
            if dense.bias.ndim != 1 or dense.weight.shape != (size, dense.bias.size):
                return False
            size = dense.bias.size
        linear, shape = self.encoder.linear, (self.scenario_size, size)
        if linear and (linear.weight.shape, linear.bias.shape) != (shape, (size,)):
            return False
        previous = (0, *(layer.bias.size for layer in self.layers[:-1]))
        return all(
            (layer.hidden.shape, layer.decision.shape, layer.context.shape)
            == tuple((rows, *layer.bias.shape) for rows in (before, self.decision_size, size))
            for layer, before in zip(self.layers, previous, strict=True)
        )


def _relu_layers(layers: tuple[Dense, ...], inputs: Array) -> Array:
    for layer in layers:
        inputs = np.maximum(layer(inputs), 0)
    return inputs


def _blocks(count: int, step: int = _BLOCK) -> list[slice]:
    return [slice(start, start + step) for start in range(0, count, step)]
