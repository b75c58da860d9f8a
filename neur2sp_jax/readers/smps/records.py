"""The lines and sections of an MPS-style file, with their places for error messages."""

import contextlib
import gc
import logging
import math
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from neur2sp_jax._base.errors import InputError

Record: TypeAlias = tuple[int, list[str]]
"""A line's number and its fields."""

_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_FORTRAN = re.compile(r"[+-]?[0-9.]+[dD][+-]?[0-9]+")
_UNSUPPORTED = {
    "chance constraints": ("CHANCE", "ICC"),
    "quadratic or conic rows": ("QCMATRIX", "CSECTION"),
    "special ordered sets": ("SOS", "SETS"),
    "indicator or general constraints": ("INDICATORS", "GENCONS", "PWLOBJ"),
    "simple-recourse or penalty sections": ("SIMPLE", "ROBUST", "PLINQUAD"),
    "node lists or separate distributions": ("NODES", "DISTRIB"),
}
_REFUSED = {word: what for what, words in _UNSUPPORTED.items() for word in words}
_DECLARING = {"ROWS": 1, "LAZYCONS": 1, "USERCUTS": 1, "COLUMNS": 0}
"""The sections whose lines bring in a name, and the field that holds it."""

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Section:
    """A header line, as `name` and the `words` after it, and the records below it."""

    path: Path
    line: int
    name: str
    words: list[str]
    records: list[Record]

    def error(self, line: int, message: str) -> InputError:
        """An error that names this file and a line."""
        return InputError(f"{self.path}, line {line}: {message}")

    def warn(self, line: int, message: str) -> None:
        """Log a warning that names this file and a line."""
        _log.warning("%s, line %d: %s", self.path, line, message)

    def number(self, line: int, text: str, *, allow_infinite: bool = False) -> float:
        """The value of a numeric field."""
        value = parse_number(text)
        if value is None or (math.isinf(value) and not allow_infinite):
            raise self.error(line, f"expected a finite number, not {text[:40]!r}. Correct it.")
        return value


def parse_number(text: str) -> float | None:
    """The number that `text` spells, or `None`. NaN is not a number."""
    try:
        value = float(text)
    except ValueError:
        return parse_number(text.lower().replace("d", "e")) if _FORTRAN.fullmatch(text) else None
    return None if value != value or "_" in text else value


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """A large file's lines hold no cycles, but scanning them for some doubles the reading time."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()


def read_sections(
    path: Path, text: str, known: Collection[str], *, fixed: bool = False, names: Iterable[str] = ()
) -> list[Section]:
    """Split a file into sections.

    Args:
        fixed: Cut fields by column, for names that hold spaces.
        names: The core's names. One that starts with `$` does not open a comment.
    """
    sections: list[Section] = []
    records: list[Record] | None = None
    number, declared = 0, set(names)
    for number, line in enumerate(text.split("\n"), 1):
        fields = line.split()
        if not fields or line[0] == "*" or fields[0] == "*":
            continue
        if "$" in line:
            heading = line[0] not in " \t" and fields[0].upper() in known
            kept = _before_comment(fields, sections[-1].name if sections else "", declared, heading)
            line = line.rsplit(None, len(fields) - kept)[0] if kept else ""
            if not (fields := fields[:kept]):
                continue
        if line[0] in " \t" and records is not None and len(fields) > 1:
            records.append((number, _fixed_fields(line) if fixed else fields))
            continue
        if records is not None and sections[-1].name in ("COLUMNS", "RHS") and _is_data(fields):
            records.append((number, fields))  # Though it may start with a section's name.
            continue
        word = fields[0].upper().rstrip("\x1a")
        if word in ("ENDATA", "ENDDATA"):
            return sections
        if word in _REFUSED:
            raise InputError(
                f"{path}, line {number}: {_REFUSED[word]} ({word}) are not supported. Only "
                "two-stage problems with linear rows and an expected cost are; reformulate or "
                "remove the section."
            )
        if word in known and not (word == "RHS" and len(fields) > 2):
            records = []
            sections.append(Section(path, number, word, fields[1:], records))
        elif records is not None and (len(fields) > 1 or line[0] in " \t" or word[:3] in "MAX MIN"):
            records.append((number, fields))
        elif fields[0][0] != "*":
            raise InputError(
                f"{path}, line {number}: {fields[0][:40]!r} is not a section of this file. "
                f"Expected one of {', '.join(known)}; check that the files are not swapped."
            )
    raise InputError(f"{path}, line {number}: the file ends without ENDATA. Is it truncated?")


def _is_data(fields: list[str]) -> bool:
    return len(fields) > 2 and parse_number(fields[2]) is not None


def _before_comment(fields: list[str], section: str, declared: set[str], heading: bool) -> int:
    """How many fields precede a `$` comment. Names that start with `$` are added to `declared`."""
    if fields[0][0] == "$" and fields[0] not in declared:
        entry = _is_data(fields) or (section == "COLUMNS" and "MARKER" in "".join(fields[1:2]))
        if fields[0] == "$" or not (entry and section in ("COLUMNS", "RHS", "RANGES")):
            return 0
    if section in _DECLARING and not heading:
        declared.update(fields[_DECLARING[section] :][:1])
    # A record's second field is a name, such as a bound set's, unless the `$` stands alone.
    for index, field in enumerate(fields[1:], 1):
        if field[0] == "$" and field not in declared and (index > 1 or heading or field == "$"):
            return index
    return len(fields)


def _fixed_fields(line: str) -> list[str]:
    return [field for start, end in _FIXED_FIELDS if (field := line[start:end].strip())]


class Names:
    """Finds a name exactly, or else in another letter case where that is unambiguous."""

    def __init__(self, names: Iterable[str]) -> None:
        self._exact = {name: index for index, name in enumerate(names)}
        self._folded: dict[str, int | None] = {}
        for name, index in self._exact.items():
            self._folded[name.upper()] = None if name.upper() in self._folded else index

    def find(self, name: str) -> int | None:
        """The name's index, or `None`."""
        index = self._exact.get(name)
        return self._folded.get(name.upper()) if index is None else index
