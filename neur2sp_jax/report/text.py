"""Results as terminal text."""

import io
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from neur2sp_jax._base.messages import spelled
from neur2sp_jax._base.text import printable
from neur2sp_jax.deciding.results.groups import Pivot, VariableGroup, group_variables
from neur2sp_jax.deciding.results.wording import (
    Record,
    brief,
    counted,
    excess_in_words,
    number,
    percent,
    summary,
)
from neur2sp_jax.embedding.surrogate.quality import Quality
from neur2sp_jax.learning.sweep.leaderboard import Entry

_SHOWN = 12
_LISTED = 60
_GRID_SIDE = 32
_WIDTH = 100
_FIT_COUNTS = ("search_solves", "infeasible_solves", "failed_solves", "feasibility_cuts")
_BARS = "▁▂▃▄▅▆▇█"
LEADERBOARD_COLUMNS = (
    "name",
    "status",
    "MAE",
    "epochs",
    "optimizer",
    "batch",
    "rate",
    "dropout",
    "widths",
)


def facts(data: Mapping[str, Any]) -> str:
    """Any result, a line a key."""
    return _aligned((key.replace("_", " "), brief(value)) for key, value in data.items())


def solution(data: Record) -> str:
    """A solution, with its decision grouped by variable name."""
    lines = [_aligned(summary(data))]
    if data["x"] is not None:
        lines += ["decision", *map(_group, group_variables(data["names"], data["x"]))]
    return "\n".join(lines)


def _group(group: VariableGroup) -> str:
    """A headline, then a table or a list. Zeros are left out, or dots in a table."""
    used, grid = group.nonzero, group.grid()
    if grid and len(grid.columns) <= _GRID_SIDE and len(used) > _SHOWN:
        body, hidden = _grid(grid), counted(len(grid.rows) - _GRID_SIDE, "more row")
        complete = len(grid.rows) <= _GRID_SIDE
    else:
        shown, hidden = used[:_LISTED], f"{len(used) - _LISTED:,} more"
        complete = len(used) <= _LISTED
        if group.switches or len(used) > _SHOWN:
            items = (m.name if group.switches else f"{m.name}={number(m.value)}" for m in shown)
            body = "\n".join(_wrapped(printable("  ".join(items)), 4))
        else:
            body = _aligned((member.name, number(member.value)) for member in shown)
    if not complete:
        body += f"\n... and {hidden}; --output writes them all"
    heading = printable(f"  {group.name or 'variables'}: {group.headline}")
    return f"{heading}\n{textwrap.indent(body, '    ')}".rstrip()


def _grid(grid: Pivot) -> str:
    cells = [["", *map(printable, grid.columns)]]
    for label, row in list(grid.rows.items())[:_GRID_SIDE]:
        values = ("" if m is None else number(m.value) if m.value else "." for m in row)
        cells.append([printable(label), *values])
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    gap = "  " if sum(widths) + 2 * len(widths) <= _WIDTH else " "
    return "\n".join(gap.join(map(str.rjust, row, widths)) for row in cells)


def fit_summary(data: Mapping[str, Any]) -> list[tuple[str, str]]:
    """A fit's main facts as labelled lines."""
    error = number(data["validation_mae"])
    if data["label_cap"] is not None:
        error += f", on labels capped at {number(data['label_cap'])}"
    elif share := data["censored_share"]:
        error += f", with the costliest {share:.0%} of labels counted as floors"
    stopped = f" ({data['limited_solves']:,} stopped by the work limit)"
    return [
        *((key, str(data[key])) for key in ("problem", "recipe", "model", "member")),
        (
            "recourse solves",
            number(data["recourse_solves"]) + stopped * bool(data["limited_solves"]),
        ),
        *((key.replace("_", " "), number(data[key])) for key in _FIT_COUNTS if data.get(key)),
        ("validation MAE", error),
        *_quality(Quality.stored(data)),
        ("solver", number(data["solver"])),
        ("seconds", brief(data["seconds"])),
    ]


def _quality(quality: Quality | None) -> list[tuple[str, str]]:
    if quality is None:
        return [("expected excess", "not measured by this older fit")]
    excess, average = quality.expected_excess, quality.mean_value_excess
    lines = [("expected excess", excess_in_words(excess) if excess else "not measured")]
    if average is not None:
        lines.append(("mean-value plan", f"{percent(round(average, 4))} on the same sets"))
    return lines + ([("warning", spelled(quality.warning))] if quality.warning else [])


def fit(data: Mapping[str, Any]) -> str:
    """How a fit went, and where its surrogate is."""
    return _aligned([*fit_summary(data), ("surrogate", data["surrogate"])])


def member_cells(entry: Entry) -> list[str]:
    """One member under `LEADERBOARD_COLUMNS`."""
    config = entry.config
    return [
        *(entry.name, entry.status, number(float(entry.validation_mae)), number(entry.epochs)),
        *(config.optimizer, str(config.batch_size), f"{config.learning_rate:.2g}"),
        *(f"{config.dropout:.2f}", "/".join(map(str, config.widths))),
    ]


def leaderboard(entries: Sequence[Entry]) -> str:
    """The best members, each with its validation curve."""
    rows = [[*member_cells(entry), _sparkline(entry)] for entry in entries[:_SHOWN]]
    more = (
        f"... and {len(entries) - _SHOWN} more in leaderboard.csv\n"
        if len(entries) > _SHOWN
        else ""
    )
    return _table((*LEADERBOARD_COLUMNS, "curve"), rows) + more


def plan(data: Mapping[str, Any]) -> str:
    """A sweep's plan."""
    rungs = ", ".join(f"{rung['members']} to epoch {rung['epoch']}" for rung in data["rungs"])
    rows = [
        [
            str(len(g["members"])),
            g["optimizer"],
            str(g["batch_size"]),
            "/".join(map(str, g["widths"])),
            f"{g['memory_gb']:.3f}",
        ]
        for g in data["groups"]
    ]
    devices = f"{data['devices']} x {data['platform']}, {data['memory_gb']:.3g} GB each"
    heading = _aligned(
        [("devices", devices), ("rungs", rungs), ("first rung", f"{len(rows)} groups")]
    )
    return f"{heading}\n{_table(('members', 'optimizer', 'batch', 'widths', 'GB'), rows)}".rstrip()


def _sparkline(entry: Entry) -> str:
    points = [math.log(max(point[2], 1e-30)) for point in entry.curve]
    points = points[:: max(1, math.ceil(len(points) / _SHOWN))]
    low, span = min(points, default=0), max(points, default=0) - min(points, default=0)
    return "".join(_BARS[round((point - low) / (span or 1) * (len(_BARS) - 1))] for point in points)


def _table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    from rich.console import Console
    from rich.table import Table

    table = Table(*columns, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*row)
    stream = io.StringIO()
    Console(file=stream, width=160, color_system=None, markup=False).print(table)
    return "".join(f"{line.rstrip()}\n" for line in stream.getvalue().splitlines())


def _aligned(lines: Iterable[tuple[str, str]]) -> str:
    pairs = [(printable(label), printable(value)) for label, value in lines]
    width = max((len(label) for label, _ in pairs), default=0) + 2
    return "\n".join(
        label.ljust(width) + f"\n{' ' * width}".join(_wrapped(value, width))
        for label, value in pairs
    )


def _wrapped(text: str, indent: int) -> list[str]:
    width = max(60, _WIDTH - indent)
    return textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False)
