"""The core file: an MPS model, or one in LP format.

HiGHS's MPS reader cannot serve here. It drops the objective row's name and position, the names
of the RHS and bound sets, and which side of a range is the right-hand side, all of which the time
and stochastic files refer to. It also skips unknown names without an error.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.text import read_text
from neur2sp_jax.problem import Stage
from neur2sp_jax.problem.hessians import LINEAR_ROWS
from neur2sp_jax.readers.smps.lp_core import is_lp, read_lp
from neur2sp_jax.readers.smps.records import Section, parse_number, read_sections
from neur2sp_jax.readers.staging.linear_program import Program

_HEADINGS = ("NAME", "OBJSENSE", "OBJSENCE", "OBJNAME")
_ROWS = ("ROWS", "LAZYCONS", "USERCUTS")
_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
_SECTIONS = (*_HEADINGS, *_ROWS, "COLUMNS", "RHS", "RANGES", "BOUNDS", *_QUADRATIC)
_VALUED_BOUNDS = ("LO", "UP", "FX", "LI", "UI")
_PLAIN_BOUNDS = ("FR", "MI", "PL", "BV")


@dataclass(frozen=True, eq=False)
class Core:
    """The model, and what the other two files may refer to.

    Attributes:
        objective: The objective row's name.
        free_rows: For each `N` row, how many constraints come before it.
        rhs: Each constraint's right-hand side.
        senses: Each constraint's type: `L`, `G` or `E`.
        sets: The set names used in RHS, RANGES and BOUNDS.
        fixed: Whether names hold spaces, so that fields must be cut by column.
        ordered: Whether the file lists its columns. An LP file only mentions them as it goes.
    """

    program: Program
    objective: str
    free_rows: dict[str, int]
    rhs: Array
    senses: Array
    sets: dict[str, set[str]]
    fixed: bool = False
    ordered: bool = True

    def sections(self, path: Path, known: tuple[str, ...]) -> list[Section]:
        """The sections of a time or stochastic file that refers to this core."""
        full = self.program.full
        names = (*full.names, *full.row_names, *self.free_rows, *self.sets["RHS"])
        return read_sections(path, read_text(path), known, fixed=self.fixed, names=names)


def read_core(path: Path, name: str) -> Core:
    """Read an LP file, a free-format MPS file, or a fixed-format one whose names hold spaces."""
    text = read_text(path)
    if is_lp(text):
        program, objective = read_lp(path, text, name)
        return plain_core(program, objective, ordered=False)
    sections, maximize = read_sections(path, text, _SECTIONS), _commented_sense(text)
    spaced = any(len(f) > 2 for s in sections if s.name == "ROWS" for _, f in s.records)
    try:
        return _CoreReader(path, maximize).read(sections, name, fixed=False)
    except InputError as error:
        if not spaced:
            raise
        try:
            sections = read_sections(path, text, _SECTIONS, fixed=True)
            return _CoreReader(path, maximize).read(sections, name, fixed=True)
        except InputError:
            raise error from None


def plain_core(program: Program, objective: str, *, ordered: bool = True) -> Core:
    """The core of a model that did not come from an MPS file."""
    low, high = program.full.row_lower, program.full.row_upper
    rhs = np.where(np.isfinite(low) & ~np.isfinite(high), low, high)
    senses = np.where(low == high, "E", np.where(rhs == high, "L", "G"))
    sets: dict[str, set[str]] = {"RHS": set(), "RANGES": set()}
    return Core(program, objective, {objective: 0}, rhs, senses, sets, ordered=ordered)


def _commented_sense(text: str) -> bool:
    """PuLP says that a model maximises only in a comment, as `*SENSE:Maximize`."""
    stated = re.search(r"^\*\s*(?:OBJ)?SENSE[\s:=]*(MAX|MIN)", text[:100_000], re.I | re.M)
    return stated is not None and stated[1].upper() == "MAX"


class _CoreReader:
    def __init__(self, path: Path, maximize: bool) -> None:
        self.path = path
        self.maximize, self.objective = maximize, ""
        self.rows: dict[str, int] = {}
        self.senses: list[str] = []
        self.free_rows: dict[str, int] = {}
        self.columns: dict[str, int] = {}
        self.integer: set[int] = set()
        # The objective is row -1, here and in `vectors`.
        self.entries: dict[tuple[int, int], float] = {}
        self.hessian: dict[tuple[int, int], float] = {}
        self.vectors: dict[str, dict[int, float]] = {"RHS": {}, "RANGES": {}}
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.bounds: dict[tuple[str, int], float] = {}
        self.repeats: list[tuple[Section, int, str]] = []
        self.owners: dict[tuple[str, str], str] = {}
        self.sets: dict[str, set[str]] = {"RHS": set(), "RANGES": set(), "BOUNDS": set()}

    def read(self, sections: list[Section], name: str, *, fixed: bool) -> Core:
        readers = dict.fromkeys(_ROWS, self._rows) | dict.fromkeys(_QUADRATIC, self._quadratic)
        readers |= dict.fromkeys(("RHS", "RANGES"), self._vector)
        readers |= {"COLUMNS": self._columns, "BOUNDS": self._bounds}
        for section in sections:
            readers.get(section.name, self._heading)(section)
        if not self.columns or self.objective not in self.free_rows:
            raise InputError(f"{self.path} has no columns or no objective (N) row. Is it the core?")
        given = _dense(self.vectors["RHS"], len(self.rows) + 1, 0.0)
        rhs, senses = given[:-1], np.array(self.senses, str)
        try:
            full = self._stage(rhs, senses)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        for section, line, what in self.repeats[:1]:
            more = f" {len(self.repeats) - 1:,} more are repeated." if self.repeats[1:] else ""
            section.warn(line, f"{what} is given again; as in the solvers, the first stands.{more}")
        program = Program(full, self.maximize, 0.0 - float(given[-1]), name)
        return Core(program, self.objective, self.free_rows, rhs, senses, self.sets, fixed)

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
            if len(fields) != 2 or sense not in ("N", "L", "G", "E"):
                raise section.error(line, "expected a row type (N, L, G or E) and a name.")
            name = fields[1]
            if name in self.rows or name in self.free_rows:
                raise section.error(line, f"the row {name} is declared twice. Rename one.")
            # A lazy row binds like any other. A user cut may not hold in every scenario.
            if sense == "N" or section.name == "USERCUTS":
                self.free_rows[name] = len(self.rows)
                self.objective = self.objective or (name if sense == "N" else "")
            else:
                self.rows[name] = len(self.rows)
                self.senses.append(sense)

    def _columns(self, section: Section) -> None:
        marked = False
        for line, fields in section.records:
            marks = len(fields) > 2 and fields[1].strip("'\"").upper() == "MARKER"
            if marks and parse_number(fields[2]) is None:
                marker = fields[2].strip("'\"").upper()
                if marker not in ("INTORG", "INTEND"):
                    raise section.error(line, f"the marker {marker} is not INTORG or INTEND.")
                marked = marker == "INTORG"
                continue
            column = self.columns.setdefault(fields[0], len(self.columns))
            if marked:
                self.integer.add(column)
            for name, value in self._pairs(section, line, fields[1:]):
                counts = (row := self.rows.get(name, -1)) >= 0 or name == self.objective
                if counts and self.entries.setdefault((row, column), value) != value:
                    self.repeats.append((section, line, f"the entry of {fields[0]} in {name}"))

    def _vector(self, section: Section) -> None:
        for line, fields in section.records:
            named = len(fields) % 2
            for name, value in self._pairs(section, line, fields[named:]):
                self._note_set(section, line, fields[0] if named else "", name)
                counts = (row := self.rows.get(name, -1)) >= 0 or name == self.objective
                if counts and self.vectors[section.name].setdefault(row, value) != value:
                    self.repeats.append((section, line, f"the {section.name} value of {name}"))

    def _note_set(self, section: Section, line: int, name: str, subject: str) -> None:
        """Sets that cover different things are joined. Two that compete are alternatives."""
        self.sets[section.name].update([name] if name else [])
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
        open_ended = () if section.name == "COLUMNS" else self.rows
        return [(n, section.number(line, t, allow_infinite=n in open_ended)) for n, t in pairs]

    def _bounds(self, section: Section) -> None:
        for line, record in section.records:
            kind, *fields = record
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
            column = self.columns[fields[-1]]
            if self.bounds.setdefault((kind, column), value) == value:
                self._bound(kind, column, value)
            else:
                self.repeats.append((section, line, f"the {kind} bound of {fields[-1]}"))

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

    def _quadratic(self, section: Section) -> None:
        """QMATRIX lists the full Hessian. The others list one triangle, which is mirrored."""
        if section.words and section.words[0] != self.objective:
            raise section.error(
                section.line, f"the row {section.words[0]} is quadratic. {LINEAR_ROWS}"
            )
        given: dict[tuple[int, int], tuple[int, float]] = {}
        for line, (name, *fields) in section.records:
            if not fields or len(fields) % 2:
                raise section.error(line, "expected two column names and a value.")
            for other, text in zip(fields[::2], fields[1::2], strict=True):
                if unknown := [key for key in (name, other) if key not in self.columns]:
                    raise section.error(line, f"{unknown[0]!r} names no column of COLUMNS.")
                place = self.columns[name], self.columns[other]
                if place in self.hessian:
                    raise section.error(
                        line,
                        f"the entry of {name} and {other} is given again. QUADOBJ takes each pair "
                        "once, and QMATRIX once in each order.",
                    )
                self.hessian[place] = value = section.number(line, text)
                given[place] = line, value
                if section.name != "QMATRIX":
                    self.hessian[place[::-1]] = value
        for place, (line, value) in given.items():
            if not np.isclose(self.hessian.get(place[::-1], 0.0), value, 1e-9, 0):
                raise section.error(
                    line,
                    "QMATRIX lacks this entry's mirror image. For one triangle, write QUADOBJ.",
                )

    def _stage(self, rhs: Array, senses: Array) -> Stage:
        size, height = len(self.columns), len(senses) + 1
        ranges = _dense(self.vectors["RANGES"], height, np.nan)[:-1]
        width = np.where(np.isnan(ranges), np.where(senses == "E", 0, np.inf), abs(ranges))
        below = (senses == "L") | ((senses == "E") & (ranges < 0))
        other = np.where(below, -width, width)
        other[np.isfinite(width)] += rhs[np.isfinite(width)]
        # As in Gurobi and HiGHS, a marked integer that BOUNDS never mentions is binary.
        binary = dict.fromkeys(self.integer - set(self.lower) - set(self.upper), 1.0)
        rows, columns = np.array(list(self.entries), int).reshape(-1, 2).T
        places = rows % height, columns
        table = sp.csr_array((list(self.entries.values()), places), (height, size))
        pairs = tuple(np.array(list(self.hessian), int).reshape(-1, 2).T)
        return Stage(
            table[[-1]].toarray()[0],
            table[:-1],
            row_lower=np.where(below, other, rhs),
            row_upper=np.where(below, rhs, other),
            lower=_dense(self.lower, size, 0.0),
            upper=_dense(self.upper | binary, size, np.inf),
            integer=_dense(dict.fromkeys(self.integer, 1.0), size, 0.0),
            names=list(self.columns),
            row_names=list(self.rows),
            hessian=sp.csr_array((list(self.hessian.values()), pairs), (size, size)),
        )


def _dense(values: dict[int, float], size: int, default: float) -> Array:
    result = np.full(size, default)
    result[list(values)] = list(values.values())
    return result
