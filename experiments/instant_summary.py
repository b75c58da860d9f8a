"""The tables of what `instant` measured."""

import math
from pathlib import Path
from statistics import mean, median

from experiments.common import Row, read_rows
from experiments.tabular import Table, grouped


def _sets(folder: Path) -> dict[str, list[Row]]:
    """Each study's forecast sets, with the columns of every part."""
    parts = ("leads", "solves", "references", "rivals", "embedded")
    rows = (row for part in parts for row in read_rows(folder / f"instant_{part}.csv"))
    sets = [
        {k: v for row in same for k, v in row.items()}
        for same in grouped(rows, "problem", "set").values()
    ]
    decided = grouped((row for row in sets if "instant" in row), "problem")
    return {name: own for (name,), own in decided.items()}


def _excess(rows: list[Row], column: str) -> str:
    """The mean excess over the minute's search, in percent."""
    if any(row.get(column) is None for row in rows):
        return "no decision" if column in rows[0] else ""
    shares = (
        row["sign"] * (row[column] - row["objective"]) / abs(row["objective"]) for row in rows
    )
    return f"{round(100 * mean(shares), 2) + 0.0:.2f}"


def _timed(rows: list[Row], column: str) -> str:
    if column not in rows[0]:
        return ""
    seconds = mean(row[f"{column}_seconds"] for row in rows)
    return f"{_excess(rows, column)} ({seconds:.{1 + (seconds < 0.95)}f} s)"


def instant(folder: Path) -> Table:
    return [["Study", "`--improve=1`", "`--verify=8`", "Embedded"]] + [
        [
            name,
            *(_timed(rows, key) for key in ("improve", "verify")),
            _excess(rows, "embedded"),
        ]
        for name, rows in _sets(folder).items()
    ]


def instant_leads(folder: Path) -> Table:
    header = ["Study", "Effort", "Plain `solve`", "Without neurons", "Stated worst", "Lead"]
    table = [[*header, "Pays after"]]
    fits = {row["problem"]: row["seconds"] for row in read_rows(folder / "instant_fits.csv")}
    for name, rows in _sets(folder).items():
        fit, seconds = rows[0], mean(row["instant_seconds"] for row in rows)
        lead = median(row["matched_after"] / row["instant_seconds"] for row in rows)
        mostly = 2 * sum(_true(row["matched"]) for row in rows) > len(rows)
        own = f"{_excess(rows, 'instant')} ({1000 * seconds:.0f} ms)"
        bare = _excess(rows, "untrained") if _true(fit["neurons"]) else "has none"
        saved = median(row["matched_after"] - row["instant_seconds"] for row in rows)
        measured = f"{100 * fit['stated_worst']:.2f}", f"{'' if mostly else 'over '}{lead:.0f}"
        pays = f"{'' if mostly else 'under '}{math.ceil(fits[name] / saved):,}"
        table.append([name, fit["effort"], own, bare, *measured, pays if saved > 0 else "never"])
    return table


def _true(cell: object) -> bool:
    return str(cell).lower() in ("true", "1")


def instant_rivals(folder: Path) -> Table:
    return [["Study", "Mean-value plan", "Most alike stored decision"]] + [
        [name, _excess(rows, "mean_value"), _excess(rows, "stored")]
        for name, rows in _sets(folder).items()
    ]


def instant_fits(folder: Path) -> Table:
    header = ["Study", "Fit (s)", "Peak GB", "Labels", "Maxout units"]
    return [[*header, "`expected_excess`, mean"]] + [
        [
            *(row["problem"], f"{row['seconds']:.0f}", f"{row['peak_gb']:.1f}"),
            *(f"{row['recourse_solves']:,}", str(row["maxout_units"])),
            f"{100 * row['mean']:.2f}",
        ]
        for row in read_rows(folder / "instant_fits.csv")
    ]


def instant_large(folder: Path) -> Table:
    (fit,) = read_rows(folder / "instant_large_fits.csv")
    title = f"After a fit of {fit['seconds']:.0f} s and {fit['peak_gb']:.1f} GB"
    table = [[title, "Plain `solve` (s)", "Excess over `--improve=30`", "Over its proved bound"]]
    for row in read_rows(folder / "instant_large.csv"):
        which = f"Forecast {row['set']}" if row["set"] else "All 50 scenarios"
        excesses = (f"{row['instant'] / row[key] - 1:.2%}" for key in ("searched", "bound"))
        table.append([which, f"{row['seconds']:.2f}", *excesses])
    return table


def instant_shop(folder: Path) -> Table:
    rows = read_rows(folder / "instant_shop.csv")
    return [
        ["Seed", *(str(row["seed"]) for row in rows)],
        [
            "Excess over the optimum",
            *(f"{100 * (r['objective'] / r['optimum'] - 1):.2f}" for r in rows),
        ],
        [
            "Warned",
            *("yes" if _true(row["warned"]) else "no" for row in rows),
        ],
    ]
