"""The paper's equations as pure Flax modules."""

from collections.abc import Callable, Sequence
from numbers import Integral

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from neur2sp_jax._base.errors import InputError


class DeepSets(nn.Module):
    """Encodes a set of scenarios as one context: `psi2(sum_s p_s psi1(xi_s))`.

    Attributes:
        psi1: The widths of the ReLU layers that each scenario passes.
        psi2: The widths of those that their mean passes. The last is the context's.
        linear_path: Whether to add a linear map of the mean scenario. The paper has none.
    """

    psi1: Sequence[int] = (64, 32)
    psi2: Sequence[int] = (16,)
    linear_path: bool = False

    @nn.compact
    def __call__(self, scenarios: ArrayLike, weights: ArrayLike | None = None) -> jax.Array:
        """Sets `(..., S, d)` to contexts `(..., e)`.

        Only the ratios of a set's `weights`, `(..., S)`, count. A weight of zero leaves a row out.
        """
        h = xi = jnp.asarray(scenarios)
        p = jnp.ones(xi.shape[:-1]) if weights is None else jnp.asarray(weights)
        if xi.ndim < 2 or p.shape != xi.shape[:-1]:
            raise InputError(
                f"`scenarios` has shape {xi.shape} and `weights` {p.shape}. Give (..., S, d) and "
                "(..., S), for sets of S scenarios with d values each."
            )
        for k, width in enumerate(_widths(self.psi1)):
            h = nn.relu(nn.Dense(width, name=f"psi1_{k}")(h))
        h = self._mean(h, p)
        for k, width in enumerate(_widths(self.psi2)):
            h = nn.relu(nn.Dense(width, name=f"psi2_{k}")(h))
        if self.linear_path:
            h += nn.Dense(h.shape[-1], use_bias=False, name="linear")(self._mean(xi, p))
        return h

    def _mean(self, values: jax.Array, p: jax.Array) -> jax.Array:
        return (p[..., None] * values).sum(axis=-2) / p.sum(axis=-1, keepdims=True)


class ICNN(nn.Module):
    """A cost that is convex in `x`: `z_{k+1} = sigma(W_k z_k + S_k [x, context] + b_k)`.

    `W_0` is zero, and every other `W_k` is the softplus of its parameters, so it is never negative.
    Unlike in the paper, the last layer has no `sigma`, because a cost can be below zero.

    Attributes:
        hidden: The widths of the hidden layers.
        encoder: Makes the context from a set of scenarios. Without one, a scenario is the context.
        activation: `sigma`, which must be convex and non-decreasing. Only a ReLU can be exported.
    """

    hidden: Sequence[int] = (64,)
    encoder: DeepSets | None = None
    activation: Callable[[jax.Array], jax.Array] = nn.relu

    @nn.compact
    def __call__(
        self, x: ArrayLike, scenarios: ArrayLike, weights: ArrayLike | None = None
    ) -> jax.Array:
        """Decisions `(..., n)` to costs `(...)`. Each has its own set, or else its own context."""
        x = jnp.asarray(x)
        context = self.encoder(scenarios, weights) if self.encoder else jnp.asarray(scenarios)
        if x.shape[:-1] != context.shape[:-1] or (weights is not None and not self.encoder):
            raise InputError(
                f"`x` has shape {x.shape} and `scenarios` {jnp.shape(scenarios)}. With an "
                "`encoder`, give (N, n) and (N, S, d), where `scenarios[:, None]` makes each row a "
                "set of one. Without, give (N, n) and (N, d), and no `weights`."
            )
        for k, width in enumerate((*_widths(self.hidden), 1)):
            skip = nn.Dense(width, name=f"decision_{k}")(x)
            skip += nn.Dense(width, use_bias=False, name=f"context_{k}")(context)
            if k == 0:
                z = skip
            else:
                z = skip + NonNegative(width, name=f"hidden_{k}")(self.activation(z))
        return z[..., 0]


class NonNegative(nn.Module):
    """`z @ softplus(raw)`. The weights start near `1 / fan_in`, so `raw` is well below zero."""

    features: int

    @nn.compact
    def __call__(self, z: jax.Array) -> jax.Array:
        def initial(key: jax.Array) -> jax.Array:
            shape = z.shape[-1], self.features
            return jax.random.uniform(key, shape, jnp.float32) - 0.5 - jnp.log(shape[0])

        return z @ nn.softplus(self.param("raw", initial))


def _widths(given: Sequence[int]) -> Sequence[int]:
    if not isinstance(given, Sequence) or not all(isinstance(w, Integral) and w > 0 for w in given):
        raise InputError(f"Give a positive width for each layer, as in (64,), and not {given!r}.")
    return given
