"""The sheet of an `.xlsx` workbook that holds a table."""

import contextlib
import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from neur2sp_jax.errors import InputError
from neur2sp_jax.tables.grid import HEADER_ROWS, Grid, Row, Score, trimmed
from neur2sp_jax.tables.objects import as_entry
from neur2sp_jax.tables.packed import check_expansion, library

SHEET_ROWS, SHEET_COLUMNS, CELL_CHARACTERS = 1_048_576, 16_384, 32_767
"""What a spreadsheet can hold."""

MAX_EXPANDED_BYTES = 128 << 20
"""About three million cells, which take half a minute to read."""

MAX_RATIO = 100
"""Sheets compress about tenfold, and thirtyfold if every cell is the same."""

MAX_CELLS = 10_000_000
"""Counts the empty cells to the left of a far one, which take no room in the file."""


def workbook_grid(data: bytes, path: Path, sheet: str | None, score: Score) -> Grid:
    """The cells of `sheet`, or of the visible sheet whose first rows `score` likes best."""
    try:
        _check_archive(data, path)
        with _opened(data, path, results=True) as book:
            chosen = _choose(book, path, sheet, score)
            source = f"{path}, sheet {chosen.title!r}" if len(book.worksheets) > 1 else str(path)
            with _opened(data, path, results=False) as typed:
                rows = list(_rows(typed[chosen.title], source))
            if any(_is_formula(cell) for _, cells in rows for cell in cells):
                rows = _with_results(rows, chosen)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever a damaged part makes a parser raise.
        raise InputError(
            f"{path} is damaged, or is not an .xlsx workbook ({error!s:.120}). "
            "Save it again as .xlsx or .csv."
        ) from None
    return Grid(source, rows)


def _check_archive(data: bytes, path: Path) -> None:
    """`zipfile` reads no more of a member than its declared size, so these sizes bind."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
    expanded = sum(member.file_size for member in members)
    check_expansion(path, len(data), expanded, MAX_EXPANDED_BYTES, MAX_RATIO)
    for member in members:
        check_expansion(path, member.compress_size, member.file_size, expanded, MAX_RATIO)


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


def _choose(book: Any, path: Path, wanted: str | None, score: Score) -> Any:
    if wanted is not None:
        for sheet in book.worksheets:
            if sheet.title.casefold() == wanted.casefold():
                return sheet
        raise InputError(f"{path} has no sheet {wanted!r}. Choose one of {book.sheetnames}.")
    sheets = [s for s in book.worksheets if s.sheet_state == "visible"] or book.worksheets
    if len(sheets) == 1:
        return sheets[0]
    scores = [score(list(itertools.islice(_rows(s, str(path)), HEADER_ROWS))) for s in sheets]
    best = max(scores)
    # Whole points are names found, and the fraction only breaks ties between grids with none.
    level = int(best) or best
    rivals = [sheet for sheet, points in zip(sheets, scores, strict=True) if points >= level]
    if len(rivals) > 1 and best > 0:
        first, second = (sheet.title for sheet in rivals[:2])
        raise InputError(
            f"{path} has such a table in the sheets {first!r} and {second!r}. "
            f"Say which, as in {path.name}:{first}."
        )
    return rivals[0]


def _rows(sheet: Any, source: str) -> Iterator[Row]:
    seen = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        seen += len(values)
        if seen > MAX_CELLS or number > SHEET_ROWS:
            raise InputError(
                f"{source} is too large: it spans more than the limit of {MAX_CELLS:,} cells or "
                f"{SHEET_ROWS:,} rows. Save the table alone, as a .csv file."
            )
        if values.count(None) < len(values):
            # An array formula is an object, which its `ref` tells from a value.
            cells = ["" if v is None else "=" if hasattr(v, "ref") else as_entry(v) for v in values]
            while cells and cells[-1] == "":
                cells.pop()
            if cells:
                yield number, cells


def _is_formula(cell: object) -> bool:
    return isinstance(cell, str) and cell.startswith("=")


def _with_results(rows: list[Row], sheet: Any) -> list[Row]:
    """Put saved results in place of formulas. One with none stays, so its row is not lost."""
    found = dict(rows)
    for number, saved in enumerate(sheet.iter_rows(max_row=rows[-1][0]), 1):
        if number in found:
            found[number] = trimmed(
                as_entry(result.value)
                if result.value is not None or result.data_type == "str"
                else cell
                for cell, result in zip(found[number], saved, strict=False)
            )
    return [row for row in found.items() if row[1]]
