"""What a backtest found: its totals, as data, as text and as an HTML page."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import listed
from neur2sp_jax._base.storage import PathLike, plain, write_text
from neur2sp_jax._base.text import printable
from neur2sp_jax.backtesting.coverage import Ranges, in_words
from neur2sp_jax.backtesting.days import Day
from neur2sp_jax.backtesting.policies import POLICIES, Played
from neur2sp_jax.deciding.results.display import Listing
from neur2sp_jax.deciding.results.plans import Plans, import_pandas, with_leading
from neur2sp_jax.deciding.results.wording import counted, noun, number
from neur2sp_jax.problem import ScenarioSet
from neur2sp_jax.recourse.statistics import dependent_total
from neur2sp_jax.report import blocks, plots
from neur2sp_jax.tables.dates import as_dates

_LINES = {"forecast": plots.TRUE, "no_features": plots.PREDICTED, "foresight": plots.MUTED}
_LINES |= {"myopic": "firebrick"}
_MOST_SHOWN, _MARKED_DAYS = 8, 30
_STATE_PLOTS = {
    "state": ("The state", "What the decisions left at the end of each day."),
    "state_values": (
        "Its value",
        "The predicted change in later periods' objective for a unit more.",
    ),
}
_SHORT = {name: name.replace("_", " ") for name in POLICIES}


Packed: TypeAlias = tuple[tuple[str, ...], Array]
"""A plan's names and values."""


@dataclass(frozen=True, eq=False)
class Details:
    """Collects each day's date, each policy's plan, and the ranges of the `uncertain` values."""

    uncertain: Sequence[str]
    dates: list[str] = field(default_factory=list)
    plans: dict[str, list[Packed]] = field(default_factory=dict)
    daily: list[Ranges] = field(default_factory=list)

    def add(self, day: Day, scenarios: ScenarioSet, plays: Mapping[str, Played]) -> None:
        """Days share their plans' names, since a dictionary each would take far more memory."""
        self.dates.append(day.date or str(day.label))
        self.daily.append(Ranges.of_day(scenarios, {k: day.happened[k] for k in self.uncertain}))
        for policy, played in plays.items():
            plans, names = self.plans.setdefault(policy, []), tuple(played.plan)
            names = plans[-1][0] if plans and plans[-1][0] == names else names
            plans.append((names, np.fromiter(played.plan.values(), float)))

    @property
    def ranges(self) -> Ranges:
        """Those of all days."""
        return Ranges(*np.stack(self.daily, axis=1))


class DailyPlans(Plans):
    """A dictionary for each day: `day`, its realised `cost`, and the variables of both stages.

    What a failed day lacks is NaN. A variable keeps its name, as in `Solution.plans()`.
    """

    def __init__(self, leading: Sequence[list[Any]], plans: Sequence[Packed]) -> None:
        self._leading, self._plans = leading, plans
        self._names = list({name: None for names in dict(plans) for name in names})
        self.columns = with_leading(("day", "cost"), self._names)

    def __len__(self) -> int:
        return len(self._plans)

    def __repr__(self) -> str:
        return f"<Plans: {counted(len(self), 'day')}, {counted(len(self._names), 'variable')}>"

    def _row(self, position: int) -> list[Any]:
        (day, cost), (names, values) = self._leading[position], self._plans[position]
        plan = dict(zip(names, values.tolist(), strict=True))
        return [day, np.nan if cost is None else cost, *(plan.get(k, np.nan) for k in self._names)]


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
        coverage: The shares of days on which an outcome fell `outside` its scenarios' range,
            `above` it and `below` it, the share `expected` outside, and whether that is `far` off.
            These are means over the uncertain values, each of which has its own in `values`.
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
    coverage: Mapping[str, Any] | None = field(default=None, repr=False)
    _details: Details | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The fields as JSON values."""
        return plain({key: value for key, value in vars(self).items() if key != "_details"})

    def plans(self, policy: str = "decision") -> Plans:
        """Each day's variables of both stages, under one of the policies."""
        if not isinstance(policy, str) or policy not in self.totals:
            raise InputError(f"There is no policy {policy!r}. Choose from {listed(self.totals)}.")
        plans = self._details.plans[policy] if self._details else []
        return DailyPlans([[day["day"], day[policy]] for day in self.days], plans)

    def to_frame(self) -> Any:
        """The table of days as a pandas data frame."""
        return import_pandas().DataFrame(self.days).astype(dict.fromkeys(self.totals, float))

    def report(self, path: PathLike) -> Path:
        """Write one HTML page, with the cumulative saving. Every value on it is escaped."""
        caption = "What the decisions had saved by each day, against each other way of deciding."
        figure = blocks.Gallery().figure(caption, self._cumulative) if self.compared_days else ""
        body = f'<nav class="tiles">{"".join(map(self._tile, self.totals))}</nav>'
        body += blocks.warnings(self.notes) + blocks.in_columns(
            blocks.card("Cumulative saving", figure), blocks.card("Totals", self._repr_html_())
        )
        cards = [
            blocks.card(title, blocks.Gallery().figure(caption, self._over_time, key))
            for key, (title, caption) in _STATE_PLOTS.items()
            if not np.isnan(list(self._states(key).values())).all()
        ]
        body += blocks.in_columns(*cards) if cards else ""
        body += self._coverage() + blocks.card("Each day", self._each_day().html())
        write_text(path, blocks.document(self.problem, f"neur2sp backtest · {self._span()}", body))
        return Path(path)

    def __str__(self) -> str:
        lines = [f"{self.problem}: {self._span()}", self._totals().text()]
        if self.coverage:
            lines.append(f"Outside the scenarios' range: {in_words(self.coverage)}.")
        return printable("\n".join([*lines, *(f"note: {note}" for note in self.notes)]))

    def _repr_html_(self) -> str:
        return self._totals().html()

    def _span(self) -> str:
        days, compared = counted(len(self.days), "day"), self.compared_days
        return days if compared == len(self.days) else f"{compared:,} of {days} compared"

    def _totals(self) -> Listing:
        titles = ["", f"realised {noun(vars(self))}", "saving against it", "95% interval"]
        savings = [self.savings.get(policy, {}) for policy in self.totals]
        shown = _alike([*self.totals.values(), *(v for own in savings for v in own.values())])
        rows = []
        for (policy, total), own in zip(self.totals.items(), savings, strict=True):
            gain, low, high = (shown(own.get(key)) for key in ("total", "lower", "upper"))
            interval = "" if own.get("lower") is None else f"{low} to {high}"
            failed = str(self.failed_days[policy])
            rows.append([POLICIES[policy], shown(total), gain if own else "", interval, failed])
        return Listing([*titles, "failed days"], rows, chosen=0)

    def _each_day(self) -> Listing:
        shown = _alike(day[policy] for day in self.days for policy in self.totals)
        rows = [
            [str(day["day"]), *(shown(day[policy]) for policy in self.totals), day["note"] or ""]
            for day in self.days
        ]
        return Listing(["day", *(_SHORT[policy] for policy in self.totals), ""], rows)

    def _coverage(self) -> str:
        if not self.coverage:
            return ""
        values, keys = self.coverage["values"], ("outside", "above", "below", "expected")
        rows = [[name, *(f"{own[key]:.1%}" for key in keys)] for name, own in values.items()]
        lead = f"Outcomes fell outside the scenarios' range on {in_words(self.coverage)}."
        table = blocks.prose(lead) + Listing(["", *keys], rows[:_MOST_SHOWN]).html()
        caption = f"{rows[0][0]} on each day, and the range of its scenarios."
        figure = blocks.Gallery().figure(caption, self._range, rows[0][0])
        return blocks.card("Did the scenarios hold?", blocks.in_columns(figure, table))

    def _tile(self, policy: str) -> str:
        gain, line = self.savings.get(policy, {}).get("total"), f"realised {noun(vars(self))}"
        if gain is not None:
            verb = "saved" if gain >= 0 else "lost"
            line = f"The decisions {verb} {number(abs(gain))} against this."
        total = self.totals[policy]
        return blocks.tile(POLICIES[policy], "none" if total is None else number(total), line)

    def _cumulative(self, axes: Any) -> None:
        table = np.array([[day[policy] for policy in self.totals] for day in self.days], float)
        savings = (table - table[:, :1]) * (-1 if self.sense == "maximize" else 1)
        savings[np.isnan(table).any(axis=1)] = 0.0
        times, style = self._times(axes), {"marker": "." if len(table) < _MARKED_DAYS else None}
        for policy, daily in zip(self.totals, savings.T, strict=True):
            if policy in _LINES:
                axes.plot(times, daily.cumsum(), c=_LINES[policy], label=_SHORT[policy], **style)
        axes.axhline(0, color="black", linewidth=0.8)
        axes.set(ylabel="cumulative saving")

    def _range(self, axes: Any, name: str) -> None:
        assert self._details is not None
        column, times = self._details.uncertain.index(name), self._times(axes)
        own = Ranges(*(part[:, column] for part in self._details.ranges))
        axes.fill_between(times, own.low, own.high, color=plots.MUTED, alpha=0.6, label="scenarios")
        for outside, word, colour in ((0, "inside", plots.TRUE), (1, "outside", plots.BAD)):
            chosen = np.where(abs(own.sides) == outside, own.happened, np.nan)
            axes.plot(times, chosen, ".", color=colour, markersize=4, label=word)

    def _times(self, axes: Any) -> Any:
        """The days' dates, or else their numbers, for which the axis is set up."""
        if self._details and all(dates := as_dates(self._details.dates)):
            return dates
        axes.set(xlabel="day")
        axes.locator_params(axis="x", integer=True)
        return range(1, len(self.days) + 1)

    def _states(self, key: str) -> dict[str, Any]:
        titles = [title for title in self.days[0] if title.startswith(f"{key}[")][:_MOST_SHOWN]
        return {
            t[len(key) + 1 : -1]: np.array([day[t] for day in self.days], float) for t in titles
        }

    def _over_time(self, axes: Any, key: str) -> None:
        for name, values in self._states(key).items():
            axes.plot(self._times(axes), values, label=printable(name).replace("$", r"\$"))
        axes.set(ylabel=key.replace("_", " "))


def _alike(values: Iterable[float | None]) -> Callable[[float | None], str]:
    """Writes numbers with the decimals that `values` need, up to six digits of the largest."""
    known = np.array([value for value in values if value is not None])
    most = int(np.clip(5 - np.floor(np.log10(abs(known).max(initial=1e-12))), 0, 12))
    decimals = next(n for n in range(most + 1) if (known.round(n) == known.round(most)).all())
    return lambda value: "none" if value is None else f"{value:z,.{decimals}f}"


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
