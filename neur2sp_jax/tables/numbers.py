"""Numbers as people type them: decimal points or commas, with or without thousands separators."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from neur2sp_jax._base.errors import InputError

DECIMALS = ("point", "comma")

Entry: TypeAlias = str | float
"""What a cell holds: trimmed text, or a number where the source has types. Empty is `""`."""


def _pattern(mark: str, groups: str) -> re.Pattern[str]:
    integer = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?P<g>[{groups} '])[0-9]{{3}}(?:(?P=g)[0-9]{{3}})*)"
    return re.compile(rf"[+-]?(?:{integer}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?")


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}
_PLAIN = {"point": str.maketrans("", "", ", '"), "comma": str.maketrans(",", ".", ". '")}
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2019": "'", "\u00a0": " ", "\u202f": " "})
_LOOKALIKES |= {0xFEE0 + ord(mark): mark for mark in "0123456789.,+-%"}  # Their full-width forms.


class Cell(NamedTuple):
    """A table cell. `percent` allows a trailing percent sign."""

    text: str
    row: int
    column: str
    percent: bool = False


def spelled(text: str, decimal: str, percent: bool = False) -> float | None:
    """The finite number that `text` is under one convention, or `None`."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_LOOKALIKES)
    scale = 100 if percent and text.endswith("%") else 1
    text = text.removesuffix("%").rstrip() if scale == 100 else text
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    value = float(text.translate(_PLAIN[decimal])) / scale
    return value if math.isfinite(value) else None


def is_number(entry: Entry) -> bool:
    """Whether a cell is a number, or spells one under either convention."""
    if not isinstance(entry, str):
        return not math.isnan(entry)
    return bool(entry) and any(spelled(entry, decimal, True) is not None for decimal in DECIMALS)


def as_text(entry: Entry) -> str:
    """A cell as a title or a label. An integer has no decimals."""
    if isinstance(entry, str):
        return entry
    return "" if math.isnan(entry) else repr(float(entry)).removesuffix(".0")


def parse_cells(
    cells: Sequence[Cell], where: str, separator: str, decimal: str | None
) -> list[float]:
    """Read all cells under the one convention that fits them all, and never guess between two."""

    def error(cell: Cell, problem: str) -> InputError:
        return InputError(f"{where}, row {cell.row}, column {cell.column}: {problem}")

    if decimal is None and separator == "," and not any("," in cell.text for cell in cells):
        decimal = "point"
    readings = {
        name: [spelled(cell.text, name, cell.percent) for cell in cells]
        for name in ([decimal] if decimal else DECIMALS)
    }
    complete = [values for values in readings.values() if None not in values]
    if len(complete) == 2 and complete[0] != complete[1]:
        cell, point, comma = next(t for t in zip(cells, *complete, strict=True) if t[1] != t[2])
        raise error(
            cell,
            f"{cell.text!r} is ambiguous: it could be {point:g} or {comma:g}. "
            "Say which with `decimal='point'` or `decimal='comma'`.",
        )
    if complete:
        return complete[0]  # type: ignore[return-value]
    closest = min(readings, key=lambda name: readings[name].count(None))
    cell = cells[readings[closest].index(None)]
    if not cell.text:
        raise error(cell, "the cell is empty. Fill it in, or delete the row.")
    if cell.text.startswith("="):
        raise error(
            cell, "the formula has no saved result. Open the file in a spreadsheet and save it."
        )
    if is_number(cell.text) and "%" not in cell.text:
        raise error(
            cell, f"{cell.text!r} does not use the decimal {closest} as others do. Use one."
        )
    raise error(cell, f"{cell.text[:40]!r} is not a finite number. Replace it with one.")
