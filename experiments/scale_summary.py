"""The tables of what `scale` measured."""

from collections.abc import Sequence
from pathlib import Path
from statistics import fmean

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


def _changes(pairs: Sequence[Sequence[Row]], column: str) -> str:
    """What leaving the part out adds to a column: the mean over the seeds, and the range."""
    found = [percent(without[column], used[column]) for used, without in pairs]
    note = f"; {found.count(None)} with none to compare" if None in found else ""
    found = [change for change in found if change is not None]
    mean, *ends = (f"{round(each(found), 2) + 0.0:+.2f}" for each in (fmean, min, max))
    return f"{mean}%" + (f" ({ends[0]} to {ends[1]})" if ends[0] != ends[1] else "") + note


def _proofs(rows: Sequence[Row]) -> str:
    return ", ".join(f"{r['seconds']:.1f}" if r["status"] == "optimal" else "none" for r in rows)


def ablation(folder: Path) -> Table:
    """Searches without each part, against those with it on the same seeds."""
    table = []
    trials = grouped(read_rows(folder / "ablation.csv"), "problem", "scenarios", "limit", "proving")
    for (name, size, limit, proving), rows in trials.items():
        parts = grouped(sorted(rows, key=lambda row: row["seed"]), "part")
        base = {row["seed"]: row for row in parts.pop(("base",))}
        for (part,), own in parts.items():
            pairs = [(r, base[r["seed"]]) if r["added"] else (base[r["seed"]], r) for r in own]
            proofs = [_proofs(side) if proving else "" for side in zip(*pairs, strict=True)]
            changes = _changes(pairs, "cost"), _changes(pairs, "bound")
            problem = f"{name} on {size:,}" if size else name
            table.append([part, f"{problem}, {limit} s", str(len(pairs)), *changes, *proofs])
    header = ["Part", "Problem", "Seeds", "Cost without it", "Bound without it"]
    table.sort(key=lambda row: row[0].lower())
    return [[*header, "Proofs with it (s)", "Proofs without it (s)"], *table]
