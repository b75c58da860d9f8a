"""The core file: an MPS model.

HiGHS's MPS reader cannot serve here. It drops the objective row's name and position, the names
of the RHS and bound sets, and which side of a range is the right-hand side, all of which the time
and stochastic files refer to. It also skips unknown names without an error.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from neur2sp_jax.arrays import Array
from neur2sp_jax.errors import InputError
from neur2sp_jax.formats.linear_program import Program
from neur2sp_jax.formats.smps.records import Section, parse_number, read_sections
from neur2sp_jax.problem import Stage

_SECTIONS = (
    "NAME",
    "OBJSENSE",
    "OBJSENCE",
    "OBJNAME",
    "ROWS",
    "COLUMNS",
    "RHS",
    "RANGES",
    "BOUNDS",
)
_VALUED_BOUNDS = ("LO", "UP", "FX", "LI", "UI")
_PLAIN_BOUNDS = ("FR", "MI", "PL", "BV")


@dataclass(frozen=True, eq=False)
class Core:
    """The model, and what the other two files may refer to.

    Attributes:
        objective: The objective row's name.
        free_rows: For each `N` row, how many constraints come before it.
        rhs: Each constraint's right-hand side.
        sets: The upper-case set names used in RHS, RANGES and BOUNDS.
        fixed: Whether names hold spaces, so that fields must be cut by column.
    """

    program: Program
    objective: str
    free_rows: dict[str, int]
    rhs: Array
    sets: dict[str, set[str]]
    fixed: bool = False


def read_core(path: Path, name: str) -> Core:
    """Read a free-format MPS file, or a fixed-format one whose names hold spaces."""
    sections = read_sections(path, _SECTIONS)
    spaced = any(
        len(f) > 2 and f[2][0] != "$" for s in sections if s.name == "ROWS" for _, f in s.records
    )
    try:
        return _Reader(path).read(sections, name, fixed=False)
    except InputError as error:
        if not spaced:
            raise
        try:
            return _Reader(path).read(read_sections(path, _SECTIONS, fixed=True), name, fixed=True)
        except InputError:
            raise error from None


class _Reader:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.maximize, self.constant, self.objective = False, 0.0, ""
        self.rows: dict[str, int] = {}
        self.senses: list[str] = []
        self.free_rows: dict[str, int] = {}
        self.columns: dict[str, int] = {}
        self.integer: set[int] = set()
        self.cost: dict[int, float] = {}
        self.entries: dict[tuple[int, int], float] = {}
        self.vectors: dict[str, dict[int, float]] = {"RHS": {}, "RANGES": {}}
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.owners: dict[tuple[str, str], str] = {}
        self.sets: dict[str, set[str]] = {"RHS": set(), "RANGES": set(), "BOUNDS": set()}

    def read(self, sections: list[Section], name: str, *, fixed: bool) -> Core:
        readers = {"ROWS": self._rows, "COLUMNS": self._columns, "BOUNDS": self._bounds}
        readers |= {"RHS": self._vector, "RANGES": self._vector}
        for section in sections:
            readers.get(section.name, self._heading)(section)
        if not self.columns or self.objective not in self.free_rows:
            raise InputError(f"{self.path} has no columns or no objective (N) row. Is it the core?")
        rhs = _dense(self.vectors["RHS"], len(self.rows), 0.0)
        try:
            program = Program(self._stage(rhs), self.maximize, self.constant, name)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        return Core(program, self.objective, self.free_rows, rhs, self.sets, fixed)

    def _heading(self, section: Section) -> None:
        words = section.words + [field for _, fields in section.records for field in fields]
        if section.name == "OBJNAME" and words:
            self.objective = words[0]
        elif section.name != "NAME":
            if len(words) != 1 or not re.fullmatch("(MAX|MIN)(IMI[SZ]E)?", words[0].upper()):
                raise section.error(section.line, f"{section.name} must be MAX or MIN.")
            self.maximize = words[0].upper().startswith("MAX")
        elif section.records:
            raise section.error(section.records[0][0], "expected a section such as ROWS here.")

    def _rows(self, section: Section) -> None:
        for line, fields in section.records:
            sense = fields[0].upper()
            if len(_uncommented(fields)) != 2 or sense not in ("N", "L", "G", "E"):
                raise section.error(line, "expected a row type (N, L, G or E) and a name.")
            name = fields[1]
            if name in self.rows or name in self.free_rows:
                raise section.error(line, f"the row {name} is declared twice. Rename one.")
            if sense == "N":
                self.free_rows[name] = len(self.rows)
                self.objective = self.objective or name
            else:
                self.rows[name] = len(self.rows)
                self.senses.append(sense)

    def _columns(self, section: Section) -> None:
        marked = False
        for line, fields in section.records:
            if len(fields) > 2 and fields[1].strip("'\"").upper() == "MARKER":
                marker = fields[2].strip("'\"").upper()
                if marker not in ("INTORG", "INTEND"):
                    raise section.error(line, f"the marker {marker} is not INTORG or INTEND.")
                marked = marker == "INTORG"
                continue
            column = self.columns.setdefault(fields[0], len(self.columns))
            if marked:
                self.integer.add(column)
            for name, value in self._pairs(section, line, _uncommented(fields)[1:]):
                if name in self.rows:
                    self.entries[self.rows[name], column] = value
                elif name == self.objective:
                    self.cost[column] = value

    def _vector(self, section: Section) -> None:
        for line, record in section.records:
            fields = _uncommented(record)
            named = len(fields) % 2
            for name, value in self._pairs(section, line, fields[named:]):
                self._note_set(section, line, fields[0] if named else "", name)
                if name in self.rows:
                    self.vectors[section.name][self.rows[name]] = value
                elif name == self.objective and section.name == "RHS":
                    self.constant = -value

    def _note_set(self, section: Section, line: int, name: str, subject: str) -> None:
        """Sets that cover different things are joined. Two that compete are alternatives."""
        self.sets[section.name].update([name.upper()] if name else [])
        if self.owners.setdefault((section.name, subject), name.upper()) != name.upper():
            raise section.error(
                line, f"a second {section.name} set gives {subject} again. Keep the set you mean."
            )

    def _pairs(self, section: Section, line: int, fields: list[str]) -> list[tuple[str, float]]:
        if len(fields) % 2 or not fields:
            raise section.error(line, "expected one or two pairs of a row name and a value.")
        for name in fields[::2]:
            if name not in self.rows and name not in self.free_rows:
                raise section.error(line, f"the row {name} is not in ROWS. Check its spelling.")
        pairs = zip(fields[::2], fields[1::2], strict=True)
        return [(name, section.number(line, text)) for name, text in pairs]

    def _bounds(self, section: Section) -> None:
        for line, record in section.records:
            kind, *fields = _uncommented(record)
            kind = kind.upper()
            if kind not in _VALUED_BOUNDS + _PLAIN_BOUNDS or not fields:
                what = "semi-continuous bounds are not supported; " if kind in ("SC", "SI") else ""
                kinds = ", ".join(_VALUED_BOUNDS + _PLAIN_BOUNDS)
                raise section.error(line, f"{what}expected one of {kinds} and a column.")
            value = 0.0
            spare = fields[-1] not in self.columns and parse_number(fields[-1]) is not None
            if kind in _VALUED_BOUNDS or len(fields) == 3 or spare:
                value = section.number(line, fields.pop(), allow_infinite=True)
            if not 1 <= len(fields) <= 2 or fields[-1] not in self.columns:
                raise section.error(line, f"{' '.join(fields)!r} names no column of COLUMNS.")
            self._note_set(
                section, line, fields[0] if len(fields) == 2 else "", f"{kind} {fields[-1]}"
            )
            self._bound(kind, self.columns[fields[-1]], value)

    def _bound(self, kind: str, column: int, value: float) -> None:
        lower = {"LO": value, "LI": value, "FX": value, "FR": -np.inf, "MI": -np.inf, "BV": 0.0}
        upper = {"UP": value, "UI": value, "FX": value, "FR": np.inf, "PL": np.inf, "BV": 1.0}
        if kind in ("UP", "UI") and value < 0:  # By convention this frees an unset lower bound.
            self.lower.setdefault(column, -np.inf)
        if kind in lower:
            self.lower[column] = lower[kind]
        if kind in upper:
            self.upper[column] = upper[kind]
        if kind in ("LI", "UI", "BV"):
            self.integer.add(column)

    def _stage(self, rhs: Array) -> Stage:
        size, senses = len(self.columns), np.array(self.senses, str)
        ranges = _dense(self.vectors["RANGES"], len(senses), np.nan)
        width = np.where(np.isnan(ranges), np.where(senses == "E", 0, np.inf), abs(ranges))
        below = (senses == "L") | ((senses == "E") & (ranges < 0))
        # As in Gurobi and HiGHS, a marked integer that BOUNDS never mentions is binary.
        binary = dict.fromkeys(self.integer - set(self.lower) - set(self.upper), 1.0)
        places = np.array(list(self.entries), int).reshape(-1, 2)
        return Stage(
            _dense(self.cost, size, 0.0),
            sp.csr_array((list(self.entries.values()), tuple(places.T)), (len(senses), size)),
            row_lower=np.where(below, rhs - width, rhs),
            row_upper=np.where(below, rhs, rhs + width),
            lower=_dense(self.lower, size, 0.0),
            upper=_dense(self.upper | binary, size, np.inf),
            integer=_dense(dict.fromkeys(self.integer, 1.0), size, 0.0),
            names=list(self.columns),
            row_names=list(self.rows),
        )


def _uncommented(fields: list[str]) -> list[str]:
    """A `$` opens a comment where a line's third or later field would start."""
    for index in range(2, len(fields)):
        if fields[index][0] == "$" and (fields[index] == "$" or index == len(fields) - 1):
            return fields[:index]
    return fields


def _dense(values: dict[int, float], size: int, default: float) -> Array:
    result = np.full(size, default)
    result[list(values)] = list(values.values())
    return result
