"""The modules of `neur2sp_jax.nn` as a sweep runs them: on packed sets, padded, and with dropout.

A network's `widths` are its arrays' sizes. The `Gates` passed to each call say how many of those
units are in use, so that configurations of different widths can share one compiled program. The
modules know nothing of this. Flax lets `RecourseNetwork` intercept the calls of their layers.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp

from neur2sp_jax.learning.config import Widths
from neur2sp_jax.learning.model import noise
from neur2sp_jax.nn.modules import ICNN, DeepSets, NonNegative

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

    def factor(self, layer: int, used: jax.Array | int, shape: tuple[int, ...]) -> jax.Array:
        """What to multiply a layer's `(sets, units)` output by: one dropout mask per set."""
        active = (jnp.arange(shape[1]) < used).astype(jnp.float32)[None, :]
        if self.dropout is None or self.key is None:
            return active
        kept = noise.uniform(noise.mix(self.key, layer), *shape) >= self.dropout
        return jnp.where(kept, active / (1 - self.dropout), 0.0)


class PlainHead(nn.Module):
    """Neur2SP's head, in an `ICNN`'s place: weights of either sign, and no skip connections."""

    hidden: Sequence[int]
    activation: Callable[[jax.Array], jax.Array]

    @nn.compact
    def __call__(self, x: jax.Array, context: jax.Array) -> jax.Array:
        z = nn.Dense(self.hidden[0], name="decision_0")(x)
        z += nn.Dense(self.hidden[0], use_bias=False, name="context_0")(context)
        for k, width in enumerate((*self.hidden[1:], 1), 1):
            z = nn.Dense(width, name=f"hidden_{k}")(self.activation(z))
        return z[:, 0]


class RecourseNetwork(nn.Module):
    """Predicts each sample's standardised label from its decision and its scenario set.

    Attributes:
        psi1_dropout: A mask for each scenario would mostly average out over a large set, which our
            one mask for the entire set does not. So dropout before the mean is optional.
        tall: Tunes it for one member at a time on a CPU. The result is the same up to rounding.
        scatter: Whether a sum over sets may scatter, which in a fixed order is slow on a GPU.
    """

    widths: Widths
    depth: int = 1
    convex: bool = True
    linear_path: bool = False
    psi1_dropout: bool = True
    tall: bool = False
    scatter: bool = True

    @nn.compact
    def __call__(
        self, x: jax.Array, sets: Sets, gates: Gates | None = None, smooth: bool = False
    ) -> jax.Array:
        gates = gates or Gates(self.widths)
        chex.assert_rank([x, sets.values, *gates.widths], [2, 3, 0, 0, 0, 0])
        (count, inputs), (chunks, rows, values) = x.shape, sets.values.shape
        chex.assert_shape(sets.weights, (chunks, rows))
        chex.assert_equal_shape_prefix([sets.values, x if sets.owner is None else sets.owner], 1)
        size, used = self.widths, gates.widths
        early = gates if self.psi1_dropout else Gates(used)
        fan_ins: dict[str, Any] = dict.fromkeys(("decision", "context"), inputs + used.embed3)
        fan_ins |= {"psi1_1": used.embed1, "psi2_0": used.embed2, "hidden": used.hidden}

        def intercept(call: Callable, arguments: Any, named: dict, about: Any) -> Any:
            """Pool the packed sets, and gate each layer's input, which is the last one's output."""
            layer, method = about.module, about.method_name
            if method == "_mean":
                return _set_means(arguments[0], sets, count, self.scatter)
            if method != "__call__" or not isinstance(layer, nn.Dense | NonNegative):
                return call(*arguments, **named)
            [z], (kind, index) = arguments, str(layer.name).partition("_")[::2]
            fan_in = fan_ins.get(f"{kind}_{index}", fan_ins.get(kind, values))
            if self.is_initializing():
                _draw_weights(layer, z.shape[1], fan_in)
            if layer.name == "psi1_0" and self.tall:
                return _tall_affine(z, **layer.variables["params"])
            if layer.name == "psi1_1":
                factor = early.factor(0, fan_in, (count, size.embed1))
                factor = factor if sets.owner is None or len(factor) == 1 else factor[sets.owner]
                z = (z.reshape(chunks, rows, -1) * factor[:, None]).reshape(z.shape)
            elif layer.name == "psi2_0":
                z *= early.factor(1, fan_in, z.shape)
            elif kind == "hidden":
                z *= gates.factor(2 + int(index), fan_in, z.shape)
            return call(z)

        sigma = functools.partial(jax.nn.squareplus, b=4 * SMOOTHING**2) if smooth else nn.relu
        psi1, psi2, hidden = (size.embed1, size.embed2), (size.embed3,), (size.hidden,) * self.depth
        encoder = DeepSets(psi1, psi2, self.linear_path, name="encoder")
        head = (ICNN if self.convex else PlainHead)(hidden, activation=sigma, name="head")
        with nn.intercept_methods(intercept):
            context = encoder(sets.values.reshape(-1, values), sets.weights.ravel())
            return head(x, context * gates.factor(2, used.embed3, context.shape))


def _draw_weights(layer: nn.Dense | NonNegative, rows: int, fan_in: jax.Array | int) -> None:
    """Uniform within `1 / sqrt(fan_in)`, and the same for a member at any padding."""

    def table(rows: int) -> jax.Array:
        words = jax.random.key_data(layer.make_rng("params"))
        return 2 * noise.uniform(noise.mix(words[0], words[1]), rows, layer.features) - 1

    if isinstance(layer, NonNegative):
        layer.put_variable("params", "raw", table(rows) / 2 - jnp.log(jnp.float32(fan_in)))
        return
    layer.put_variable("params", "kernel", table(rows) / jnp.sqrt(jnp.float32(fan_in)))
    if layer.use_bias:
        layer.put_variable("params", "bias", table(1)[0] / jnp.sqrt(jnp.float32(fan_in)))


def _set_means(per_row: jax.Array, sets: Sets, count: int, scatter: bool) -> jax.Array:
    mass = _set_sums(jnp.ones((len(per_row), 1), jnp.float32), sets, count, scatter)
    return _set_sums(per_row, sets, count, scatter) / jnp.maximum(mass, 1e-30)


def _set_sums(per_row: jax.Array, sets: Sets, count: int, scatter: bool) -> jax.Array:
    """Each set's weighted sum of its rows."""
    weighted = per_row.reshape(*sets.weights.shape, -1) * sets.weights[..., None]
    if sets.owner is not None and not scatter:
        return jax.nn.one_hot(sets.owner, count, dtype=per_row.dtype, axis=0) @ weighted.sum(axis=1)
    sums = _chunk_sums(weighted, weighted.shape[1])
    if sets.owner is None:
        return sums
    return jax.ops.segment_sum(sums, sets.owner, count, indices_are_sorted=True)


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def _chunk_sums(values: jax.Array, rows: int) -> jax.Array:
    """`values.sum(axis=1)` as plain additions. On a CPU, XLA's reduction took most of an epoch."""
    return functools.reduce(jnp.add, (values[:, row] for row in range(rows)))


_chunk_sums.defvjp(
    lambda values, rows: (_chunk_sums(values, rows), None),
    lambda rows, _, gradient: (jnp.repeat(gradient[:, None], rows, axis=1),),
)


@jax.custom_vjp
def _tall_affine(inputs: jax.Array, kernel: jax.Array, bias: jax.Array) -> jax.Array:
    """`inputs @ kernel + bias` for many rows of data, with one product for both weights' gradients.

    Under `vmap` on a CPU, XLA would transpose the output's gradient, which is the largest array of
    a step, and then sum it for the bias. That took up to a quarter of an epoch.
    """
    return inputs @ kernel + bias[None]


def _tall_gradients(saved: tuple[jax.Array, ...], gradient: jax.Array) -> tuple[jax.Array, ...]:
    inputs, kernel, _ = saved
    with_ones = jnp.pad(inputs, ((0, 0), (0, 1)), constant_values=1)
    both = jax.lax.optimization_barrier(with_ones.T) @ gradient  # Or XLA moves the transpose back.
    return gradient @ kernel.T, both[:-1], both[-1]


_tall_affine.defvjp(lambda *arguments: (_tall_affine(*arguments), arguments), _tall_gradients)
