"""Weighted sets of scenarios, and how users' data becomes one."""

import copy
import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array, as_floats, as_vector
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import listed
from neur2sp_jax._base.text import suffix
from neur2sp_jax.tables.names import NameMatcher, folded, ignored_titles
from neur2sp_jax.tables.scenarios import (
    PROBABILITY_TOLERANCE,
    ScenarioRows,
    holds_weights,
    read_rows,
    value_titles,
)
from neur2sp_jax.tables.sources.files import is_path, open_array, open_table
from neur2sp_jax.tables.sources.objects import as_table, is_series, series_column
from neur2sp_jax.tables.table import Table

TABLE_FORMS = (
    "an array of numbers with one scenario a row, a data frame, a dictionary of columns, a list of "
    "dictionaries, a ScenarioSet or the path of a table"
)

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, init=False)
class ScenarioSet:
    """`values` of shape `(S, d)`, with one scenario in each row, and their `probabilities`.

    They are equally likely by default. A frame, a dictionary of columns or a list of dictionaries
    brings its own names and labels.

    Attributes:
        names: The names of the columns. Without them, the columns are in the problem's order.
        labels: The scenarios' names, for reports.
        dates: The table's column of dates, as text, whether or not it gave the labels.
        given: The same scenarios in the user's values, if a `Derivation` converted them.
        drawn: Whether the problem drew them from its distribution.
    """

    values: Array
    probabilities: Array
    names: tuple[str, ...] | None = field(repr=False)
    labels: tuple[str, ...] | None = field(repr=False)
    given: "ScenarioSet | None" = field(repr=False)
    dates: tuple[str, ...] | None = field(default=None, repr=False)
    drawn: bool = field(default=False, init=False, repr=False)

    def __init__(
        self,
        values: Any,
        probabilities: Any = None,
        *,
        names: Iterable[Any] | None = None,
        labels: Iterable[Any] | None = None,
        given: "ScenarioSet | None" = None,
        dates: Iterable[Any] | None = None,
    ) -> None:
        if (table := as_table(values, "The scenario table")) is not None:
            titles, rows = _every_column(table, weighted=probabilities is not None)
            values, names = rows.values, titles if names is None else names
            labels, dates = rows.labels if labels is None else labels, dates or rows.dates
            probabilities = _weights(rows) if probabilities is None else probabilities
        array = as_floats(values, "The scenario array", forms=TABLE_FORMS)
        if array.ndim != 2 or len(array) == 0:
            raise InputError(
                f"The scenario array has shape {array.shape}; expected (scenarios, random values) "
                "with at least one scenario."
            )
        labels = _texts(labels, len(array), "labels")
        stated = 1 / len(array) if probabilities is None else _in_order(probabilities, labels)
        weights = normalised(as_vector(stated, len(array), "probabilities"), "The probabilities")
        vars(self).update(values=array, probabilities=weights, labels=labels, given=given)
        vars(self)["names"] = _texts(names, array.shape[1], "names")
        vars(self)["dates"] = _texts(dates, len(array), "dates")

    def __len__(self) -> int:
        return len(self.values)

    @property
    def width(self) -> int:
        """The number of random values in a scenario."""
        return int(self.values.shape[1])

    def as_drawn(self) -> "ScenarioSet":
        """The same set, marked as `drawn`."""
        marked = copy.copy(self)
        object.__setattr__(marked, "drawn", True)
        return marked

    def subset(self, indices: Array) -> "ScenarioSet":
        """The chosen scenarios, with their probabilities scaled to sum to one."""
        weights = self.probabilities[indices]
        return self.take(indices, weights / weights.sum())

    def take(self, indices: Array, probabilities: Array | None = None) -> "ScenarioSet":
        """The chosen scenarios, with new probabilities (default: equal)."""
        rows = np.arange(len(self))[indices]
        labels, dates = (own and [own[row] for row in rows] for own in (self.labels, self.dates))
        given = self.given and self.given.take(indices, probabilities)
        parts: dict[str, Any] = {"names": self.names, "labels": labels, "dates": dates}
        taken = ScenarioSet(self.values[rows], probabilities, given=given, **parts)
        return taken.as_drawn() if self.drawn else taken


def normalised(probabilities: Array, what: str) -> Array:
    """Scale rounded probabilities to sum to one and say so; refuse those that are far off."""
    if (probabilities < 0).any():
        raise InputError(f"{what} include {probabilities.min():g}. None may be negative.")
    total = float(probabilities.sum())
    if not abs(total - 1) <= PROBABILITY_TOLERANCE:
        raise InputError(f"{what} sum to {total:.6g}, not 1. Correct them, or divide by their sum.")
    if abs(total - 1) > 1e-7:
        _log.warning("%s sum to %.8g; they were normalised to sum to 1.", what, total)
    return as_floats(probabilities / total, what)


def as_scenarios(
    scenarios: Any,
    names: Sequence[str],
    decimal: str | None = None,
    ignore: Any = (),
    *,
    what: str = "scenarios",
) -> ScenarioSet:
    """Any of `TABLE_FORMS` as scenarios of the values `names`. Labelled data is read by name."""
    names = tuple(names)
    given, what = _opened(scenarios, names, what)
    if isinstance(given, Table):
        rows = read_rows(given, names, decimal, ignore)
        return ScenarioSet(
            rows.values, _weights(rows), names=names, labels=rows.labels, dates=rows.dates
        )
    if isinstance(given, ScenarioSet):
        given = _by_name(given, names, ignore)
    elif (given.ndim == 2 or given.ndim == len(names) == 1) and len(given):
        given = ScenarioSet(given if given.ndim == 2 else given[:, None])
    else:
        raise InputError(
            f"{what} has shape {given.shape}; expected (scenarios, {len(names)}). "
            f"Give {TABLE_FORMS}."
        )
    if given.width != len(names):
        raise InputError(
            f"Each scenario in {what} has {given.width} values; expected {len(names)}, one for "
            f"each of {listed(names, 4)}."
        )
    return given


def with_those_of(
    scenarios: Any,
    names: Sequence[str],
    optional: Sequence[str],
    decimal: str | None = None,
    ignore: Any = (),
    *,
    what: str = "scenarios",
) -> ScenarioSet:
    """Like `as_scenarios`, but the values `optional` may be left out. The set has `names`."""
    spare = set(optional)
    needed = [name for name in names if name not in spare]
    ignored = ignored_titles(ignore, needed)
    given, what = _opened(scenarios, needed, what)
    if isinstance(given, Table):
        place = given.name_column(NameMatcher(names))
        titles: Any = given.titles if place is None else given.texts(place)
    elif not (titles := getattr(given, "names", None)):  # Its width tells whether it has them all.
        shape = np.shape(getattr(given, "values", given))
        titles, ignored = names if shape[1:] == (len(names),) else (), frozenset()
    present = set(map(folded, titles)) - ignored
    kept = tuple(name for name in names if name not in spare or folded(name) in present)
    found = as_scenarios(given, kept, decimal, ignored - set(map(folded, kept)), what=what)
    return found if isinstance(given, Table) else replace(found, names=kept)


def find_table(given: Any, names: Sequence[str], what: str) -> Table | None:
    """The table in a file or in labelled data. `None` for numbers without names."""
    if is_path(given):
        return None if suffix(Path(given)) == ".npy" else open_table(given, NameMatcher(names))
    one_column = is_series(given) and len(names) == 1
    if one_column and not NameMatcher(names).count(map(str, given.keys())):
        return series_column(given, names[0], what)
    return as_table(given, what)


def _opened(given: Any, names: Sequence[str], what: str) -> tuple[Any, str]:
    """A `ScenarioSet`, a `Table` or an array of floats, and what messages call it."""
    found = given if isinstance(given, ScenarioSet) else find_table(given, names, what)
    if found is None and is_path(given):
        what, given = str(given), open_array(given)
    return as_floats(given, what, forms=TABLE_FORMS) if found is None else found, what


def _by_name(scenarios: ScenarioSet, names: tuple[str, ...], ignore: Any) -> ScenarioSet:
    if scenarios.names == names:
        return scenarios
    titles, matcher = scenarios.names or (), NameMatcher(names)
    turned = matcher.count(scenarios.labels or ()) == len(names) > matcher.count(titles)
    if turned and not np.ptp(scenarios.probabilities):
        # Its labels are the values' names, as `frame.to_dict()` makes it.
        values = ScenarioSet(scenarios.values.T, names=scenarios.labels, labels=scenarios.names)
        return _by_name(values, names, ignore)
    if not titles:
        return scenarios
    if len(titles) == len(names) and not matcher.count(titles):
        _log.warning(
            "The scenarios' columns (%s, ...) have none of the problem's names (%s, ...); they are "
            "read in the problem's order.",
            *(titles[0], names[0]),
        )
        return replace(scenarios, names=names)
    columns = tuple(scenarios.values.T)
    table = Table("The ScenarioSet", titles, columns, np.arange(len(scenarios)) + 1)
    rows = read_rows(table, names, ignore=ignore, summaries=False)
    if rows.weights is not None and np.ptp(scenarios.probabilities):
        raise InputError(f"{rows.weights_from}: the set has probabilities already. Give them once.")
    weights = scenarios.probabilities if rows.weights is None else _weights(rows)
    labels, dates = scenarios.labels or rows.labels, scenarios.dates or rows.dates
    return ScenarioSet(rows.values, weights, names=names, labels=labels, dates=dates)


def _every_column(table: Table, *, weighted: bool) -> tuple[tuple[str, ...] | None, ScenarioRows]:
    """Only a problem can tell whether `year` is a random value, so such columns stay for now."""
    kept = titles = value_titles(table)
    if titles is None or set(titles) <= set(table.titles):
        kept = tuple(
            table.titles[place]
            for place in range(table.index, len(table.titles))
            if table.has_numbers(place) and not holds_weights(table, place)
        )
    if not kept:
        raise InputError(f"{table.source} has no column of numbers. Give {TABLE_FORMS}.")
    numbered = kept == tuple(map(str, range(len(kept))))
    return None if numbered else kept, read_rows(table, kept, summaries=not weighted)


def _weights(rows: ScenarioRows) -> Array | None:
    if rows.weights is None:
        return None
    return normalised(rows.weights, f"{rows.weights_from}: the probabilities")


def _in_order(probabilities: Any, labels: tuple[str, ...] | None) -> Any:
    """Probabilities that are labelled as the scenarios are go by label."""
    table = as_table(probabilities, "probabilities")
    if table is None or labels is None or len(table) != 1 or table.titles == labels:
        return probabilities
    if sorted(table.titles) != sorted(set(labels)):
        raise InputError("`probabilities` has other labels than the scenarios. Give it the same.")
    places = {title: place for place, title in enumerate(table.titles)}
    return table.numbers([places[label] for label in labels], "point")[0]


def _texts(given: Iterable[Any] | None, size: int, what: str) -> tuple[str, ...] | None:
    if given is None:
        return None
    texts = tuple(map(str, given)) if isinstance(given, Iterable) else ()
    if len(texts) != size:
        raise InputError(f"{what} has {len(texts)} entries; expected {size}.")
    return texts
