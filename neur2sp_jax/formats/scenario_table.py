"""Scenario tables: one scenario a row, one random value a column."""

import difflib
import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from neur2sp_jax.errors import InputError
from neur2sp_jax.formats.grid import HEADER_ROWS, Grid, NameMatcher, Row, folded, read_grid
from neur2sp_jax.formats.numbers import Cell, is_number, parse_cells
from neur2sp_jax.formats.output import write_csv
from neur2sp_jax.problem import ScenarioSet
from neur2sp_jax.problem.scenarios import normalised
from neur2sp_jax.storage import PathLike

_PROBABILITY = ("probability", "probabilities", "prob", "p", "weight")
_LABELS: tuple[str, ...] = ("id", "scenario", "scenario id", "index", "no", "#")
_LABELS += ("name", "label", "date", "day", "week", "year", "time", "note", "notes", "comment")
_LABELS += ("unnamed: 0",)
_SUMMARIES = ("total", "totals", "grand total", "sum", "subtotal")

_log = logging.getLogger(__name__)


def read_scenario_table(
    path: PathLike, names: Sequence[str], decimal: str | None = None
) -> ScenarioSet:
    """Read the columns called `names`, in any order and case, and a probability column if any."""
    matcher = NameMatcher(names)

    def matches(row: Row) -> int:
        return len({matcher.find(cell) for cell in row[1]} - {None})

    def score(rows: list[Row]) -> float:
        bare = rows and all(
            len(cells) == len(names) and all(map(is_number, cells)) for _, cells in rows
        )
        most = max(map(matches, rows), default=0)
        return most + (0.5 if bare else 0)

    grid = read_grid(Path(path), score)
    first = grid.rows[0]
    if len(first[1]) == len(names) > matches(first) and all(map(is_number, first[1])):
        _log.warning("%s has no header; its columns are read in the problem's order.", path)
        return read_body(grid, (0, list(names)), grid.rows, names, decimal)
    # A title can hold a name too, so among equals the header is the row nearest the numbers.
    top = grid.rows[:HEADER_ROWS]
    start = max(
        range(len(top)), key=lambda index: (matches(top[index]), index * bool(matches(top[index])))
    )
    if matches(top[start]) == len(names):
        earlier = [
            i for i in range(start) if matches(top[i]) == len(names) and _has_numbers(top[i + 1])
        ]
        start = min(
            earlier, default=start
        )  # A header that repeats must not hide the rows above it.
    return read_body(grid, grid.rows[start], grid.rows[start + 1 :], names, decimal)


def _has_numbers(row: Row) -> bool:
    return any(map(is_number, row[1]))


def read_body(
    grid: Grid, header: Row, body: list[Row], names: Sequence[str], decimal: str | None
) -> ScenarioSet:
    """The scenarios in `body`, whose columns `header` names."""
    body = [row for row in body if not _is_comment(row)]
    places, probability = _columns(grid, header, body, names)
    if not body:
        raise grid.error(header[0], "there is no row below this header. Add the scenarios.")
    titles, cells = header[1], []
    wanted = places if probability is None else [*places, probability]
    for number, row in body:
        if len(row) > len(titles):
            raise grid.error(
                number,
                f"column {len(titles) + 1} has a value but no header. Delete it; if it is the rest "
                "of a number with a decimal comma, separate the columns with semicolons.",
            )
        if folded(row[0]).rstrip(":") in _SUMMARIES:
            raise grid.error(number, f"{row[0]!r} is a summary, not a scenario. Delete the row.")
        row = row + [""] * (len(titles) - len(row))
        cells += [Cell(row[place], number, titles[place], place == probability) for place in wanted]
    values = np.reshape(
        parse_cells(cells, str(grid.path), grid.separator, decimal), (len(body), -1)
    )
    if probability is None:
        return ScenarioSet(values)
    if (values[:, -1] < 0).any():
        number = body[int(values[:, -1].argmin())][0]
        raise grid.error(number, f"column {titles[probability]} is negative. Correct it.")
    where = f"{grid.path}, column {titles[probability]}: the probabilities"
    return ScenarioSet(values[:, :-1], normalised(values[:, -1], where))


def _is_comment(row: Row) -> bool:
    first, *rest = row[1]
    return (first == "#" or first.startswith("# ")) and not any(map(is_number, rest))


def _columns(
    grid: Grid, header: Row, body: list[Row], names: Sequence[str]
) -> tuple[list[int], int | None]:
    number, titles = header
    matcher = NameMatcher(names)
    found: dict[int, int] = {}
    others = []
    for place, title in enumerate(titles):
        index = matcher.find(title)
        index = -1 if index is None and folded(title) in _PROBABILITY else index
        if index is None:
            others.append(place)
        elif found.setdefault(index, place) != place:
            raise grid.error(number, f"column {place + 1}, {title!r}, repeats another. Keep one.")
    missing = [name for index, name in enumerate(names) if index not in found]
    if missing:
        near = difflib.get_close_matches(missing[0], [titles[place] for place in others], 1)
        raise grid.error(
            number,
            f"the header lacks the column {missing[0]!r}"
            + (f" and {len(missing) - 1} more" if len(missing) > 1 else "")
            + (f" (is it {near[0]!r}?)" if near else "")
            + ". `neur2sp inspect --template=FILE` writes a table with the right columns.",
        )
    for place in others:
        label = folded(titles[place]) in _LABELS or (place == 0 and not titles[0])
        if not label and any(place < len(row) and is_number(row[place]) for _, row in body):
            raise grid.error(
                number,
                f"column {place + 1}, {titles[place]!r}, holds numbers but is not a random value "
                "of this problem. Delete it, or call it 'id' or 'probability'.",
            )
    return [found[index] for index in range(len(names))], found.get(-1)


def write_scenario_table(path: PathLike, names: Sequence[str], scenarios: ScenarioSet) -> None:
    """Write a table that `read_scenario_table` reads back."""
    taken = set(map(folded, names))
    title = next((word for word in _PROBABILITY if word not in taken), None)
    if title is None:
        raise InputError("Every title for a probability column is a random value's name.")
    rows = np.column_stack([scenarios.probabilities, scenarios.values])
    write_csv(path, [title, *names], rows.tolist())
