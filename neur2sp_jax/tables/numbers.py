"""Numbers as people type them: decimal points or commas, with or without thousands separators."""

import math
import re
import unicodedata
from typing import TypeAlias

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


def spelled(text: str, decimal: str, percent: bool = False) -> float | None:
    """The finite number that `text` is under one convention, or `None`. `percent` allows `25%`."""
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
