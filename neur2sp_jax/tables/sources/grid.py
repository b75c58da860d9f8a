"""Rows of cells, and the table in them, below whatever titles and remarks come first."""

import itertools
import logging
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from neur2sp_jax._base.errors import InputError
from neur2sp_jax.tables.names import LABEL, NAME, VALUE, NameMatcher, folded
from neur2sp_jax.tables.numbers import Entry, as_text, is_number
from neur2sp_jax.tables.table import Table

Row: TypeAlias = tuple[int, list[Entry]]
"""A row's number and its cells, without the empty ones at its end."""

HEADER_ROWS = 60
"""The header must be among this many first rows."""

MAX_CELLS = 100_000_000
"""Rows times titles. Short rows under a long header take far more memory than text."""

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Grid:
    """The rows of a file that are not blank. By column, a sheet has `examples` of typed cells."""

    source: str
    rows: list[Row]
    separator: str = ""
    examples: Mapping[int, Any] = field(default_factory=dict)

    def error(self, row: int, message: str) -> InputError:
        """An error that names the file and a row."""
        return InputError(f"{self.source}, row {row}: {message}")


def trimmed(cells: Iterable[Entry]) -> list[Entry]:
    """Cells without the space around their text, and without the empty ones at the end."""
    kept = [cell.strip().strip("\u200b") if isinstance(cell, str) else cell for cell in cells]
    while kept and kept[-1] == "":
        kept.pop()
    return kept


def likeness(rows: list[Row], matcher: NameMatcher) -> float:
    """How many names a grid's first rows spell. Fractions rank those that spell equally many."""
    across = max((matcher.count(_texts(row)) for row in rows), default=0)
    down = matcher.count(text for row in rows if _is_entry(row, matcher) for text in _texts(row))
    bare = bool(rows) and all(_is_bare(row, matcher) for row in rows)
    bare = bare or (bool(rows) and rows[0][1][:2] == ["", "0"])  # pandas, with its index.
    start = _plain_header(rows)
    numbers = 0 if start is None else sum(map(is_number, rows[start + 1][1]))
    return max(across, down) + (0.5 if bare else 0.4 * numbers / (numbers + 1))


def find_table(grid: Grid, matcher: NameMatcher) -> Table:
    """The table whose header, or else one of whose columns, holds the names."""
    if not grid.rows:
        raise InputError(f"{grid.source} is empty. Take its titles from `problem.input_names`.")
    top, wanted = grid.rows[:HEADER_ROWS], len(matcher.names)
    counts = [matcher.count(_texts(row)) for row in top]
    if counts[0] < wanted and _is_bare(top[0], matcher):
        return _headless(grid, matcher.names)
    entries = [index for index, row in enumerate(top) if _is_entry(row, matcher)]
    for index in entries:
        counts[index] *= counts[index] > 1
    stated = [i for i, row in enumerate(top) if _titles_pairs(row, matcher)]
    if stated and max(counts) < 2:
        start = stated[0]
    elif entries and max(counts) < min(2, wanted):
        return _downward(grid, entries[0], matcher)
    elif max(counts) == 0:
        start = _plain_header(top) or 0
    else:
        # A title can hold a name too, so among equals the header is the row nearest the numbers.
        best = [index for index, count in enumerate(counts) if count == max(counts)]
        # A header that repeats must not hide the rows above it.
        full = [i for i in best[:-1] if counts[i] == wanted and _has_numbers(top[i + 1])]
        start = full[0] if full else best[-1]
    return _table(grid, top[start][0], _texts(top[start]), grid.rows[start + 1 :], matcher.names)


def _texts(row: Row) -> list[str]:
    return [as_text(cell) for cell in row[1]]


def _has_numbers(row: Row) -> bool:
    return any(map(is_number, set(row[1])))


def _is_bare(row: Row, matcher: NameMatcher) -> bool:
    return len(row[1]) == len(matcher.names) and all(map(is_number, row[1]))


def _is_entry(row: Row, matcher: NameMatcher) -> bool:
    """Whether a row has a name and a number beside it, as rows of a long table do."""
    cells = set(_texts(row))
    others = [text for text in cells if matcher.find(text) is None]
    return len(others) < len(cells) and any(map(is_number, others))


def _titles_pairs(row: Row, matcher: NameMatcher) -> bool:
    """Whether a row titles one column as names and another as values."""
    titles = {folded(text) for text in _texts(row) if matcher.find(text) is None}
    return bool(titles.intersection(NAME) and titles.intersection(VALUE))


def _plain_header(rows: list[Row]) -> int | None:
    """The first row of words that spans a row of numbers just below it."""
    for index, (row, below) in enumerate(itertools.pairwise(rows)):
        if len(row[1]) >= len(below[1]) and not _has_numbers(row) and _has_numbers(below):
            return index
    return None


def _downward(grid: Grid, start: int, matcher: NameMatcher) -> Table:
    """A table with the names in a column. Row `start` has one; rows above may misspell theirs."""
    rows, width = grid.rows, len(grid.rows[start][1])
    place = [matcher.find(text) is None for text in _texts(rows[start])].index(False)
    while start and _is_body(rows[start - 1], place, matcher):
        start -= 1
    if start and len(rows[start - 1][1]) > 1:
        header = rows[start - 1]
        return _table(grid, header[0], _texts(header), rows[start:], matcher.names)
    titles = [f"column {column + 1}" for column in range(width)]
    if len(titles) == 2:
        titles = ["value", "name"] if place else ["name", "value"]
    return _table(grid, None, titles, rows[start:], matcher.names)


def _is_body(row: Row, place: int, matcher: NameMatcher) -> bool:
    """Tells a row with a wrong name or value from a header, whose titles may count 1, 2, 3."""
    name, *rest = _texts(row)[place:] or [""]
    if matcher.find(name) is not None:
        return True
    counts = len(rest) > 1 and rest == [str(number + 1) for number in range(len(rest))]
    return _has_numbers(row) and not counts and folded(name) not in ("", *NAME, *LABEL)


def _headless(grid: Grid, names: Sequence[str]) -> Table:
    """Numbers alone. pandas titles unnamed columns 0, 1, ..., which looks like one more row."""
    first, *rest = grid.rows
    counting = [str(place) for place in range(len(names))]
    if _texts(first) == counting and rest:
        others = {text for row in rest for text in _texts(row)}
        if grid.separator and all("." in text for text in others):
            return _table(grid, first[0], counting, rest, names)
        if not others <= {*counting, "1"}:
            raise grid.error(
                first[0],
                f"{', '.join(counting[:3])} could be a header, as pandas writes it, or values. "
                f"Put the names in the first row, starting with {names[0]!r}.",
            )
    _log.warning("%s has no header; its columns are read in the problem's order.", grid.source)
    return _table(grid, None, list(names), grid.rows, names)


def _table(
    grid: Grid, header: int | None, titles: list[str], body: list[Row], names: Sequence[str]
) -> Table:
    body = [row for row in body if not _is_remark(row, grid.separator)]
    if body and titles[0].startswith("#") and titles[0] not in names:
        titles, body = _unmarked(titles, body, grid.separator)
    if len(body) * len(titles) > MAX_CELLS:
        raise InputError(
            f"{grid.source} spans more than the limit of {MAX_CELLS:,} cells. "
            "Give so many scenarios as a .npy file."
        )
    cells = np.full((len(body), len(titles)), "", object)
    for index, (number, row) in enumerate(body):
        if len(row) > len(titles):
            raise grid.error(
                number,
                f"column {len(titles) + 1} has a value but no header. Delete it; if it is the rest "
                "of a number with a decimal comma, separate the columns with semicolons.",
            )
        cells[index, : len(row)] = row
    if body and len(titles) > 1 and all(len(_split(row)) > len(row) == 1 for _, row in body):
        raise grid.error(body[0][0], "this row has another separator than the header. Use one.")
    numbers = np.array([number for number, _ in body], int)
    typed = {titles[place]: cell for place, cell in grid.examples.items() if place < len(titles)}
    table = Table(grid.source, tuple(titles), tuple(cells.T), numbers, header, 0, grid.separator)
    return replace(table, examples=typed)


def _is_remark(row: Row, separator: str) -> bool:
    first, *rest = row[1]
    marked = first == "#" or as_text(first).startswith("# ")
    return marked and (separator == " " or not any(map(is_number, rest)))


def _unmarked(titles: list[str], body: list[Row], separator: str) -> tuple[list[str], list[Row]]:
    """`numpy.savetxt` puts `# ` before its header, and does not give it the rows' separator."""
    if titles[0] != "#":
        titles = [titles[0].lstrip("# "), *titles[1:]]
    elif separator == " " and len(body[0][1]) < len(titles):
        titles = titles[1:]
    if len(body[0][1]) == 1 and all(len(_split(row)) == len(titles) > 1 for _, row in body):
        body = [(number, _split(row)) for number, row in body]
    return titles, body


def _split(row: list[Entry]) -> list[Entry]:
    return list(re.split(r"[,;|\s]+", as_text(row[0]))) if len(row) == 1 else row
