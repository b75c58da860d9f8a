"""What a backtest found: its totals, as data, as text and as an HTML page."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.storage import PathLike, plain, write_text
from neur2sp_jax._base.text import printable
from neur2sp_jax.backtesting.policies import POLICIES
from neur2sp_jax.deciding.results.display import Listing
from neur2sp_jax.deciding.results.plans import import_pandas
from neur2sp_jax.deciding.results.wording import counted, noun, number
from neur2sp_jax.report import blocks, plots

_LINES = {"forecast": plots.TRUE, "no_features": plots.PREDICTED, "foresight": plots.MUTED}
_SHORT = {name: name.replace("_", " ") for name in POLICIES}


@dataclass(frozen=True, eq=False, kw_only=True)
class Backtest:
    """The realised objectives, in the user's sign, of four policies.

    They are `decision` (that of `solve`), `forecast`, `no_features` and `foresight`.

    Attributes:
        days: For each `day`, every policy's objective, or `None` with the reason in `note`.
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
        return import_pandas().DataFrame(self.days).astype(dict.fromkeys(POLICIES, float))

    def report(self, path: PathLike) -> Path:
        """Write one HTML page, with the cumulative saving. Every value on it is escaped."""
        caption = "What the decisions had saved by each day, against each other way of deciding."
        figure = blocks.Gallery().figure(caption, self._cumulative) if self.compared_days else ""
        rows = [
            [str(day["day"]), *(_number(day[policy]) for policy in POLICIES), day["note"] or ""]
            for day in self.days
        ]
        body = f'<nav class="tiles">{"".join(map(self._tile, POLICIES))}</nav>'
        body += blocks.warnings(self.notes) + blocks.in_columns(
            blocks.card("Cumulative saving", figure), blocks.card("Totals", self._repr_html_())
        )
        body += blocks.card("Each day", Listing(["day", *_SHORT.values(), ""], rows).html())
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
        for policy, title in POLICIES.items():
            total, low, high = map(self.savings.get(policy, {}).get, ("total", "lower", "upper"))
            gain = _number(total) if policy in self.savings else ""
            interval = "" if low is None else f"{_number(low)} to {_number(high)}"
            failed = str(self.failed_days[policy])
            rows.append([title, _number(self.totals[policy]), gain, interval, failed])
        return Listing([*titles, "failed days"], rows, chosen=0)

    def _tile(self, policy: str) -> str:
        gain, line = self.savings.get(policy, {}).get("total"), f"realised {noun(vars(self))}"
        if gain is not None:
            verb = "saved" if gain >= 0 else "lost"
            line = f"The decisions {verb} {number(abs(gain))} against this."
        return blocks.tile(POLICIES[policy], _number(self.totals[policy]), line)

    def _cumulative(self, axes: Any) -> None:
        table = np.array([[day[policy] for policy in POLICIES] for day in self.days], float)
        savings = (table - table[:, :1]) * (-1 if self.sense == "maximize" else 1)
        savings[np.isnan(table).any(axis=1)] = 0.0
        for policy, daily in zip(POLICIES, savings.T, strict=True):
            if policy in _LINES:
                axes.plot(np.cumsum([0, *daily]), color=_LINES[policy], label=_SHORT[policy])
        axes.axhline(0, color="black", linewidth=0.8)
        axes.set(xlabel="days", ylabel="cumulative saving")
        axes.locator_params(axis="x", integer=True)


def _number(value: float | None) -> str:
    return "none" if value is None else number(value)


def summarised(days: Sequence[Mapping[str, Any]], sign: int) -> dict[str, Any]:
    """The fields of a `Backtest` that follow from its days."""
    table = np.array([[day[policy] for policy in POLICIES] for day in days], float)
    compared = dict(zip(POLICIES, table[~np.isnan(table).any(axis=1)].T, strict=True))
    ours = compared["decision"]
    return {
        "days": tuple(days),
        "compared_days": len(ours),
        "totals": {k: float(own.sum()) if len(own) else None for k, own in compared.items()},
        "savings": {
            k: saving(sign * (own - ours)) for k, own in compared.items() if k != "decision"
        },
        "failed_days": dict(zip(POLICIES, np.isnan(table).sum(axis=0).tolist(), strict=True)),
    }


def saving(daily: Array) -> dict[str, float | None]:
    """The sum of daily savings, with a 95% interval.

    Weather and state tie a day to the next, so the variance is Newey and West's if that is more.
    """
    from scipy.special import stdtrit  # A plain solve should not wait for this import.

    count, total = len(daily), float(daily.sum())
    if count < 2:
        return {"total": total if count else None, "lower": None, "upper": None}
    centred, lags = daily - daily.mean(), int(count ** (1 / 3))
    tied = sum((1 - k / (lags + 1)) * (centred[k:] @ centred[:-k]) for k in range(1, lags + 1))
    variance = (centred @ centred + 2 * max(tied, 0.0)) * count / (count - 1)
    reach = float(stdtrit(count - 1, 0.975) * np.sqrt(variance))
    return {"total": total, "lower": total - reach, "upper": total + reach}
