"""Writes tables that a spreadsheet opens as data: CSV, `.xlsx` and Parquet."""

import codecs
import contextlib
import csv
import io
import itertools
import re
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import Any, TypeAlias

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import PathLike, atomic_file, plain
from neur2sp_jax.tables.names import FORMULA_STARTS
from neur2sp_jax.tables.sources.packed import library
from neur2sp_jax.tables.sources.workbook import CELL_CHARACTERS, SHEET_COLUMNS, SHEET_ROWS

Rows: TypeAlias = Iterable[Sequence[Any]]

TABLE_SUFFIXES = (".csv", ".xlsx", ".parquet")

_GROUP_CELLS = 1 << 20
"""Parquet is written in groups of about this many cells, which is all that memory holds."""

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def check_table(path: PathLike, rows: int = 0, columns: int = 0) -> None:
    """Refuse, before any work is done, a table that `write_table` could not write."""
    kind = Path(path).suffix.lower()
    if kind not in TABLE_SUFFIXES:
        raise InputError(
            f"Cannot write a table to {path}. End its name in .csv, .xlsx or .parquet."
        )
    if Path(path).is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Name a file.")
    if kind != ".csv":
        library("openpyxl" if kind == ".xlsx" else "pyarrow.parquet", path)
    if kind == ".xlsx" and (rows >= SHEET_ROWS or columns > SHEET_COLUMNS):
        raise _beyond_sheet(path)


def write_table(path: PathLike, header: Sequence[str], rows: Rows) -> None:
    """Stream rows, atomically, in the format of the suffix. `None` and NaN are empty cells."""
    check_table(path, columns=len(header))
    writers = {".csv": write_csv, ".xlsx": _write_workbook, ".parquet": _write_parquet}
    writers[Path(path).suffix.lower()](path, header, rows)


def as_text_cell(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run. Our readers take it off."""
    risky = text.startswith(FORMULA_STARTS) or text.lstrip().startswith(FORMULA_STARTS)
    return f"'{text}" if risky else text


def write_csv(path: PathLike, header: Sequence[str], rows: Rows) -> None:
    """Write a CSV table atomically, whatever the suffix."""
    folder = str(Path(path).parent)
    with atomic_file(path) as stream, SpooledTemporaryFile(1 << 24, dir=folder) as body:
        marked = False
        for row in itertools.chain([header], rows):
            line = _csv_line(row)
            marked = marked or not line.isascii()
            body.write(line.encode(errors="replace"))
        stream.write(codecs.BOM_UTF8 if marked else b"")  # Excel needs the mark for UTF-8.
        body.seek(0)
        shutil.copyfileobj(body, stream)


def _cells(row: Sequence[Any]) -> list[Any]:
    return [cell if type(cell) is float and cell - cell == 0 else plain(cell) for cell in row]


def _csv_line(row: Sequence[Any]) -> str:
    """Text is quoted if it holds another separator, so that no reader can split it."""
    cells = [as_text_cell(cell) if isinstance(cell, str) else cell for cell in _cells(row)]
    splittable = any(isinstance(c, str) and set(c) & set(";\t\r") for c in cells)
    quoting: Any = csv.QUOTE_NONNUMERIC if splittable else csv.QUOTE_MINIMAL
    line = io.StringIO()
    csv.writer(line, lineterminator="\n", quoting=quoting).writerow(cells)
    return line.getvalue()


def _write_workbook(path: PathLike, header: Sequence[str], rows: Rows) -> None:
    openpyxl = library("openpyxl", path)
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("table")
    sheet.freeze_panes = "A2"

    def text(value: str) -> Any:
        if len(value) > CELL_CHARACTERS:
            raise _beyond_sheet(path)
        cell = openpyxl.cell.WriteOnlyCell(sheet, _NOT_XML.sub("\ufffd", value))
        cell.data_type = "s"  # Left alone, openpyxl takes "=..." for a formula.
        if as_text_cell(value) != value:
            cell.quotePrefix = True  # Keeps it text when someone edits the cell.
        return cell

    with atomic_file(path) as stream:
        try:
            for number, row in enumerate(itertools.chain([header], rows)):
                if number == SHEET_ROWS:
                    raise _beyond_sheet(path)
                sheet.append([text(c) if isinstance(c, str) else c for c in _cells(row)])
        except BaseException:
            with contextlib.suppress(OSError):
                sheet.close()
            raise
        book.save(stream)


def _write_parquet(path: PathLike, header: Sequence[str], rows: Rows) -> None:
    arrow, parquet = library("pyarrow", path), library("pyarrow.parquet", path)
    remaining, size = map(_cells, rows), max(1, _GROUP_CELLS // len(header))
    groups = iter(lambda: list(zip(*itertools.islice(remaining, size), strict=True)), [])
    first = next(groups, [()] * len(header))
    # Integers in the first rows may have fractions below them, unless they number the rows.
    kinds = ["string" if any(isinstance(c, str) for c in cells) else "double" for cells in first]
    if len(header) > 1 and all(type(cell) is int for cell in first[0]):
        kinds[0] = "int64"
    schema = arrow.schema(zip(header, kinds, strict=True))
    with atomic_file(path) as stream, parquet.ParquetWriter(stream, schema) as writer:
        for group in itertools.chain([first], groups):
            columns = [
                [str(cell) if kind == "string" and cell is not None else cell for cell in cells]
                for kind, cells in zip(kinds, group, strict=True)
            ]
            writer.write_table(arrow.Table.from_arrays(columns, schema=schema))


def _beyond_sheet(path: PathLike) -> InputError:
    return InputError(
        f"{path} would pass a spreadsheet's limit of {SHEET_ROWS:,} rows, {SHEET_COLUMNS:,} "
        f"columns or {CELL_CHARACTERS:,} characters a cell. Write a .parquet or .csv file instead."
    )
