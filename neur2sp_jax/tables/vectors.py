"""One number for each first-stage variable, such as a decision or costs, matched by name."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from neur2sp_jax._base.arrays import Array, as_floats
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.text import decode, read_bytes, suffix
from neur2sp_jax.tables.names import LABEL, NAME, VALUE, NameMatcher, folded, ignored_titles
from neur2sp_jax.tables.schema import PLAIN, Schema
from neur2sp_jax.tables.sources.files import is_path, open_array, open_table, split_sheet
from neur2sp_jax.tables.sources.objects import as_column, as_table, is_series, series_column
from neur2sp_jax.tables.table import Table

_PAIR = ("name", "value")


class Subject(NamedTuple):
    """For messages: what each name is, and the forms in which the values may be given."""

    member: str
    forms: str


_DECISION = Subject(
    "first-stage variable",
    "a list of numbers, a dictionary, series or frame by name, a Solution or a file",
)


def named_vector(
    given: Any,
    names: Sequence[str],
    what: str,
    decimal: str | None = None,
    ignore: Any = (),
    *,
    defaults: Array | None = None,
    titles: Sequence[str] = VALUE,
    subject: Subject = _DECISION,
    others: Sequence[str] = (),
    schema: Schema = PLAIN,
) -> Array:
    """The values of `names`, in that order. Numbers without labels are returned as they are.

    Args:
        what: The argument, as messages name it.
        defaults: The values of names that are left out. Without it, all must be given.
        titles: What the column of values may be called, in a table that has several.
        others: Names that may be there too, with any value or none.
        schema: Says which values are words or dates, and what else is ignored.
    """
    matcher, ignored = NameMatcher(names), ignored_titles(ignore, names)
    ignored |= {*map(folded, others), *schema.ignored} - set(map(folded, names))
    decimal = schema.decimal if decimal is None else decimal
    if is_path(given):
        what, given = str(given), _from_file(given, matcher)
    table = _from_object(given, what)
    if table is None:
        return as_floats(given, what, forms=subject.forms)
    table = table.without(ignored, matcher)
    place = _name_column(table, matcher)
    if place is None:
        labels, values = _across(schema.coded(table), matcher, decimal)
    else:
        table = table.where(np.array([folded(t) not in ignored for t in table.texts(place)], bool))
        table = _coded_down(table, place, schema) if schema.codings else table
        labels, values = table.texts(place), _down(table, place, decimal, titles)
    result = np.full(len(names), np.nan)
    for at, label in enumerate(labels):
        index = matcher.find(label)
        row, column = (None, None) if place is None else (table.rows[at], "name")
        if index is None:
            message = f"{label[:60]!r} is not a {subject.member}{matcher.suggestion(label)}."
            raise table.error(row, f"{message} Check its spelling.", column)
        if not np.isnan(result[index]):
            raise table.error(row, f"{label!r} appears twice. Keep one.", column)
        result[index] = values[at]
    missing = np.isnan(result)
    if defaults is None and missing.any():
        raise InputError(
            f"{table.source} has no {'value' if place is None else 'row'} for "
            f"{names[missing.argmax()]!r}. Give every {subject.member}."
        )
    return result if defaults is None else np.where(missing, defaults, result)


def _name_column(table: Table, matcher: NameMatcher) -> int | None:
    """Where the names stand, or `None` if they are the titles."""
    stated = table.titled(NAME)[:1]
    if stated and (table.titles == _PAIR or matcher.count(table.texts(stated[0]))):
        return stated[0]
    place = table.name_column(matcher)
    if place is None and not matcher.count(table.titles) and len(table.titles) > 1:
        return next((p for p in range(len(table.titles)) if table.is_label(p)), None)
    return place


def _across(table: Table, matcher: NameMatcher, decimal: str | None) -> tuple[list[str], Array]:
    if not table.titles:
        return [], np.zeros(0)
    if not matcher.count(table.titles) and table.header is not None:
        raise table.error(table.header, "expected a table with the columns 'name' and 'value'.")
    if len(table) != 1:
        row = table.rows[1] if len(table) else table.header
        raise table.error(row, "expected one row of values below the names. Keep exactly one.")
    places = [
        place
        for place, title in enumerate(table.titles)
        if matcher.find(title) is not None or not table.is_label(place)
    ] or [0]
    return [table.titles[place] for place in places], table.numbers(places, decimal)[0]


def _coded_down(table: Table, place: int, schema: Schema) -> Table:
    """A table of names and values, with numbers for its words and dates."""
    at, columns = [*table.titled(VALUE), len(table.titles) - 1][0], list(table.columns)
    cells = tuple(columns[at][:, None])
    row = schema.coded(Table(table.source, tuple(table.texts(place)), cells, np.ones(1, int)))
    columns[at] = np.array([cell.tolist()[0] for cell in row.columns], object)
    return replace(table, columns=tuple(columns))


def _down(table: Table, place: int, decimal: str | None, titles: Sequence[str]) -> Array:
    others = [p for p in range(table.index, len(table.titles)) if p != place]
    values = [p for p in table.titled(titles) if p in others][:1]
    values = values or [p for p in others if not table.is_label(p)]
    values = values or [p for p in others if folded(table.titles[p]) not in LABEL]
    if len(values) != 1:
        raise table.error(
            table.header,
            f"expected one column of values beside the names, not {len(values)}. Call it 'value', "
            "or leave the others out with `ignore`.",
        )
    if table.header is not None and not len(table):
        raise table.error(table.header, "there is no row below this header. Add the values.")
    for row, label, cell in zip(table.rows, *map(table.texts, (place, *values)), strict=True):
        if not cell:
            message = f"the cell is empty. Put a number there for {label[:60]!r}."
            raise table.error(row, message, table.titles[values[0]])
    return table.numbers(values, decimal)[:, 0]


def _from_object(given: Any, what: str) -> Table | None:
    if is_series(given):
        pairs = series_column(given, "value", what)
        return replace(pairs, titles=_PAIR) if pairs.index == 1 else as_table(given, what)
    if isinstance(given, Mapping):
        if hasattr(given.get("x"), "__len__") and "names" in given:
            return _pairs(given["names"], given["x"], what)
        if not any(hasattr(value, "__len__") for value in given.values()):
            return _pairs(list(given), list(given.values()), what)
    elif hasattr(given, "x") and hasattr(given, "names") and not hasattr(given, "columns"):
        if given.x is None:
            raise InputError(f"{what} is a result that holds no decision. Solve again first.")
        return _pairs(given.names, given.x, what)
    return as_table(given, what)


def _pairs(labels: Any, values: Any, source: str) -> Table:
    if not isinstance(labels, list | tuple | np.ndarray) or len(labels) != len(values):
        raise InputError(f"In {source}, x and names must be lists of one length.")
    columns = (as_column(labels), as_column(values))
    return Table(source, _PAIR, columns, np.arange(len(labels)) + 1, index=1)


def _from_file(path: Any, matcher: NameMatcher) -> Any:
    file = split_sheet(path)[0]
    if suffix(file) == ".npy":
        return open_array(file)
    data = read_bytes(file)
    if suffix(file) == ".json" or data[:400].strip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")[:1] == b"{":
        return _from_json(file, decode(data, file), matcher)
    return open_table(path, matcher)


def _from_json(path: Path, text: str, matcher: NameMatcher) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        for key, count in Counter(key for key, _ in pairs).items():
            if count > 1:
                raise ValueError(f"{key!r} appears twice")
        return dict(pairs)

    try:
        content = json.loads(text, object_pairs_hook=unique)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}. Correct it.") from None
    if isinstance(content, dict) and isinstance(x := content.get("x"), list | dict):
        named = isinstance(x, list) and content.get("names") is not None
        return _pairs(content["names"], x, str(path)) if named else x
    if isinstance(content, dict) and (matcher.count(content) or "x" not in content):
        return _pairs(list(content), list(content.values()), str(path))
    if not isinstance(content, list):
        raise InputError(
            f'{path} holds no decision or costs. Expected {{"name": value, ...}}, or '
            '{"x": [...]} as `solve` prints it.'
        )
    return content
