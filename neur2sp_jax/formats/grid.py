"""Finds the separator, the encoding and the header of a table as a spreadsheet saved it."""

import contextlib
import csv
import io
import itertools
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from neur2sp_jax.errors import InputError
from neur2sp_jax.formats.output import FORMULA_STARTS
from neur2sp_jax.formats.text import decode, read_bytes

Row: TypeAlias = tuple[int, list[str]]
"""A row's line number and its trimmed cells."""

HEADER_ROWS = 60
"""The header must be among this many first rows."""

_SEPARATORS = (",", ";", "\t", "|", " ")
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp850", "mac_roman", "cp1253", "cp932", "gbk")


@dataclass(frozen=True, eq=False)
class Grid:
    """The rows of a table that are not blank."""

    path: Path
    separator: str
    rows: list[Row]

    def error(self, row: int, message: str) -> InputError:
        """An error that names the file and a row."""
        return InputError(f"{self.path}, row {row}: {message}")


def folded(name: str) -> str:
    """A name without its letter case and spacing. An underscore counts as a space."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


class NameMatcher:
    """Matches cells to names: exactly, or else in any letter case where that is unambiguous."""

    def __init__(self, names: Sequence[str]) -> None:
        self._exact = {name: index for index, name in enumerate(names)}
        self._loose: dict[str, int | None] = {}
        for index, key in enumerate(map(folded, names)):
            self._loose[key] = None if key in self._loose else index

    def find(self, cell: str) -> int | None:
        """The position of the name that `cell` spells, or `None`."""
        escaped = cell.startswith("'") and cell[1:].lstrip(" ").startswith(FORMULA_STARTS)
        for text in (cell[1:], cell) if escaped else (cell, cell.lstrip("# ")):
            index = self._exact.get(text, self._loose.get(folded(text)))
            if index is not None:
                return index
        return None


def read_grid(path: Path, score: Callable[[list[Row]], float]) -> Grid:
    """Read with the separator and code page under which `score` likes the first rows best."""
    data = read_bytes(path)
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
    if not rows:
        raise InputError(f"{path} is empty. `neur2sp inspect --template=FILE` writes a table.")
    return Grid(path, separator, rows)


def _rows(text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    for cells in reader:
        trimmed = [cell.strip().strip("\u200b") for cell in cells]
        while trimmed and not trimmed[-1]:
            trimmed.pop()
        if trimmed:
            yield reader.line_num, trimmed
