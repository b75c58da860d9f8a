"""The former place of `neur2sp_jax.text`."""

from neur2sp_jax.text import read_text, suffix

__all__ = ["read_text", "suffix"]
