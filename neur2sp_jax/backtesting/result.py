"""What a backtest found: its totals, as data, as text and as an HTML page."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from neur2sp_jax._base.storage import PathLike, plain, write_text
from neur2sp_jax._base.text import printable
from neur2sp_jax.backtesting.policies import POLICIES
from neur2sp_jax.deciding.results.display import Listing
from neur2sp_jax.deciding.results.plans import import_pandas
from neur2sp_jax.deciding.results.wording import counted, noun, number
from neur2sp_jax.recourse.statistics import dependent_total
from neur2sp_jax.report import blocks, plots

_LINES = {"forecast": plots.TRUE, "no_features": plots.PREDICTED, "foresight": plots.MUTED}
_LINES |= {"myopic": "firebrick"}
_MOST_STATES = 8
_STATE_PLOTS = {
    "state": ("The state", "What the decisions left at the end of each day."),
    "state_values": (
        "Its value",
        "The predicted change in later periods' objective for a unit more.",
    ),
}
_SHORT = {name: name.replace("_", " ") for name in POLICIES}


@dataclass(frozen=True, eq=False, kw_only=True)
class Backtest:
    """The realised objectives, in the user's sign, of several policies.

    They are `decision` (that of `solve`), `forecast`, `no_features` and `foresight`, and with a
    state also `myopic`.

    Attributes:
        days: For each `day`, every policy's objective, or `None` with the reason in `note`.
            With a state, also what `decision` left, as `state[NAME]` and `state_values[NAME]`.
        compared_days: The days on which all have an objective. Totals and savings are over these.
        totals: Each policy's sum.
        savings: How much better `decision` did than each other policy: the `total`, and `lower`
            and `upper` of a 95% interval for it.
        failed_days: For each policy, the days without a decision or without a recourse.
    """

    problem: str
    sense: str
    days: tuple[Mapping[str, Any], ...] = field(repr=False)
    compared_days: int
    totals: Mapping[str, float | None]
    savings: Mapping[str, Mapping[str, float | None]]
    failed_days: Mapping[str, int]
    notes: tuple[str, ...]
    seconds: Mapping[str, float]

    def to_dict(self) -> dict[str, Any]:
        """The fields as JSON values."""
        return plain(vars(self))

    def to_frame(self) -> Any:
        """The table of days as a pandas data frame."""
        return import_pandas().DataFrame(self.days).astype(dict.fromkeys(self.totals, float))

    def report(self, path: PathLike) -> Path:
        """Write one HTML page, with the cumulative saving. Every value on it is escaped."""
        caption = "What the decisions had saved by each day, against each other way of deciding."
        figure = blocks.Gallery().figure(caption, self._cumulative) if self.compared_days else ""
        rows = [
            [str(day["day"]), *(_number(day[policy]) for policy in self.totals), day["note"] or ""]
            for day in self.days
        ]
        body = f'<nav class="tiles">{"".join(map(self._tile, self.totals))}</nav>'
        body += blocks.warnings(self.notes) + blocks.in_columns(
            blocks.card("Cumulative saving", figure), blocks.card("Totals", self._repr_html_())
        )
        cards = [
            blocks.card(title, blocks.Gallery().figure(caption, self._over_time, key))
            for key, (title, caption) in _STATE_PLOTS.items()
            if not np.isnan(list(self._states(key).values())).all()
        ]
        titles = ["day", *(_SHORT[policy] for policy in self.totals), ""]
        body += blocks.in_columns(*cards) if cards else ""
        body += blocks.card("Each day", Listing(titles, rows).html())
        write_text(path, blocks.document(self.problem, f"neur2sp backtest · {self._span()}", body))
        return Path(path)

    def __str__(self) -> str:
        lines = [f"{self.problem}: {self._span()}", self._totals().text()]
        return printable("\n".join([*lines, *(f"note: {note}" for note in self.notes)]))

    def _repr_html_(self) -> str:
        return self._totals().html()

    def _span(self) -> str:
        days, compared = counted(len(self.days), "day"), self.compared_days
        return days if compared == len(self.days) else f"{compared:,} of {days} compared"

    def _totals(self) -> Listing:
        titles = ["", f"realised {noun(vars(self))}", "saving against it", "95% interval"]
        rows = []
        for policy in self.totals:
            total, low, high = map(self.savings.get(policy, {}).get, ("total", "lower", "upper"))
            gain = _number(total) if policy in self.savings else ""
            interval = "" if low is None else f"{_number(low)} to {_number(high)}"
            failed = str(self.failed_days[policy])
            rows.append([POLICIES[policy], _number(self.totals[policy]), gain, interval, failed])
        return Listing([*titles, "failed days"], rows, chosen=0)

    def _tile(self, policy: str) -> str:
        gain, line = self.savings.get(policy, {}).get("total"), f"realised {noun(vars(self))}"
        if gain is not None:
            verb = "saved" if gain >= 0 else "lost"
            line = f"The decisions {verb} {number(abs(gain))} against this."
        return blocks.tile(POLICIES[policy], _number(self.totals[policy]), line)

    def _cumulative(self, axes: Any) -> None:
        table = np.array([[day[policy] for policy in self.totals] for day in self.days], float)
        savings = (table - table[:, :1]) * (-1 if self.sense == "maximize" else 1)
        savings[np.isnan(table).any(axis=1)] = 0.0
        for policy, daily in zip(self.totals, savings.T, strict=True):
            if policy in _LINES:
                axes.plot(np.cumsum([0, *daily]), color=_LINES[policy], label=_SHORT[policy])
        axes.axhline(0, color="black", linewidth=0.8)
        axes.set(xlabel="days", ylabel="cumulative saving")
        axes.locator_params(axis="x", integer=True)

    def _states(self, key: str) -> dict[str, Any]:
        titles = [title for title in self.days[0] if title.startswith(f"{key}[")][:_MOST_STATES]
        return {
            t[len(key) + 1 : -1]: np.array([day[t] for day in self.days], float) for t in titles
        }

    def _over_time(self, axes: Any, key: str) -> None:
        for name, values in self._states(key).items():
            axes.plot(range(1, len(values) + 1), values, label=printable(name).replace("$", r"\$"))
        axes.set(xlabel="day", ylabel=key.replace("_", " "))


def _number(value: float | None) -> str:
    return "none" if value is None else number(value)


def summarised(
    days: Sequence[Mapping[str, Any]], policies: Sequence[str], sign: int
) -> dict[str, Any]:
    """The fields of a `Backtest` that follow from its days."""
    table = np.array([[day[policy] for policy in policies] for day in days], float)
    compared = dict(zip(policies, table[~np.isnan(table).any(axis=1)].T, strict=True))
    ours = compared["decision"]
    return {
        "days": tuple(days),
        "compared_days": len(ours),
        "totals": {k: float(own.sum()) if len(own) else None for k, own in compared.items()},
        "savings": {
            k: dependent_total(sign * (own - ours))
            for k, own in compared.items()
            if k != "decision"
        },
        "failed_days": dict(zip(policies, np.isnan(table).sum(axis=0).tolist(), strict=True)),
    }
