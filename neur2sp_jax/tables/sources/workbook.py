"""The sheet of an `.xlsx` workbook that holds a table."""

import bisect
import contextlib
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import Any

from neur2sp_jax._base.errors import InputError
from neur2sp_jax.tables.names import NameMatcher
from neur2sp_jax.tables.numbers import Entry
from neur2sp_jax.tables.sources.grid import HEADER_ROWS, Grid, Row, likeness, trimmed
from neur2sp_jax.tables.sources.objects import as_entry
from neur2sp_jax.tables.sources.packed import check_expansion, library

SHEET_ROWS, SHEET_COLUMNS, CELL_CHARACTERS = 1_048_576, 16_384, 32_767
"""What a spreadsheet can hold."""

MAX_EXPANDED_BYTES = 128 << 20
"""About three million cells, which take half a minute to read."""

MAX_RATIO = 100
"""Sheets compress about tenfold, and thirtyfold if every cell is the same."""

MAX_CELLS = 10_000_000
"""Counts the empty cells to the left of a far one, which take no room in the file."""

_AWAITS_CALCULATION = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s[^>]{0,200}?ref=["']([A-Z]+[0-9]+:[A-Z]+[0-9]+)""")


def workbook_grid(data: bytes, path: Path, sheet: str | None, matcher: NameMatcher) -> Grid:
    """The cells of `sheet`, or of the visible sheet whose first rows look most like the table.

    Without any names, nothing tells which of two sheets with a table is meant.
    """
    examples: dict[int, Any] = {}
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        # `zipfile` reads no more of a member than its declared size, so these sizes bind.
        expanded = sum(member.file_size for member in archive.infolist())
        check_expansion(path, len(data), expanded, MAX_EXPANDED_BYTES, MAX_RATIO)
        for member in archive.infolist():
            check_expansion(path, member.compress_size, member.file_size, expanded, MAX_RATIO)
        with _opened(data, path, results=True) as book:
            chosen = _choose(book, path, sheet, matcher)
            source = f"{path}, sheet {chosen.title!r}" if len(book.worksheets) > 1 else str(path)
            with _opened(data, path, results=False) as typed:
                rows = list(_rows(typed[chosen.title], source, examples))
            markup = archive.read(chosen._worksheet_path)  # Read-only sheets hide merges.
            books = [archive.read(n) for n in archive.namelist() if n.endswith("workbook.xml")]
            if any(_is_formula(cell) for _, cells in rows for cell in cells):
                stale = any(map(_AWAITS_CALCULATION.search, (*books, markup)))
                rows = _with_results(rows, chosen, stale)
            _fill_merged(rows, _MERGED.findall(markup), source)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever a damaged part makes a parser raise.
        raise InputError(
            f"{path} is damaged, or is not an .xlsx workbook ({error!s:.120}). "
            "Save it again as .xlsx or .csv."
        ) from None
    return Grid(source, rows, examples=examples)


@contextlib.contextmanager
def _opened(data: bytes, path: Path, *, results: bool) -> Iterator[Any]:
    load = library("openpyxl", path).load_workbook
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles that it would not save.
        book = load(io.BytesIO(data), read_only=True, data_only=results, keep_links=False)
        with contextlib.closing(book):
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some programs declare too few rows.
            yield book


def _choose(book: Any, path: Path, wanted: str | None, matcher: NameMatcher) -> Any:
    if wanted is not None:
        for sheet in book.worksheets:
            if sheet.title.casefold() == wanted.casefold():
                return sheet
        raise InputError(f"{path} has no sheet {wanted!r}. Choose one of {book.sheetnames}.")
    sheets = [s for s in book.worksheets if s.sheet_state == "visible"] or book.worksheets
    if len(sheets) == 1:
        return sheets[0]
    heads = (itertools.islice(_rows(sheet, str(path), {}), HEADER_ROWS) for sheet in sheets)
    scores = [likeness(list(head), matcher) for head in heads]
    best = max(scores)
    # The integer part counts names, and the fraction only breaks ties between grids with none.
    level = int(best) or (best if matcher.names else min((s for s in scores if s), default=0))
    rivals = [sheet for sheet, points in zip(sheets, scores, strict=True) if points >= level]
    if len(rivals) > 1 and best > 0:
        first, second = (sheet.title for sheet in rivals[:2])
        raise InputError(
            f"{path} has such a table in the sheets {first!r} and {second!r}. "
            f"Say which, as in {path.name}:{first}."
        )
    return rivals[0]


def _rows(sheet: Any, source: str, examples: dict[int, Any]) -> Iterator[Row]:
    """Notes each column's last date or truth value in `examples`."""
    seen = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        seen += len(values)
        if seen > MAX_CELLS or number > SHEET_ROWS:
            raise InputError(
                f"{source} is too large: it spans more than the limit of {MAX_CELLS:,} cells or "
                f"{SHEET_ROWS:,} rows. Save the table alone, as a .csv file."
            )
        if values.count(None) < len(values):
            examples |= {k: v for k, v in enumerate(values) if isinstance(v, date | bool)}
            # An array formula is an object, which its `ref` tells from a value.
            cells = ("" if v is None else "=" if hasattr(v, "ref") else as_entry(v) for v in values)
            if row := trimmed(cells):
                yield number, row


def _is_formula(cell: object) -> bool:
    return isinstance(cell, str) and cell.startswith("=")


def _with_results(rows: list[Row], sheet: Any, stale: bool) -> list[Row]:
    """Put saved results in place of formulas. One with none stays, so its row is not lost.

    A program that leaves the calculation to the spreadsheet marks the workbook as `stale`, and
    saves zero as each result.
    """

    def shown(cell: Entry, result: Any) -> Entry:
        absent = result.value is None and result.data_type != "str"
        placeholder = stale and result.value == 0 and _is_formula(cell)
        return cell if absent or placeholder else as_entry(result.value)

    found = dict(rows)
    for number, saved in enumerate(sheet.iter_rows(max_row=rows[-1][0]), 1):
        if number in found:
            found[number] = trimmed(map(shown, found[number], saved))
    return [row for row in found.items() if row[1]]


def _fill_merged(rows: list[Row], ranges: list[bytes], source: str) -> None:
    """Give each row that a merged cell spans its value. Text that spans columns is one title."""
    from openpyxl.utils import range_boundaries

    numbers, filled = [number for number, _ in rows], 0
    for left, top, right, bottom in (range_boundaries(span.decode()) for span in ranges):
        start, end = bisect.bisect_left(numbers, top), bisect.bisect_right(numbers, bottom)
        if start == end or numbers[start] != top or len(rows[start][1]) < left:
            continue
        value = rows[start][1][left - 1]
        right = left if isinstance(value, str) else right
        if (filled := filled + (end - start) * right) > MAX_CELLS:
            raise InputError(f"{source} merges more than the limit of {MAX_CELLS:,} cells.")
        for _, cells in rows[start:end] if value != "" else ():
            cells += [""] * (right - len(cells))
            cells[left - 1 : right] = [value] * (right - left + 1)
