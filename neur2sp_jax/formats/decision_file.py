"""A first-stage decision in a file: JSON as `solve` prints it, or a table of names and values."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from neur2sp_jax.arrays import Array, as_floats
from neur2sp_jax.errors import InputError
from neur2sp_jax.formats.grid import HEADER_ROWS, Grid, NameMatcher, Row, folded, read_grid
from neur2sp_jax.formats.numbers import Cell, is_number, parse_cells
from neur2sp_jax.formats.scenario_table import read_body
from neur2sp_jax.formats.text import read_text, suffix
from neur2sp_jax.storage import PathLike

_NAME = ("name", "names", "variable", "var", "column")
_VALUE = ("value", "values", "x", "decision")


def read_decision(path: PathLike, names: Sequence[str], decimal: str | None = None) -> Array:
    """The values of `names`, in that order."""
    file = Path(path)
    text = read_text(file)
    if suffix(file) == ".json" or text.lstrip().startswith("{"):
        return _from_json(file, text, names)
    matcher = NameMatcher(names)

    def known(row: Row) -> int:
        return sum(matcher.find(cell) is not None for cell in row[1])

    grid = read_grid(file, lambda rows: sum(known(row) for row in rows if len(row[1]) > 1))
    for index, row in enumerate(grid.rows[:HEADER_ROWS]):
        titles = [folded(cell) for cell in row[1]]
        name = next((titles.index(word) for word in _NAME if word in titles), None)
        value = next((titles.index(word) for word in _VALUE if word in titles), None)
        if name is not None and value is not None:
            return _from_pairs(
                grid, grid.rows[index + 1 :], (name, value, len(titles)), names, decimal
            )
        if known(row) > 1:
            across = read_body(grid, row, grid.rows[index + 1 :], names, decimal)
            if len(across) > 1:
                raise grid.error(grid.rows[index + 2][0], "this is a second decision. Keep one.")
            return across.values[0]
        if known(row) and len(titles) > 1 and any(map(is_number, row[1])):
            name = int(matcher.find(row[1][0]) is None)
            return _from_pairs(grid, grid.rows[index:], (name, 1 - name, 2), names, decimal)
    raise grid.error(grid.rows[0][0], "expected a table with the columns 'name' and 'value'.")


def _from_pairs(
    grid: Grid,
    body: list[Row],
    layout: tuple[int, int, int],
    names: Sequence[str],
    decimal: str | None,
) -> Array:
    name, value, width = layout
    labels, cells = [], []
    for number, row in body:
        if len(row) > width:
            raise grid.error(number, f"column {width + 1} has a value but no header. Delete it.")
        row = row + [""] * (width - len(row))
        labels.append((f"{grid.path}, row {number}, column name", row[name]))
        cells.append(Cell(row[value], number, "value"))
    order = _order(grid.path, labels, names)
    return np.array(parse_cells(cells, str(grid.path), grid.separator, decimal))[order]


def _from_json(path: Path, text: str, names: Sequence[str]) -> Array:
    try:
        content: Any = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}. Correct it.") from None
    wrapped = isinstance(content, dict) and isinstance(content.get("x"), list | dict)
    x, labels = (content["x"], content.get("names")) if wrapped else (content, None)
    if isinstance(x, dict) and (wrapped or any(NameMatcher(names).find(k) is not None for k in x)):
        x, labels = list(x.values()), list(x)
    if not isinstance(x, list):
        raise InputError(
            f'{path} holds no decision. Expected {{"x": [...]}}, as `solve` prints it.'
        )
    values = as_floats(x, f"x in {path}")
    if labels is None:
        return values
    if not isinstance(labels, list) or values.shape != (len(labels),):
        raise InputError(f"In {path}, x and names must be lists of one length.")
    return values[_order(path, [(str(path), str(label)) for label in labels], names)]


def _order(path: Path, labels: list[tuple[str, str]], names: Sequence[str]) -> list[int]:
    matcher = NameMatcher(names)
    found: dict[int, int] = {}
    for place, (where, label) in enumerate(labels):
        index = matcher.find(label)
        if index is None:
            raise InputError(
                f"{where}: {label!r} is not a first-stage variable. Check its spelling."
            )
        if found.setdefault(index, place) != place:
            raise InputError(f"{where}: {label!r} appears twice. Keep one.")
    for index, name in enumerate(names):
        if index not in found:
            raise InputError(f"{path} has no row for {name!r}. Give every first-stage variable.")
    return [found[index] for index in range(len(names))]
