"""Rows of cells, and the separator and encoding under which a text file gives them."""

import contextlib
import csv
import io
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.text import decode
from neur2sp_jax.tables.numbers import Entry

Row: TypeAlias = tuple[int, list[Entry]]
"""A row's number and its cells, without the empty ones at its end."""

Score: TypeAlias = Callable[[list[Row]], float]
"""How much a grid's first rows look like the table that is wanted."""

HEADER_ROWS = 60
"""The header must be among this many first rows."""

_SEPARATORS = (",", ";", "\t", "|", " ")
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp850", "mac_roman", "cp1253", "cp932", "gbk")


@dataclass(frozen=True, eq=False)
class Grid:
    """The rows of a text file or a sheet that are not blank."""

    source: str
    rows: list[Row]
    separator: str = ""

    def error(self, row: int, message: str) -> InputError:
        """An error that names the file and a row."""
        return InputError(f"{self.source}, row {row}: {message}")


def text_grid(data: bytes, path: Path, score: Score) -> Grid:
    """Read with the separator and code page under which `score` likes the first rows best."""
    pages = _CODE_PAGES[:1] if data.isascii() else _CODE_PAGES
    texts = dict.fromkeys(decode(data, path, page) for page in pages)

    def rating(choice: tuple[str, str]) -> float:
        head: list[Row] = []
        with contextlib.suppress(csv.Error):
            head.extend(itertools.islice(_rows(*choice), HEADER_ROWS))
        return score(head)

    text, separator = max(itertools.product(texts, _SEPARATORS), key=rating)
    rows: list[Row] = []
    try:
        rows.extend(_rows(text, separator))
    except csv.Error as error:
        after = rows[-1][0] + 1 if rows else 1
        raise InputError(f"{path}, row {after}: {error}. Check its quotation marks.") from None
    return Grid(str(path), rows, separator)


def trimmed(cells: Iterable[Entry]) -> list[Entry]:
    """Cells without the space around their text, and without the empty ones at the end."""
    kept = [cell.strip().strip("\u200b") if isinstance(cell, str) else cell for cell in cells]
    while kept and kept[-1] == "":
        kept.pop()
    return kept


def _rows(text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    for cells in map(trimmed, reader):
        if cells:
            yield reader.line_num, cells
