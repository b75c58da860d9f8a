"""The network, as pure Flax modules: `head(x, psi2(weighted_mean(psi1(scenario))))`.

A module's `widths` are its arrays' sizes. The `Gates` passed to each call say how many of those
units are in use, so that configurations of different widths can share one compiled program.
"""

import functools
from typing import NamedTuple

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp

from neur2sp_jax.learning.config import Widths
from neur2sp_jax.learning.model import noise

SMOOTHING = 0.1
"""The width over which the loss on subgradients rounds off a ReLU's corner."""


class Sets(NamedTuple):
    """`B` scenario sets, packed into `C` chunks of `c` rows.

    Attributes:
        values: `(C, c, d)`.
        weights: `(C, c)`. Only their ratios within a set matter, and padding has weight zero.
        owner: `(C,)`, the set that each chunk belongs to, ascending. `None` means one chunk a set.
    """

    values: jax.Array
    weights: jax.Array
    owner: jax.Array | None = None


class Gates(NamedTuple):
    """The widths in use and, in training only, a dropout rate with its key."""

    widths: Widths
    dropout: jax.Array | None = None
    key: jax.Array | None = None

    def factor(self, layer: int, used: jax.Array | int, shape: tuple[int, int]) -> jax.Array:
        """What to multiply a layer's `(sets, units)` output by: one dropout mask per set."""
        active = (jnp.arange(shape[1]) < used).astype(jnp.float32)[None, :]
        if self.dropout is None or self.key is None:
            return active
        kept = noise.uniform(noise.mix(self.key, layer), *shape) >= self.dropout
        return jnp.where(kept, active / (1 - self.dropout), 0.0)


@functools.partial(jax.jit, static_argnums=(1, 2))  # Flax traces it again at every `apply`.
def _table(key: jax.Array, rows: int, columns: int) -> jax.Array:
    words = jax.random.key_data(key)
    return 2 * noise.uniform(noise.mix(words[0], words[1]), rows, columns) - 1


@jax.custom_vjp
def _tall_affine(inputs: jax.Array, kernel: jax.Array, bias: jax.Array) -> jax.Array:
    """`inputs @ kernel + bias` for many rows of data, with one product for both weights' gradients.

    Under `vmap` on a CPU, XLA would transpose the output's gradient, which is the largest array of
    a step, and then sum it for the bias. That took up to a quarter of an epoch.
    """
    return inputs @ kernel + bias


def _tall_gradients(saved: tuple[jax.Array, ...], gradient: jax.Array) -> tuple[jax.Array, ...]:
    inputs, kernel, _ = saved
    with_ones = jnp.pad(inputs, ((0, 0), (0, 1)), constant_values=1)
    both = jax.lax.optimization_barrier(with_ones.T) @ gradient  # Or XLA moves the transpose back.
    return gradient @ kernel.T, both[:-1], both[-1:]


_tall_affine.defvjp(lambda *arguments: (_tall_affine(*arguments), arguments), _tall_gradients)


class Linear(nn.Module):
    """`inputs @ kernel + bias`, both starting uniform within `1 / sqrt(fan_in)`.

    A `tall` layer is the same up to rounding, and trains faster on many rows of data.
    """

    features: int
    use_bias: bool = True
    tall: bool = False

    @nn.compact
    def __call__(self, inputs: jax.Array, fan_in: jax.Array | int) -> jax.Array:
        chex.assert_rank([inputs, fan_in], [2, 0])

        def initial(key: jax.Array, rows: int) -> jax.Array:
            return _table(key, rows, self.features) / jnp.sqrt(jnp.float32(fan_in))

        kernel = self.param("kernel", initial, inputs.shape[-1])
        if not self.use_bias:
            return inputs @ kernel
        bias = self.param("bias", initial, 1)
        return _tall_affine(inputs, kernel, bias) if self.tall else inputs @ kernel + bias


class PositiveLinear(nn.Module):
    """`inputs @ softplus(raw)`. The weights start near `1 / fan_in`, so `raw` is well below 0."""

    features: int

    @nn.compact
    def __call__(self, inputs: jax.Array, fan_in: jax.Array | int) -> jax.Array:
        chex.assert_rank([inputs, fan_in], [2, 0])

        def initial(key: jax.Array) -> jax.Array:
            return _table(key, inputs.shape[-1], self.features) / 2 - jnp.log(jnp.float32(fan_in))

        return inputs @ jax.nn.softplus(self.param("raw", initial))


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def _chunk_sums(values: jax.Array, rows: int) -> jax.Array:
    """`values.sum(axis=1)` as plain additions. On a CPU, XLA's reduction took most of an epoch."""
    return functools.reduce(jnp.add, (values[:, row] for row in range(rows)))


_chunk_sums.defvjp(
    lambda values, rows: (_chunk_sums(values, rows), None),
    lambda rows, _, gradient: (jnp.repeat(gradient[:, None], rows, axis=1),),
)


class DeepSets(nn.Module):
    """DeepSets with a true weighted mean: `count` packed sets to contexts `(count, embed3)`.

    Dropout in psi1 is optional. A mask for each scenario would mostly average out over a large set,
    which our one mask for the entire set does not.
    """

    widths: Widths
    linear_path: bool = False
    psi1_dropout: bool = True
    tall: bool = False

    @nn.compact
    def __call__(self, sets: Sets, count: int, gates: Gates) -> jax.Array:
        chex.assert_rank(sets.values, 3)
        chunks, rows, inputs = sets.values.shape
        chex.assert_shape(sets.weights, (count if sets.owner is None else chunks, rows))
        chex.assert_equal_shape_prefix([sets.values, sets.weights], 2)
        if sets.owner is not None:
            chex.assert_shape(sets.owner, (chunks,))
        size, used = self.widths, gates.widths
        early = gates if self.psi1_dropout else Gates(used)

        def total(per_row: jax.Array) -> jax.Array:
            sums = _chunk_sums(per_row.reshape(chunks, rows, -1) * sets.weights[..., None], rows)
            if sets.owner is None:
                return sums
            return jax.ops.segment_sum(sums, sets.owner, count, indices_are_sorted=True)

        flat = sets.values.reshape(-1, inputs)
        mass = jnp.maximum(total(jnp.ones((chunks * rows, 1), jnp.float32)), 1e-30)
        factor = early.factor(0, used.embed1, (count, size.embed1))
        if sets.owner is not None and len(factor) > 1:
            factor = factor[sets.owner]
        first = nn.relu(Linear(size.embed1, tall=self.tall, name="psi1_0")(flat, inputs))
        first = (first.reshape(chunks, rows, -1) * factor[:, None, :]).reshape(chunks * rows, -1)
        second = nn.relu(Linear(size.embed2, name="psi1_1")(first, used.embed1))
        mean = total(second) / mass * early.factor(1, used.embed2, (count, size.embed2))
        context = nn.relu(Linear(size.embed3, name="psi2_0")(mean, used.embed2))
        if self.linear_path:
            context += Linear(size.embed3, False, name="linear")(total(flat) / mass, inputs)
        return context * gates.factor(2, used.embed3, (count, size.embed3))


class Head(nn.Module):
    """An ICNN if `convex`, else a plain ReLU network: `(B, n)` and `(B, e)` to `(B,)`.

    The ICNN has non-negative weights between layers, and skip connections from both inputs to
    every layer. Unlike in the paper's equations the output has no ReLU, as costs can be negative.
    """

    width: int
    depth: int = 1
    convex: bool = True

    @nn.compact
    def __call__(
        self, x: jax.Array, context: jax.Array, gates: Gates, smooth: bool = False
    ) -> jax.Array:
        chex.assert_rank([x, context], 2)
        chex.assert_equal_shape_prefix([x, context], 1)
        used, fan_in = gates.widths.hidden, x.shape[1] + gates.widths.embed3
        z = None
        for index in range(self.depth + 1):
            features = self.width if index < self.depth else 1
            terms = []
            if z is None or self.convex:
                terms.append(Linear(features, name=f"decision_{index}")(x, fan_in))
                terms.append(Linear(features, False, name=f"context_{index}")(context, fan_in))
            if z is not None:
                layer = PositiveLinear if self.convex else Linear
                terms.append(layer(features, name=f"hidden_{index}")(z, used))
            output = sum(terms[1:], terms[0])
            z = jax.nn.squareplus(output, 4 * SMOOTHING**2) if smooth else nn.relu(output)
            z *= gates.factor(3 + index, used, (len(x), features))
        return output[:, 0]


class RecourseNetwork(nn.Module):
    """Predicts each sample's standardised label from its decision and its scenario set.

    With `tall`, the layer that reads the scenarios is a tall `Linear`.
    """

    widths: Widths
    depth: int = 1
    convex: bool = True
    linear_path: bool = False
    psi1_dropout: bool = True
    tall: bool = False

    @nn.compact
    def __call__(
        self, x: jax.Array, sets: Sets, gates: Gates | None = None, smooth: bool = False
    ) -> jax.Array:
        gates = gates or Gates(self.widths)
        chex.assert_rank(x, 2)
        chex.assert_rank(list(gates.widths), 0)
        options = self.linear_path, self.psi1_dropout, self.tall
        context = DeepSets(self.widths, *options, name="encoder")(sets, len(x), gates)
        head = Head(self.widths.hidden, self.depth, self.convex, name="head")
        return head(x, context, gates, smooth)
