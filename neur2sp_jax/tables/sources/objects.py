"""Tables from what Python users hold. Frames and series are known by their methods alone."""

import decimal
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.tables.numbers import Entry, as_text
from neur2sp_jax.tables.table import Table


def as_entry(value: Any) -> Entry:
    """Any Python value as a cell."""
    if value is None or isinstance(value, str):
        return (value or "").strip()
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return as_entry(value.tolist())  # A masked value becomes None.
    if isinstance(value, float | numbers.Real | decimal.Decimal | np.bool_):
        try:
            return float(value)
        except (OverflowError, ValueError, TypeError):
            return np.inf
    text = str(value.astype("M8[us]").tolist() if isinstance(value, np.datetime64) else value)
    return "" if text in ("<NA>", "NaT", "None") else text.removesuffix(" 00:00:00")


def as_column(values: Any) -> Array:
    """A sequence of Python or numpy values, or a single one, as a column of a `Table`."""
    if isinstance(values, str) or not hasattr(values, "__len__") or not getattr(values, "ndim", 1):
        values = [values]
    # As an array, an Arrow dictionary has a value for a null, and a time loses its zone.
    if hasattr(values, "to_pylist") and (values.null_count or getattr(values.type, "tz", None)):
        values = values.to_pylist()
    elif getattr(getattr(values, "dtype", None), "time_zone", None):
        values = values.to_list()
    elif np.ma.isMaskedArray(values) and np.ma.is_masked(values):
        values = values.tolist()
    elif hasattr(values, "__array__"):
        array = np.asarray(values)
        if array.dtype.kind in "biuf" and array.ndim == 1:
            return array.astype(float)
        values = array.astype(str) if array.dtype.kind == "m" else array
    return np.array([as_entry(value) for value in values], object)


def is_series(given: Any) -> bool:
    """Whether `given` is a vector with an index of labels."""
    return hasattr(given, "keys") and getattr(given, "ndim", 0) == 1


def is_lazy(given: Any) -> bool:
    """Whether `given` is a query that makes a frame, such as a polars `LazyFrame`."""
    return callable(getattr(type(given), "collect", None))


def as_table(given: Any, source: str) -> Table | None:
    """The table that labelled data makes, or `None` for anything else, such as an array.

    A series, or a dictionary of single numbers, is one row.
    """
    if isinstance(given, Table):
        return given
    if is_lazy(given):
        try:
            given = given.collect()
        except Exception as error:  # The library's own.
            raise InputError(f"{source} cannot be collected: {error!s:.200}") from error
    if is_series(given):
        pairs = series_column(given, "value", source)
        if pairs.index != 1:
            return pairs if pairs.index else None
        columns = tuple(pairs.columns[1][:, None])
        return Table(source, tuple(pairs.texts(0)), columns, np.ones(1, int))
    if getattr(getattr(given, "dtype", None), "names", None):
        return _from_columns([(title, given[title]) for title in given.dtype.names], source)
    if hasattr(given, "column_names"):
        return _from_columns(list(zip(given.column_names, given.columns, strict=True)), source)
    if hasattr(given, "columns"):
        items = given.items() if hasattr(given, "items") else ((t, given[t]) for t in given.columns)
        return _from_columns(list(items), source, _index(given))
    if isinstance(given, Mapping):
        if given and all(isinstance(value, Mapping) for value in given.values()):
            return _from_records(list(given.values()), source, [("", as_column(list(given)))])
        return _from_columns(list(given.items()), source, _shared_index(given, source))
    if isinstance(given, list | tuple) and any(hasattr(row, "keys") for row in given[:1]):
        return _from_records(given, source)
    return None


def series_column(series: Any, title: str, source: str) -> Table:
    """A series as one column, with its index as labels unless that only counts."""
    return _from_columns([(title, series)], source, _index(series))


def _index(frame: Any) -> list[tuple[Any, Any]]:
    """The levels of an index that does more than count the rows."""
    index = getattr(frame, "index", None)
    if index is None or callable(index):
        return []
    titles = list(getattr(index, "names", [None]))
    if len(titles) > 1:
        return [(title, index.get_level_values(level)) for level, title in enumerate(titles)]
    labels = as_column(index)
    counts = titles == [None] and np.array_equal(labels, np.arange(len(labels)))
    return [] if counts else [(titles[0], index)]


def _shared_index(columns: Mapping[Any, Any], source: str) -> list[tuple[Any, Any]]:
    """Series side by side are paired by position, so their labels must agree."""
    indices = [(title, list(value.keys())) for title, value in columns.items() if is_series(value)]
    for title, labels in indices[1:]:
        if labels != indices[0][1]:
            raise InputError(
                f"{source}: the series {title!r} and {indices[0][0]!r} have different indices. "
                "Join them in one data frame first."
            )
    return _index(columns[indices[0][0]]) if indices else []


def _from_records(
    records: Sequence[Any], source: str, index: Sequence[tuple[Any, Any]] = ()
) -> Table:
    for number, record in enumerate(records, 1):
        if not hasattr(record, "keys"):
            raise InputError(f"{source}, row {number}: expected a dictionary, as in the first row.")
    rows = [record if isinstance(record, Mapping) else dict(record.items()) for record in records]
    titles = dict.fromkeys(title for row in rows for title in row)
    return _from_columns([(t, [row.get(t) for row in rows]) for t in titles], source, index)


def _from_columns(
    items: Sequence[tuple[Any, Any]], source: str, index: Sequence[tuple[Any, Any]] = ()
) -> Table:
    titles = tuple(as_text(as_entry(title)) for title, _ in (*index, *items))
    columns = tuple(as_column(values) for _, values in (*index, *items))
    for title, column in zip(titles, columns, strict=True):
        if len(column) != len(columns[0]):
            raise InputError(
                f"{source}: {title!r} has {len(column)} values and {titles[0]!r} has "
                f"{len(columns[0])}. Give every column one value for each row."
            )
    rows = np.arange(len(columns[0]) if columns else 0) + 1
    examples = dict(zip(titles, (_example(values) for _, values in (*index, *items)), strict=True))
    return Table(source, titles, columns, rows, index=len(index), examples=examples)


def _example(values: Any) -> Any:
    """The first value of a column that is not empty, in its own type."""
    if isinstance(values, str) or not hasattr(values, "__len__") or not getattr(values, "ndim", 1):
        return values
    cells = (cell.as_py() if hasattr(cell, "as_py") else cell for cell in values)
    return next((cell for cell in cells if as_text(as_entry(cell))), None)
