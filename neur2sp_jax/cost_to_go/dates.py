"""A known date as context. No later period has the same date, so its calendar takes its place."""

from dataclasses import dataclass

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.embedding.surrogate.network import Dense
from neur2sp_jax.problem import Derivation
from neur2sp_jax.tables.dates import SERIAL_ZERO
from neur2sp_jax.tables.schema import Dates

_CALENDAR = ("weekday", "hour", "month")


@dataclass(frozen=True, eq=False)
class DatedLayer(Dense):
    """A first layer that reads the user's values, and then the calendar of the columns `dates`."""

    dates: list[int]

    def __call__(self, rows: Array) -> Array:
        return super().__call__(with_calendar(rows, self.dates))


def dates_and_names(derivation: Derivation) -> tuple[list[int], tuple[str, ...]]:
    """The columns that hold dates, and the names of all columns of `with_calendar`."""
    names, codings = derivation.names, derivation.schema.codings
    dates = [k for k, name in enumerate(names) if isinstance(codings.get(name), Dates)]
    return dates, (*names, *(f"{names[k]}:{part}" for part in _CALENDAR for k in dates))


def with_calendar(rows: Array, dates: list[int]) -> Array:
    """With each date's weekday from 0 for Monday, its hour, and its month from 1."""
    if not dates:
        return rows
    times = np.datetime64(SERIAL_ZERO, "s") + (86400 * rows[..., dates]).round().astype("m8[s]")
    days, hours, months = (times.astype(f"M8[{unit}]").astype(int) for unit in "DhM")
    return np.concatenate([rows, (days + 3) % 7, hours % 24, months % 12 + 1], axis=-1)


def telling_columns(history: Array, dates: list[int]) -> list[int]:
    """Those of `with_calendar` that vary. A part of the calendar must also come round again."""
    telling, times = np.ptp(with_calendar(history, dates), axis=0) > 0, history[:, dates]
    daily, yearly = np.ptp(times, axis=0) < 2 * len(history), np.ptp(times, axis=0) > 365
    telling[history.shape[1] :] &= np.concatenate([daily, daily, yearly])
    telling[dates] = False
    return np.flatnonzero(telling).tolist()
