"""The time file: which columns are first-stage."""

from pathlib import Path

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.readers.smps.core import Core
from neur2sp_jax.readers.smps.records import Names, Section


def read_first_stage(path: Path, core: Core) -> Array:
    """The first-stage columns, from an implicit or an explicit time file.

    Rows are checked by name but sorted by what they hold, because published files start a period
    at the objective row, or start both periods at the same row.
    """
    known = ("TIME", "NAME", "PERIODS", "ROWS", "COLUMNS")
    sections = {section.name: section for section in core.sections(path, known)}
    periods = sections.get("PERIODS") or sections.get("TIME")
    if periods is None:
        raise InputError(f"{path} has no PERIODS section. Is it the time file?")
    count = len(periods.records)
    if count != 2:
        line = periods.records[2][0] if count > 2 else periods.line
        what = f"more than two stages ({count})" if count > 2 else "fewer than two stages"
        raise periods.error(
            line,
            f"the problem has {what}. Only two-stage problems are supported; "
            "give exactly two periods.",
        )
    full = core.program.full
    columns, rows = Names(full.names), Names((*full.row_names, *core.free_rows))
    if "COLUMNS" not in sections:
        return _implicit(periods, core, columns, rows)
    names = Names(fields[-1] for _, fields in periods.records)
    if "ROWS" in sections:
        _assigned(sections["ROWS"], rows, names)
    stage = _assigned(sections["COLUMNS"], columns, names)
    for column, name in enumerate(full.names):
        if column not in stage:
            raise periods.error(sections["COLUMNS"].line, f"give the column {name} a period.")
    return np.array([column for column in range(full.size) if stage[column] == 0], int)


def _implicit(periods: Section, core: Core, columns: Names, rows: Names) -> Array:
    starts = []
    for line, fields in periods.records:
        if len(fields) < 2:
            raise periods.error(line, "expected a column, a row and a period's name.")
        starts.append(_find(periods, line, columns, fields[0], "column of the core file"))
        row = _find(periods, line, rows, fields[1], "row of the core file")
    if starts[1] <= starts[0]:
        raise periods.error(line, "the second period must start at a later column than the first.")
    full = core.program.full
    # Rows from the second period's first are later ones. A period may start at the objective.
    early = set(full.matrix[: row if row < full.rows else 0].indices.tolist())
    for column in sorted(set(range(starts[0])) - early)[:1]:
        periods.warn(
            periods.records[0][0],
            f"the column {full.names[column]} comes before the first period's first column. It is "
            "taken as first-stage; if it is not, move it down in the core.",
        )
    if not core.ordered and max(early, default=0) >= starts[1]:
        raise periods.error(
            line,
            f"{full.names[max(early)]} is in a first-period row, but the LP file first mentions "
            f"it after {fields[0]}. Mention the first-stage variables first in its objective (with "
            "a cost of 0 if need be), or give each column's period in a COLUMNS section here.",
        )
    return np.arange(starts[1])


def _assigned(section: Section, names: Names, periods: Names) -> dict[int, int]:
    stage = {}
    for line, fields in section.records:
        if len(fields) != 2:
            raise section.error(line, "expected a name and its period.")
        index = _find(section, line, names, fields[0], "name in the core file")
        stage[index] = _find(section, line, periods, fields[1], "period")
    return stage


def _find(section: Section, line: int, names: Names, name: str, what: str) -> int:
    index = names.find(name)
    if index is None:
        raise section.error(line, f"{name} is not a {what}. Check its spelling.")
    return index
