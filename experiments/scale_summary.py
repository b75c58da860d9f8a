"""The tables of what `scale` measured."""

import math
from pathlib import Path

from experiments.common import Row, read_rows
from experiments.tabular import Table, grouped, percent


def _cell(value: float | None, form: str) -> str:
    return "" if value is None else form.format(value + 0.0)


def _ending(row: Row) -> str:
    if row["objective"] is None:
        return "no decision"
    gap = percent(row["lower_bound"], row["objective"])
    return (
        "proved"
        if row["status"] == "optimal"
        else _cell(gap and abs(gap), "gap {:.3f}%") or "no bound"
    )


def _spent(row: Row) -> list[str]:
    return [f"{row['seconds']:.1f}", f"{row['peak_gb']:.1f}"]


def scale(folder: Path) -> Table:
    """The published seconds are from other machines."""
    header = ["Problem", "Against the published cost", "Ending", "First decision (s)", "Seconds"]
    return [[*header, "Peak GB", "Published seconds"]] + [
        [
            row["problem"],
            _cell(percent(row["objective"], row["reference"]), "{:+.3f}%"),
            _ending(row),
            _cell(row["first_seconds"], "{:.1f}"),
            *_spent(row),
            _cell(row["published_seconds"], "{:,.0f}"),
        ]
        for part in ("proofs", "small", "wecc", "cautious")
        for row in read_rows(folder / f"scale_{part}.csv")
    ]


def scale_sampled(folder: Path) -> Table:
    table = [["Problem", "Excess after 20 s", "Gap of 0.1% (s)", "Ending", "Seconds", "Peak GB"]]
    for (name,), rows in grouped(read_rows(folder / "scale_sampled.csv"), "problem").items():
        quick, proof = rows[0], rows[-1]
        excess = _cell(percent(quick["objective"], proof["objective"]), "{:+.3f}%")
        near = _cell(proof["near_seconds"], "{:.1f}")
        table.append([name, excess, near, _ending(proof), *_spent(proof)])
    return table


def scale_intervals(folder: Path) -> Table:
    return [["Problem", "Replications", "Optimum", "Published", "`gap`", "Seconds"]] + [
        [
            row["problem"],
            f"{row['replications']} of {row['scenarios']:,}",
            *(f"{row[f'{by}lower']:,.2f} to {row[f'{by}upper']:,.2f}" for by in ("", "published_")),
            f"{100 * row['gap']:.2g}%",
            f"{row['seconds']:.0f}",
        ]
        for row in read_rows(folder / "scale_intervals.csv")
    ]


def scale_tenfold(folder: Path) -> Table:
    rows = read_rows(folder / "scale_tenfold.csv")
    return [["Problem", "Ending", "Seconds", "Peak GB"]] + [
        [row["problem"], _ending(row), *_spent(row)] for row in rows
    ]


def scale_dask(folder: Path) -> Table:
    return [["Problem", "Two workers", "Cost", "Ending", "Seconds"]] + [
        [
            row["problem"],
            row["workers"],
            _cell(row["objective"], "{:,.2f}"),
            _ending(row),
            _spent(row)[0],
        ]
        for row in read_rows(folder / "scale_dask.csv")
    ]


def ablation(folder: Path) -> Table:
    """Each part of the search, where leaving it out did most harm and where it did least."""
    rows, changes = read_rows(folder / "ablation.csv"), dict[str, list[tuple[float, str]]]()
    for (name, _, proving), same in grouped(rows, "problem", "limit", "proving").items():
        whole = next(row for row in same if row["without"] == "nothing")
        for row in (row for row in same if row is not whole):
            if proving and whole["status"] == "optimal":
                ratio = row["seconds"] / whole["seconds"]
                harm, text = ratio - 1, f"a proof in {ratio:.1f} times the time"
                harm, text = (harm, text) if row["status"] == "optimal" else (math.inf, "no proof")
            else:
                worse = percent(row["cost"], whole["cost"]) or 0.0
                harm, text = worse, f"cost {round(worse, 2) + 0.0:+.2f}%"
            changes.setdefault(row["without"], []).append((harm, f"{name}: {text}"))
    return [["Left out", "Problems", "At worst", "At best"]] + [
        [part, str(len(found)), max(found)[1], min(found)[1] if len(found) > 1 else ""]
        for part, found in sorted(changes.items(), key=lambda item: item[0].lower())
    ]
