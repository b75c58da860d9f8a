"""The tables of what `daily` measured."""

from pathlib import Path
from statistics import mean

from experiments.common import read_rows
from experiments.tabular import Table, percent, span
from neur2sp_jax.backtesting.policies import POLICIES

_SHIPMENT = {
    "ignoring the features": "Ignoring the features",
    "noise features only": "With only the two features that are noise",
    "plain solve": "Plain `solve`, from one default fit",
    "search": "A search",
    "true distribution": "On 300 other draws from the true distribution",
}


def daily_shipment(folder: Path) -> Table:
    costs = {row["policy"]: row["cost"] for row in read_rows(folder / "daily_shipment.csv")}
    blind, best = costs["ignoring the features"], costs["true distribution"]
    return [["Deciding", "Mean cost", "Share of the possible saving"]] + [
        [title, f"{costs[policy]:,.0f}", f"{(blind - costs[policy]) / (blind - best):.2f}"]
        for policy, title in _SHIPMENT.items()
    ]


def daily_solves(folder: Path) -> Table:
    (fit,) = read_rows(folder / "daily_fits.csv")
    rows = read_rows(folder / "daily_solves.csv")

    def line(title: str, values: list[float], form: str) -> list[str]:
        return [title, form.format(mean(values)), span(values, form)]

    return [
        ["", "Mean", "Range"],
        ["The fit", f"{fit['seconds']:.0f} s", ""],
        line("Plain `solve`, the whole call", [row["seconds"] for row in rows], "{:.2f} s"),
        *(
            line(title, [percent(row["instant"], row[key]) for row in rows], "{:.2f}%")
            for title, key in (
                ("Its excess over `--improve=30`", "searched"),
                ("Its excess over the proved bound", "bound"),
            )
        ),
    ]


def daily_backtest(folder: Path) -> Table:
    (row,) = read_rows(folder / "daily_backtest.csv")
    title = f"{row['days']} days, replayed in {row['seconds']:.0f} s"
    table = [[title, "Realised cost, millions", "Our saving", "95% interval"]]
    for policy, name in ((k, v) for k, v in POLICIES.items() if k in row):
        total, lower, upper = (row.get(f"{policy}_{end}") for end in ("total", "lower", "upper"))
        saving = ["", ""]
        if total is not None:
            saving = [f"{total / 1e6:.2f}", f"{lower / 1e6:.2f} to {upper / 1e6:.2f}"]
        table.append([name, f"{row[policy] / 1e6:.2f}", *saving])
    return table


def daily_bikes(folder: Path) -> Table:
    titles = ["The history", "Days without a shortage", "Mean cost", "Warned", "Replayed in"]
    return [titles] + [
        [
            "grows by each day" if row["grow"] else "ends with 2011",
            *(f"{row['served']:.1%}", f"{row['cost']:,.0f}"),
            *("yes" if row["warned"] else "no", f"{row['seconds']:.0f} s"),
        ]
        for row in read_rows(folder / "daily_bikes.csv")
    ]


def daily_start(folder: Path) -> Table:
    return [["Problem", "Median", "Slowest", "With nothing kept"]] + [
        [f"`{row['problem']}`", *(f"{row[key]:.2f} s" for key in ("median", "slowest", "afresh"))]
        for row in read_rows(folder / "daily_start.csv")
    ]


def daily_tenfold(folder: Path) -> Table:
    return [["Days", "The first day's scenarios", "A day's update", "Peak allocation"]] + [
        [
            *(f"{row['days']:,}", f"{row['first']:.1f} s"),
            *(f"{row['update']:.2f} s", f"{row['peak_mb']:.0f} MB"),
        ]
        for row in read_rows(folder / "daily_tenfold.csv")
    ]
