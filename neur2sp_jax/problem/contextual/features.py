"""Known values as the columns of a regression: numbers, indicators of words, and the calendar."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.naming import listed, stem
from neur2sp_jax.tables.dates import SERIAL_ZERO
from neur2sp_jax.tables.schema import Dates, Schema, Words

Columns: TypeAlias = tuple[int, ...]

_GROUPED = 8  # A family of more features, such as a forecast by hour, counts together or not.
_MOST_LEVELS, _CODE_LEVELS = 50, 24  # Of a word, and of an integer that may stand for one.
_YEAR = 365.25
_READINGS: dict[str, Callable[[Array], Array]] = {
    "": lambda values: values,
    "weekday": lambda days: days // 1 % 7,
    "hour": lambda days: (24 * days + 1e-6) // 1 % 24,
    "hour and weekend": lambda days: (24 * days + 1e-6) // 1 % 24 + 24 * (days // 1 % 7 < 2),
    "month": lambda days: (
        (np.datetime64(SERIAL_ZERO, "D") + days.astype(int)).astype("M8[M]").astype(int) % 12
    ),
}


class Encoding(NamedTuple):
    """Columns from one known value: whether a `reading` of it is each of `levels`.

    The reading `season` instead has a sine and a cosine for each of `levels` cycles a year.
    """

    source: int
    reading: str
    levels: tuple[float, ...]

    def columns(self, table: Array) -> Array:
        values = table[:, [self.source]]
        if self.reading != "season":
            return _READINGS[self.reading](values) == self.levels
        angles = 2 * np.pi / _YEAR * values * self.levels
        return np.hstack([np.sin(angles), np.cos(angles)])


@dataclass(frozen=True, eq=False)
class ColumnScale:
    """Standardises columns, after taking the logarithms of those that are `logged`."""

    centre: Array
    spread: Array
    logged: Array

    @classmethod
    def of(cls, table: Array, logged: Array | None = None) -> "ColumnScale":
        logged = np.zeros(table.shape[1], bool) if logged is None else logged
        table = np.log(table, out=table.copy(), where=logged)
        spread = np.where(np.ptp(table, axis=0) > 0, table.std(axis=0), 1.0)
        return cls(table.mean(axis=0), spread, logged)

    def __call__(self, table: Array) -> Array:
        return (np.log(table, out=table.copy(), where=self.logged) - self.centre) / self.spread

    def undone(self, standard: Array) -> Array:
        table = self.centre + self.spread * standard
        with np.errstate(over="ignore"):  # The values are clipped next.
            return np.exp(table, out=table, where=self.logged)


@dataclass(frozen=True, eq=False)
class Past:
    """A history in the order of time. Its columns are the known values and then those of `terms`.

    Attributes:
        order: Each day's row in the user's table.
        numeric: Which known values count as numbers. The clock does, and gives the trend.
        clock: The known value that tells the time: a date, or an integer that rises row by row.
    """

    names: tuple[str, ...]
    known: Array
    outcomes: Array
    order: Array
    numeric: Array
    clock: int | None
    terms: tuple[Encoding, ...]

    @classmethod
    def of(cls, names: Sequence[str], known: Array, outcomes: Array, schema: Schema) -> "Past":
        """From tables with one row a day."""
        codings = [schema.codings.get(name) for name in names]
        integer = (known % 1 == 0).all(axis=0)
        clocks = [k for k, coding in enumerate(codings) if isinstance(coding, Dates)]
        counters = np.flatnonzero(integer & (np.diff(known, axis=0) > 0).all(axis=0)).tolist()
        clock = next(iter(clocks + [k for k in counters if not codings[k]]), None)
        order = np.arange(len(known)) if clock is None else known[:, clock].argsort(kind="stable")
        numeric = np.array([not coding or k == clock for k, coding in enumerate(codings)])
        terms, sizes = list[Encoding](), Counter(map(stem, names))
        for k, values in enumerate(known.T):
            if k in clocks:
                years = np.ptp(values) / _YEAR
                terms += [_indicators(k, own, values) for own in ("weekday", "hour")]
                terms += [_indicators(k, "hour and weekend", values)] * bool(terms[-1].levels)
                terms += [Encoding(k, "season", (1,)), Encoding(k, "season", (2, 3))] * int(
                    years > 0.9
                )
                terms += [_indicators(k, "month", values)] * int(years > 1.5)
            elif isinstance(codings[k], Words) or (
                integer[k]
                and sizes[stem(names[k])] <= _GROUPED
                and 2 < len(np.unique(values)) <= min(_CODE_LEVELS, len(values) / 4)
            ):
                terms.append(_indicators(k, "", values))
        kept = tuple(term for term in terms if term.levels)
        return cls(tuple(names), known[order], outcomes[order], order, numeric, clock, kept)

    def __len__(self) -> int:
        return len(self.order)

    def columns(self, known: Array) -> Array:
        """The columns for rows of known values."""
        return np.hstack([known * self.numeric, *(term.columns(known) for term in self.terms)])

    @cached_property
    def raw(self) -> Array:
        """Each past day's columns."""
        return self.columns(self.known)

    @cached_property
    def scale(self) -> ColumnScale:
        return ColumnScale.of(self.raw)

    @cached_property
    def x(self) -> Array:
        """Each past day's columns, standardised."""
        return self.scale(self.raw)

    @cached_property
    def owners(self) -> Array:
        """The term of each column, or -1 for a known value itself."""
        widths = [term.columns(self.known[:1]).shape[1] for term in self.terms]
        return np.repeat(np.arange(-1, len(widths)), [len(self.names), *widths])

    @cached_property
    def groups(self) -> list[Columns]:
        """The columns that count together or not at all."""
        families = defaultdict(list)
        for column in np.flatnonzero(np.ptp(self.known * self.numeric, axis=0)).tolist():
            families[stem(self.names[column])].append(column)
        groups: list[Columns] = []
        for members in families.values():
            groups += [tuple(members)] if len(members) > _GROUPED else [(one,) for one in members]
        own = (np.flatnonzero(self.owners == term).tolist() for term in range(len(self.terms)))
        return [*groups, *map(tuple, own)]

    @cached_property
    def timeless(self) -> Array:
        """Which columns are neither the trend nor a season, and so say which days are alike."""
        seasons = [k for k, term in enumerate(self.terms) if term.reading in ("season", "month")]
        return (np.arange(len(self.owners)) != self.clock) & ~np.isin(self.owners, seasons)

    @cached_property
    def times(self) -> Array:
        """What the clock said, or else the rows' numbers."""
        return self.order if self.clock is None else self.known[:, self.clock]

    @cached_property
    def step(self) -> float:
        """The time from one row to the next, over a weekend too. Zero unless each has its own."""
        steps = np.diff(self.times)
        own = self.clock is not None and len(steps) and np.mean(steps > 0) > 0.9
        return float(np.quantile(steps, 0.9, method="lower")) if own else 0.0

    def is_narrow(self, group: Columns) -> bool:
        """Whether a group is one feature, and not a large family of them."""
        return len(group) == 1 or bool(self.owners[group[0]] >= 0)

    def steps_ahead(self, today: Array) -> int:
        """How many rows after the last one before it `today` would be."""
        if not self.step:
            return 1
        last = self.times[max(int(self.times.searchsorted(now := today[self.clock])) - 1, 0)]
        return max(1, int(np.ceil((now - last) / self.step - 0.01)))

    def named(self, columns: Columns) -> str:
        """The features behind these columns, for a message."""
        sizes = Counter(map(stem, self.names))
        names = [stem(name) if sizes[stem(name)] > _GROUPED else name for name in self.names]
        terms = [f"the {t.reading}" if t.reading else names[t.source] for t in self.terms]
        if self.clock is not None:
            names[self.clock] = f"the trend in {names[self.clock]}"
        found = (names[k] if self.owners[k] < 0 else terms[self.owners[k]] for k in sorted(columns))
        return listed(dict.fromkeys(found))


def _indicators(source: int, reading: str, values: Array) -> Encoding:
    """For the commonest levels. Of two, the second is implied."""
    levels, counts = np.unique(_READINGS[reading](values), return_counts=True)
    common = np.sort(levels[np.argsort(-counts, kind="stable")[:_MOST_LEVELS]])
    return Encoding(source, reading, tuple(common[int(len(common) <= 2) :].tolist()))
