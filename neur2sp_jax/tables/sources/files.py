"""Opens a file of any kind as a table. Its first bytes tell the kind, whatever it is called."""

import contextlib
import csv
import io
import itertools
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import PathLike
from neur2sp_jax._base.text import decode, read_bytes
from neur2sp_jax.tables.names import NameMatcher
from neur2sp_jax.tables.sources.grid import HEADER_ROWS, Grid, Row, find_table, likeness, trimmed
from neur2sp_jax.tables.table import Table

MAX_ARRAY_VALUES = 500_000_000
"""The most values in a scenario set that is sampled or read from a `.npy` file: 4 GB."""

_SHEET = re.compile(r"(.+\.xls[xm]):([^:/\\]+)", re.IGNORECASE)
_SEPARATORS = (",", ";", "\t", "|", " ")
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp850", "mac_roman", "cp1253", "cp932", "gbk")


def is_path(given: Any) -> bool:
    """Whether `given` names a file."""
    return isinstance(given, str | os.PathLike)


def split_sheet(path: PathLike) -> tuple[Path, str | None]:
    """The file and the sheet in `book.xlsx:sheet`."""
    named = _SHEET.fullmatch(os.fspath(path))
    return (Path(named[1]), named[2]) if named else (Path(path), None)


def open_table(path: PathLike, matcher: NameMatcher) -> Table:
    """The table in a text file, a workbook, or a Parquet file or folder. Names help to find it."""
    # These readers load with the first file, so that a surrogate and arrays need neither.
    from neur2sp_jax.tables.sources.parquet import parquet_folder, parquet_table
    from neur2sp_jax.tables.sources.workbook import workbook_grid

    file, sheet = split_sheet(path)
    if file.is_dir():
        return parquet_folder(file)
    data = read_bytes(file)
    if data.startswith(b"PAR1") and b"\x00" in data:
        return parquet_table(data, file)
    if data.startswith(b"\xd0\xcf\x11\xe0") or data[30:72].startswith(b"mimetypeapplication/"):
        raise InputError(
            f"{file} is an .xls or .ods workbook, or has a password. Save it as .xlsx or .csv."
        )
    if data.startswith(b"PK\x03\x04"):
        return find_table(workbook_grid(data, file, sheet, matcher), matcher)
    return find_table(_text_grid(data, file, matcher), matcher)


def open_array(path: PathLike) -> Array:
    """The numbers in a `.npy` file, which is never unpickled."""
    try:
        values = np.lib.format.open_memmap(path, mode="r")
        if values.size > MAX_ARRAY_VALUES or values.dtype.kind not in "biuf":
            raise ValueError(f"it must hold at most {MAX_ARRAY_VALUES:,} real numbers")
    except Exception as error:  # numpy's header parser raises many types for a damaged file.
        raise InputError(
            f"{path} is not a usable array: {error}. Save an array of numbers with numpy.save."
        ) from None
    return values


def _text_grid(data: bytes, path: Path, matcher: NameMatcher) -> Grid:
    """Read with the separator and code page under which the first rows look most like a table."""
    pages = _CODE_PAGES[:1] if data.isascii() else _CODE_PAGES
    texts = dict.fromkeys(decode(data, path, page) for page in pages)

    def rating(choice: tuple[str, str]) -> float:
        head: list[Row] = []
        with contextlib.suppress(csv.Error):
            head.extend(itertools.islice(_rows(*choice), HEADER_ROWS))
        return likeness(head, matcher)

    text, separator = max(itertools.product(texts, _SEPARATORS), key=rating)
    rows: list[Row] = []
    try:
        rows.extend(_rows(text, separator))
    except csv.Error as error:
        after = rows[-1][0] + 1 if rows else 1
        raise InputError(f"{path}, row {after}: {error}. Check its quotation marks.") from None
    return Grid(str(path), rows, separator)


def _rows(text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    for cells in map(trimmed, reader):
        if cells:
            yield reader.line_num, cells
