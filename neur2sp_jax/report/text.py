"""Results as terminal text."""

import io
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from neur2sp_jax.learning.leaderboard import Entry

_SHOWN = 12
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


def printable(text: str) -> str:
    """Spell out control characters, so that a name from a file cannot drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def number(value: Any) -> str:
    """A value for reading: at most eight significant digits."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    return (
        f"{value + 0.0:.8g}" if isinstance(value, float) else "-" if value is None else str(value)
    )


def facts(data: Mapping[str, Any]) -> str:
    """Any result, a line a key."""
    return _aligned((key.replace("_", " "), _brief(value)) for key, value in data.items())


def summary(data: Mapping[str, Any]) -> list[tuple[str, str]]:
    """A solution's main facts as labelled lines. A prediction is always labelled as one."""
    word, side = ("value", "upper") if data["sense"] == "maximize" else ("cost", "lower")
    true = "not computed; add --verify=1" if data["x"] else "no decision was found"
    lines = [("status", data["status"]), ("scenarios", data["scenarios"])]
    lines.append((f"true {word}", true if data["objective"] is None else number(data["objective"])))
    if data["limited_solves"]:
        stopped = f"a limit stopped {data['limited_solves']} recourse solves; raise --work_limit"
        lines.append(("unproven", f"may be up to {number(data['unproven'])} better: {stopped}"))
    if data["slack_used"] is not None:
        used = f"used with probability {data['slack_probability']:.3g}; its penalty is included"
        lines.append(("slack", used if data["slack_used"] else "not used"))
    if data["predicted_objective"] is not None:
        lines.append((f"predicted {word}", f"{number(data['predicted_objective'])} (an estimate)"))
    if data["lower_bound"] is not None:
        gap = "" if data["gap"] is None else f" (gap {data['gap']:.3%})"
        lines.append((f"proved {side} bound", number(data["lower_bound"]) + gap))
    if spread := data["spread"]:
        middle = f"5% to 95%: {spread['p05']:.6g} to {spread['p95']:.6g}"
        lines.append(("spread", f"deviation {spread['standard_deviation']:.4g}; {middle}"))
    if fresh := data["confidence_interval"]:
        span = (
            f"{fresh['low']:.6g} to {fresh['high']:.6g}, on {fresh['scenarios']:,} fresh scenarios"
        )
        lines.append((f"{fresh['level']:.0%} interval", span))
    lines += [(key.upper(), number(data[key])) for key in ("vss", "evpi") if data[key] is not None]
    return [*lines, ("solver", number(data["solver"])), ("seconds", _brief(data["seconds"]))]


def solution(data: Mapping[str, Any]) -> str:
    """A solution, with its nonzero variables."""
    lines = [
        ("problem", data["problem"]),
        *summary(data),
        *(("note", note) for note in data["notes"]),
    ]
    if data["x"] is None:
        return _aligned(lines)
    chosen = [(f"  {n}", number(v)) for n, v in zip(data["names"], data["x"], strict=True) if v]
    zeros = len(data["x"]) - len(chosen)
    title = (
        f"decision ({zeros} other variable{'s are' if zeros > 1 else ' is'} zero)"
        if zeros
        else "decision"
    )
    return f"{_aligned(lines)}\n{title}\n{_aligned(chosen)}".rstrip()


def fit_summary(data: Mapping[str, Any]) -> list[tuple[str, str]]:
    """A fit's main facts as labelled lines."""
    error = f"{data['validation_mae']:.5g}"
    if data["label_cap"] is not None:
        error += f", on labels capped at {data['label_cap']:g}"
    elif share := data["censored_share"]:
        error += f", with the costliest {share:.0%} of labels counted as floors"
    stopped = f" ({data['limited_solves']:,} stopped by the work limit)"
    return [
        *((key, str(data[key])) for key in ("problem", "recipe", "model", "member")),
        (
            "recourse solves",
            number(data["recourse_solves"]) + stopped * bool(data["limited_solves"]),
        ),
        ("validation MAE", error),
        ("solver", number(data["solver"])),
        ("seconds", _brief(data["seconds"])),
    ]


def fit(data: Mapping[str, Any]) -> str:
    """How a fit went, and where its surrogate is."""
    return _aligned([*fit_summary(data), ("surrogate", data["surrogate"])])


def member_cells(entry: Entry) -> list[str]:
    """One member under `LEADERBOARD_COLUMNS`."""
    config = entry.config
    return [
        *(entry.name, entry.status, f"{entry.validation_mae:.5g}", str(entry.epochs)),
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


def _brief(value: Any) -> str:
    if isinstance(value, Mapping):
        shown = {k: f"{v:.3g}" if isinstance(v, float) else number(v) for k, v in value.items()}
        return ", ".join(f"{k.replace('_', ' ')} {v}" for k, v in shown.items())
    if isinstance(value, list | tuple):
        more = f", ... ({len(value):,} in all)" if len(value) > _SHOWN else ""
        return ", ".join(map(number, value[:_SHOWN])) + more
    return number(value)


def _aligned(lines: Iterable[tuple[str, str]]) -> str:
    pairs = [(printable(label), printable(value)) for label, value in lines]
    width = max((len(label) for label, _ in pairs), default=0) + 2
    wrapper = textwrap.TextWrapper(
        max(60, 100 - width), break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(
        label.ljust(width) + f"\n{' ' * width}".join(wrapper.wrap(value)) for label, value in pairs
    )
