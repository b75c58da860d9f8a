"""Trains cost-to-go networks on pairs of states, several configurations at once under `vmap`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.embedding.surrogate.network import Network
from neur2sp_jax.learning.model.cost_to_go import Features, Units, costs, export, initial_weights

STEPS = 25
"""One call of `train` takes a multiple of so many steps."""

_BATCH = 64
_ADAM = optax.scale_by_adam(b2=0.99)


class Pairs(NamedTuple):
    """`N` pairs of standardised states, `(N, 2, d)`, each in one context, `(N, F)`.

    Attributes:
        sloped, weights: The weight of each slope's squared error, and of all of a pair's.
        differences: The second state's cost less the first's, `(N,)`.
        slopes: The cost's gradient at each state.
    """

    states: Any
    features: Any
    sloped: Any
    weights: Any
    differences: Any = None
    slopes: Any = None


class Population(NamedTuple):
    """Networks, their optimisers' states, each feature's weight decay, and each state's sign."""

    params: Any
    moments: Any
    decay: Any
    signs: Any

    @classmethod
    def of(cls, leaves: list[Array], states: int, features: int) -> "Population":
        """From what `leaves` gave, for so many states and features."""
        sizes = np.zeros(1, int), np.zeros(states, np.float32), np.zeros((1, features), np.float32)
        shapes, structure = jax.tree.flatten(jax.eval_shape(initial, *sizes))
        if [leaf.shape for leaf in leaves] != [leaf.shape for leaf in shapes]:
            raise ValueError("the network's arrays have other sizes")
        return jax.tree.unflatten(structure, leaves)

    def leaves(self) -> list[Array]:
        """All arrays."""
        return [np.asarray(leaf) for leaf in jax.tree.leaves(self)]

    def network(self, features: Features, units: Units) -> Network:
        """The first member's."""
        first = jax.tree.map(lambda leaf: np.asarray(leaf)[0], self)
        return export(first.params, first.signs, features, units)

    def only(self, member: int) -> "Population":
        """One of them, still with its leading axis."""
        return jax.tree.map(lambda leaf: np.asarray(leaf)[member : member + 1], self)


def on_device(arrays: Any) -> Any:
    """In float32, and copied once for many calls."""
    return jax.device_put(jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), arrays))


@jax.jit
def initial(seeds: Array, signs: Array, decay: Array) -> Population:
    """A fresh member for each seed and row of `decay`."""

    def one(seed: Any, own: Any) -> Population:
        params = initial_weights(jax.random.key(seed), len(signs), len(own))
        return Population(params, _ADAM.init(params), own, signs)

    return jax.vmap(one)(seeds, decay)


@jax.jit
def predict(members: Population, states: Array, features: Any) -> jax.Array:
    """The first member's costs at `states` `(N, 2, S, d)`, with `features` `(N, S, F)`."""
    first = jax.tree.map(lambda leaf: leaf[0], members)
    return jax.vmap(lambda own: costs(first.params, first.signs, own, features), 1, 1)(states)


def _errors(params: Any, signs: jax.Array, pairs: Pairs) -> jax.Array:
    def side(states: jax.Array) -> tuple[jax.Array, jax.Array]:
        found, pullback = jax.vjp(lambda s: costs(params, signs, s, pairs.features), states)
        return found, pullback(jnp.ones_like(found))[0]

    values, slopes = jax.vmap(side, 1, 1)(pairs.states)
    distances = ((pairs.states[:, 1] - pairs.states[:, 0]) ** 2).sum(axis=1) + 1e-3
    along = (values[:, 1] - values[:, 0] - pairs.differences) ** 2 / distances
    return pairs.weights * (along + (pairs.sloped * (slopes - pairs.slopes) ** 2).sum((1, 2)) / 2)


@jax.jit
def losses(members: Population, pairs: Pairs) -> jax.Array:
    """Each member's weighted squared error on each pair."""
    return jax.vmap(_errors, (0, 0, None))(members.params, members.signs, pairs)


@jax.jit
def train(
    members: Population, pairs: Pairs, usable: Array, rates: Array, blocks: int, seed: int
) -> Any:
    """Take `blocks` times `STEPS` Adam steps on the `usable` pairs.

    The learning rate falls geometrically from the first of `rates` to the second.
    """
    order, count = jnp.argsort(~usable), usable.sum()

    def loss(params: Any, member: Population, batch: Pairs) -> jax.Array:
        penalty = member.decay @ (params["features"] ** 2).sum(axis=1)
        penalty += member.decay.min() * (params["context"] ** 2).sum()
        return _errors(params, member.signs, batch).mean() + penalty

    def step(index: jax.Array, current: Population) -> Population:
        key = jax.random.fold_in(jax.random.key(seed), index)
        chosen = order[jax.random.randint(key, (_BATCH,), 0, count)]
        batch = jax.tree.map(lambda leaf: leaf[chosen], pairs)
        rate = rates[0] * (rates[1] / rates[0]) ** (index / (blocks * STEPS))

        def one(member: Population) -> Population:
            gradient = jax.grad(loss)(member.params, member, batch)
            update, moments = _ADAM.update(gradient, member.moments)
            params = jax.tree.map(lambda old, move: old - rate * move, member.params, update)
            return member._replace(params=params, moments=moments)

        return jax.vmap(one)(current)

    return jax.lax.fori_loop(0, blocks * STEPS, step, members)
