"""The optimisers, each on its own or all in one program."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from neur2sp_jax.learning.config import OPTIMIZERS

DIRECTIONS = {  # With PyTorch's defaults, which the paper used. Optax's own differ.
    "adam": optax.scale_by_adam(),
    "adagrad": optax.scale_by_rss(initial_accumulator_value=0.0, eps=1e-20),
    "rmsprop": optax.scale_by_rms(decay=0.99, eps=1e-8, eps_in_sqrt=False),
}
_AS_ADAM = {  # Momentum; the old and the new squares' weights; their bias's decay; epsilon.
    "adam": (0.9, 0.999, 0.001, 0.999, 1e-8),
    "adagrad": (0.0, 1.0, 1.0, 0.0, 1e-10),
    "rmsprop": (0.0, 0.99, 0.01, 0.0, 1e-8),
}
_SQUARES_ONLY = {"adagrad": optax.ScaleByRssState, "rmsprop": optax.ScaleByRmsState}


def as_adams(moments: Any) -> optax.ScaleByAdamState:
    """Any optimiser's state in the form of Adam's. The others have no count or mean."""
    if isinstance(moments, optax.ScaleByAdamState):
        return moments
    (squares,) = moments
    mean = jax.tree.map(np.zeros_like, squares)
    return optax.ScaleByAdamState(np.int32(0), mean, squares)  # type: ignore[arg-type]


def as_own(name: str, moments: optax.ScaleByAdamState) -> Any:
    """The inverse of `as_adams`, for the optimiser `name`."""
    return moments if name == "adam" else _SQUARES_ONLY[name](moments.nu)


def chosen_direction(
    choice: jax.Array, gradient: Any, moments: optax.ScaleByAdamState
) -> tuple[Any, optax.ScaleByAdamState]:
    """The update of `OPTIMIZERS[choice]`, as Adam's formula with traced constants.

    Under `vmap`, a switch among `DIRECTIONS` would trace, compile and run all three.
    """
    table = jnp.array([_AS_ADAM[name] for name in OPTIMIZERS], jnp.float32)
    momentum, kept, added, bias, epsilon = table[choice]
    count = moments.count + 1
    mu = jax.tree.map(lambda m, g: momentum * m + (1 - momentum) * g, moments.mu, gradient)
    nu = jax.tree.map(lambda n, g: kept * n + added * g**2, moments.nu, gradient)
    first, second = 1 / (1 - momentum**count), 1 / (1 - bias**count)
    direction = jax.tree.map(lambda m, n: first * m / (jnp.sqrt(second * n) + epsilon), mu, nu)
    return direction, optax.ScaleByAdamState(count, mu, nu)
