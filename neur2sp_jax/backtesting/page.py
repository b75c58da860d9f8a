"""A backtest's record as text, and as an HTML page in which every value is escaped."""

from typing import Any

import numpy as np

from neur2sp_jax._base.text import printable
from neur2sp_jax.backtesting.policies import POLICIES
from neur2sp_jax.deciding.results.display import Listing
from neur2sp_jax.deciding.results.wording import Record, counted, noun, number
from neur2sp_jax.report import blocks, plots

_LINES = {"forecast": plots.TRUE, "no_features": plots.PREDICTED, "foresight": plots.MUTED}
_SHORT = {name: name.replace("_", " ") for name in POLICIES}


def as_text(data: Record) -> str:
    """The totals, and any notes."""
    table = _totals(data).text()
    notes = [f"note: {note}" for note in data["notes"]]
    return printable("\n".join([f"{data['problem']}: {_extent(data)}", table, *notes]))


def totals(data: Record) -> str:
    """The totals as an HTML table."""
    return _totals(data).html()


def as_html(data: Record) -> str:
    """The page."""
    tiles = "".join(_tile(data, policy) for policy in POLICIES)
    caption = "What the decisions had saved by each day, against each other way of deciding."
    figure = blocks.Gallery().figure(caption, _cumulative, data)
    rows = [
        [str(day["day"]), *(_number(day[policy]) for policy in POLICIES), day["note"] or ""]
        for day in data["days"]
    ]
    body = f'<nav class="tiles">{tiles}</nav>{blocks.warnings(data["notes"])}'
    body += blocks.side_by_side(
        blocks.card("Cumulative saving", figure if data["compared_days"] else ""),
        blocks.card("Totals", totals(data)),
    )
    body += blocks.card("Each day", Listing(["day", *_SHORT.values(), ""], rows).html())
    return blocks.document(data["problem"], f"neur2sp backtest · {_extent(data)}", body)


def _number(value: float | None) -> str:
    return "none" if value is None else number(value)


def _extent(data: Record) -> str:
    days, compared = counted(len(data["days"]), "day"), data["compared_days"]
    return days if compared == len(data["days"]) else f"{compared:,} of {days} compared"


def _interval(saving: Record) -> str:
    low, high = saving["lower"], saving["upper"]
    return "" if low is None else f"{number(low)} to {number(high)}"


def _totals(data: Record) -> Listing:
    rows = [["", f"realised {noun(data)}", "saving against it", "95% interval", "failed days"]]
    for policy, title in POLICIES.items():
        saving = data["savings"].get(policy)
        gain = [_number(saving["total"]), _interval(saving)] if saving else ["", ""]
        rows.append(
            [title, _number(data["totals"][policy]), *gain, str(data["failed_days"][policy])]
        )
    return Listing(rows[0], rows[1:], chosen=0)


def _tile(data: Record, policy: str) -> str:
    saving, total = data["savings"].get(policy), data["totals"][policy]
    line = f"realised {noun(data)}"
    if saving and saving["total"] is not None:
        verb = "saved" if saving["total"] >= 0 else "lost"
        line = f"The decisions {verb} {number(abs(saving['total']))} against this."
    return blocks.tile(POLICIES[policy], _number(total), line)


def _cumulative(axes: Any, data: Record) -> None:
    table = np.array([[day[policy] for policy in POLICIES] for day in data["days"]], float)
    savings = (table - table[:, :1]) * (-1 if data["sense"] == "maximize" else 1)
    savings[np.isnan(table).any(axis=1)] = 0.0
    for policy, daily in zip(POLICIES, savings.T, strict=True):
        if policy in _LINES:
            axes.plot(np.cumsum([0, *daily]), color=_LINES[policy], label=_SHORT[policy])
    axes.axhline(0, color="black", linewidth=0.8)
    axes.set(xlabel="days", ylabel="cumulative saving")
    axes.locator_params(axis="x", integer=True)
    plots.in_full(axes.yaxis)
    plots.legend_above(axes)
