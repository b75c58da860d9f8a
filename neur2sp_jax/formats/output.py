"""Writes CSV tables that a spreadsheet opens as data."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any

from neur2sp_jax.storage import PathLike, plain, write_text

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n", "'")


def as_text_cell(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run. Our readers take it off."""
    risky = text.startswith(FORMULA_STARTS) or text.lstrip().startswith(FORMULA_STARTS)
    return f"'{text}" if risky else text


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table atomically. Text is quoted, so no other separator can split it."""
    stream = io.StringIO()
    for row in (header, *rows):
        cells = [as_text_cell(cell) if isinstance(cell, str) else cell for cell in plain(row)]
        splittable = any(isinstance(c, str) and set(c) & set(";\t\r") for c in cells)
        quoting: Any = csv.QUOTE_NONNUMERIC if splittable else csv.QUOTE_MINIMAL
        csv.writer(stream, lineterminator="\n", quoting=quoting).writerow(cells)
    text = stream.getvalue()
    write_text(path, text if text.isascii() else f"\ufeff{text}")  # Excel needs the mark for UTF-8.
