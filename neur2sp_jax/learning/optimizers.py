"""The optimisers, each on its own or all in one program."""

import functools
from typing import Any

import jax
import numpy as np
import optax

from neur2sp_jax.learning.config import OPTIMIZERS

DIRECTIONS = {  # With PyTorch's defaults, which the paper used. Optax's own differ.
    "adam": optax.scale_by_adam(),
    "adagrad": optax.scale_by_rss(initial_accumulator_value=0.0, eps=1e-20),
    "rmsprop": optax.scale_by_rms(decay=0.99, eps=1e-8, eps_in_sqrt=False),
}
_SQUARES_ONLY = {"adagrad": optax.ScaleByRssState, "rmsprop": optax.ScaleByRmsState}


def as_adams(moments: Any) -> optax.ScaleByAdamState:
    """Any optimiser's state in the form of Adam's. The others never read its count or mean."""
    if isinstance(moments, optax.ScaleByAdamState):
        return moments
    (squares,) = moments
    return optax.ScaleByAdamState(np.int32(0), squares, squares)  # type: ignore[arg-type]


def as_own(name: str, moments: optax.ScaleByAdamState) -> Any:
    """The inverse of `as_adams`, for the optimiser `name`."""
    return moments if name == "adam" else _SQUARES_ONLY[name](moments.nu)


def chosen_direction(
    choice: jax.Array, gradient: Any, moments: optax.ScaleByAdamState
) -> tuple[Any, optax.ScaleByAdamState]:
    """The update of `OPTIMIZERS[choice]`. Under `vmap` all three are worked out, and one kept."""

    def update(name: str) -> tuple[Any, Any]:
        direction, moved = DIRECTIONS[name].update(gradient, as_own(name, moments))
        return direction, moved if name == "adam" else moments._replace(nu=as_adams(moved).nu)

    return jax.lax.switch(choice, [functools.partial(update, name) for name in OPTIMIZERS])
