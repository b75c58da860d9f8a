"""The former place of `neur2sp_jax.tables.numbers`."""

from neur2sp_jax.tables.numbers import DECIMALS

__all__ = ["DECIMALS"]
