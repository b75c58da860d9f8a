"""One epoch as a pure function of traced hyperparameters, and its `vmap` over configurations."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from neur2sp_jax.learning.config import OPTIMIZERS
from neur2sp_jax.learning.model import noise, sparsity
from neur2sp_jax.learning.model.loss import Hyper, errors, gather, loss
from neur2sp_jax.learning.model.modules import Gates, RecourseNetwork
from neur2sp_jax.learning.model.packing import Batches, Packed
from neur2sp_jax.learning.sweep import runtime

_AS_ADAM = {  # With PyTorch's defaults, which the paper used. Optax's own differ.
    # Momentum; the old and the new squares' weights; the decay of their bias; epsilon.
    "adam": (0.9, 0.999, 0.001, 0.999, 1e-8),
    "adagrad": (0.0, 1.0, 1.0, 0.0, 1e-10),
    "rmsprop": (0.0, 0.99, 0.01, 0.0, 1e-8),
}


@dataclass(frozen=True)
class StaticConfig:
    """What is compiled in, and so must be equal within a group."""

    network: RecourseNetwork
    dropout: bool
    huber: float | None
    quota: int | None = None


class State(NamedTuple):
    """One member's training state. `best` holds the weights with the lowest validation error."""

    params: Any
    optimizer: Any
    key: Any
    best: Any
    best_error: Any


class EpochSchedule(NamedTuple):
    """The epoch's number, the epochs of cosine decay (infinite for none), and what to do after."""

    epoch: Any
    decay_epochs: Any
    validate: Any


def chosen_direction(
    choice: jax.Array, gradient: Any, moments: optax.ScaleByAdamState
) -> tuple[Any, optax.ScaleByAdamState]:
    """The update of `OPTIMIZERS[choice]`, as Adam's formula with traced constants.

    So one program serves all three. Under `vmap`, a switch would trace, compile and run each.
    """
    table = jnp.array([_AS_ADAM[name] for name in OPTIMIZERS], jnp.float32)
    momentum, kept, added, bias, epsilon = table[choice]
    count = moments.count + 1
    mu = jax.tree.map(lambda m, g: momentum * m + (1 - momentum) * g, moments.mu, gradient)
    nu = jax.tree.map(lambda n, g: kept * n + added * g**2, moments.nu, gradient)
    first, second = 1 / (1 - momentum**count), 1 / (1 - bias**count)
    direction = jax.tree.map(lambda m, n: first * m / (jnp.sqrt(second * n) + epsilon), mu, nu)
    return direction, optax.ScaleByAdamState(count, mu, nu)


def train_epoch(
    program: StaticConfig,
    state: State,
    hyper: Hyper,
    data: Packed,
    train: Batches,
    held_out: Batches,
    clock: EpochSchedule,
) -> tuple[State, tuple[jax.Array, jax.Array]]:
    """One epoch. Returns the summed training error, and the validation error or NaN."""

    def update(index: jax.Array, carry: tuple[State, jax.Array]) -> tuple[State, jax.Array]:
        """One step. It adds the batch's absolute error to the total."""
        (state, total), step = carry, clock.epoch * train.steps + index
        progress = jnp.float32(step) / (clock.decay_epochs * jnp.float32(train.steps))
        rate = hyper.learning_rate * (1 + jnp.cos(jnp.pi * progress)) / 2
        batch, gates = gather(data, train, index), Gates(hyper.widths)
        if program.dropout:
            gates = Gates(hyper.widths, hyper.dropout, noise.mix(state.key, step))
        gradient, error = jax.grad(loss, has_aux=True)(
            state.params, program.network, batch, hyper, gates, program.huber, bool(program.quota)
        )
        direction, optimizer = chosen_direction(hyper.optimizer, gradient, state.optimizer)
        params = jax.tree.map(lambda value, move: value - rate * move, state.params, direction)
        if program.quota:
            params = sparsity.shrunk(state.params, params, rate, program.quota)
        return state._replace(params=params, optimizer=optimizer), total + error

    state, train_error = jax.lax.fori_loop(0, train.steps, update, (state, jnp.float32(0)))

    def check(index: jax.Array, total: jax.Array) -> jax.Array:
        batch = gather(data, held_out, index)
        prediction = program.network.apply(state.params, batch.x, batch.sets, Gates(hyper.widths))
        return total + jnp.abs(errors(jnp.asarray(prediction), batch)).sum()

    steps = jnp.where(clock.validate, held_out.steps, 0)
    error = jnp.where(clock.validate, jax.lax.fori_loop(0, steps, check, jnp.float32(0)), jnp.nan)
    better = error < state.best_error  # False for NaN, so divergence never replaces the best.
    best = jax.tree.map(lambda new, old: jnp.where(better, new, old), state.params, state.best)
    state = state._replace(best=best, best_error=jnp.where(better, error, state.best_error))
    return state, (train_error, error)


@functools.partial(jax.jit, static_argnums=0, compiler_options=runtime.REPRODUCIBLE)
def train_group_epoch(
    program: StaticConfig, states: State, hypers: Hyper, *shared: Any
) -> tuple[State, tuple[jax.Array, jax.Array]]:
    """`train_epoch` for members stacked on a leading axis, all on the same batches."""
    with jax.default_matmul_precision("highest"):  # A GPU would otherwise round to TF32.
        return jax.vmap(lambda s, h: train_epoch(program, s, h, *shared))(states, hypers)
