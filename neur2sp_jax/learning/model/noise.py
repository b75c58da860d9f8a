"""Random numbers addressed by position.

Entry `(i, j)` depends on the key and on `i` and `j` alone, never on the array's shape. So a
network padded to a wider group gets the same initial weights and dropout as it does alone. The
hash also fuses into the operation that uses it, which makes dropout nearly free.
"""

import jax
import jax.numpy as jnp
import numpy as np


def mix(key: jax.Array, value: jax.Array | int) -> jax.Array:
    """A new 32-bit key from a key and a number, by the finaliser of MurmurHash3."""
    bits = key + (jnp.asarray(value).astype(jnp.uint32) + np.uint32(1)) * np.uint32(0x9E3779B9)
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def uniform(key: jax.Array, rows: int, columns: int) -> jax.Array:
    """A `(rows, columns)` table of numbers in `[0, 1)`."""
    bits = mix(mix(key, jnp.arange(rows))[:, None], jnp.arange(columns)[None, :])
    return (bits >> 8).astype(jnp.int32).astype(jnp.float32) / 2**24
