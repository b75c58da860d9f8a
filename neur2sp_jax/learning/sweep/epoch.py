"""Training as a pure function of traced hyperparameters, and its `vmap` over configurations."""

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
    accelerated: bool = False
    precision: str = "highest"


class State(NamedTuple):
    """One member's training state. `best` holds the weights with the lowest validation error."""

    params: Any
    optimizer: Any
    key: Any
    best: Any
    best_error: Any


class EpochSchedule(NamedTuple):
    """Train from `epoch` until `end`, in orders drawn from `seed`, and then perhaps `validate`.

    The learning rate falls to zero over `decay_epochs`, which is infinite for a constant rate.
    """

    epoch: Any
    end: Any
    seed: Any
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


def shuffled_on_device(batches: Batches, key: jax.Array) -> Batches:
    """Each stratum in a random order, as from `packing.shuffled`. Spare rows stay last."""
    rows, columns = batches.table.shape
    draws = noise.uniform(key, rows, columns) + (jnp.arange(rows) >= batches.steps)[:, None]
    return batches._replace(table=jax.lax.sort_key_val(draws, batches.table, dimension=0)[1])


def train_member(
    program: StaticConfig,
    state: State,
    hyper: Hyper,
    data: Packed,
    train: Batches,
    held_out: Batches,
    clock: EpochSchedule,
) -> tuple[State, jax.Array]:
    """Returns the last epoch's summed training error, beside the validation error or NaN.

    Unless the program is `accelerated`, it trains one epoch, which the host has shuffled.
    """
    if program.accelerated and train.owner is not None:
        # The host launches a GPU's steps, and would fetch a traced bound after each of them.
        train = train._replace(steps=len(train.table))

    def run_epoch(epoch: jax.Array, carry: tuple[State, Any]) -> tuple[State, jax.Array]:
        key = noise.mix(clock.seed, epoch)
        order = shuffled_on_device(train, key) if program.accelerated else train
        step = functools.partial(update, order, epoch)
        return jax.lax.fori_loop(0, train.steps, step, (carry[0], jnp.float32(0)))

    def update(order: Batches, epoch: Any, index: Any, carry: tuple) -> tuple[State, jax.Array]:
        """One step. It adds the batch's absolute error to the total."""
        (state, total), step = carry, epoch * train.steps + index
        progress = jnp.float32(step) / (clock.decay_epochs * jnp.float32(train.steps))
        rate = hyper.learning_rate * (1 + jnp.cos(jnp.pi * progress)) / 2
        batch, gates = gather(data, order, index), Gates(hyper.widths)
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

    start = state, jnp.float32(0)
    if program.accelerated:
        state, trained = jax.lax.fori_loop(clock.epoch, clock.end, run_epoch, start)
    else:
        state, trained = run_epoch(clock.epoch, start)

    def check(index: jax.Array, total: jax.Array) -> jax.Array:
        batch = gather(data, held_out, index)
        prediction = program.network.apply(state.params, batch.x, batch.sets, Gates(hyper.widths))
        return total + jnp.abs(errors(jnp.asarray(prediction), batch)).sum()

    steps = jnp.where(clock.validate, held_out.steps, 0)
    error = jnp.where(clock.validate, jax.lax.fori_loop(0, steps, check, jnp.float32(0)), jnp.nan)
    better = error < state.best_error  # False for NaN, so divergence never replaces the best.
    best = jax.tree.map(lambda new, old: jnp.where(better, new, old), state.params, state.best)
    state = state._replace(best=best, best_error=jnp.where(better, error, state.best_error))
    return state, jnp.stack([trained, error])


_compiled = functools.partial(jax.jit, static_argnums=0, donate_argnums=1)


@functools.partial(_compiled, compiler_options=runtime.REPRODUCIBLE)
def train_group_epoch(
    program: StaticConfig, states: State, hypers: Hyper, *shared: Any
) -> tuple[State, jax.Array]:
    """`train_member` for members stacked on a leading axis, all on the same batches."""
    with jax.default_matmul_precision(program.precision):
        each = jax.vmap(lambda s, h: train_member(program, s, h, *shared), out_axes=(0, 1))
        return each(states, hypers)


train_group_autotuned = _compiled(train_group_epoch.__wrapped__)  # type: ignore[attr-defined]
