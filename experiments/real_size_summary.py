"""The tables of what `real_size` measured."""

from pathlib import Path
from statistics import mean

from experiments.common import Row, read_rows
from experiments.tabular import Table, grouped, percent, span


def _excess(value: float | None, reference: float | None) -> str:
    found = percent(value, reference)
    return "no decision" if found is None else f"{round(found, 2) + 0.0:+.2f}%"


def _gap(cost: float | None, bound: float | None) -> str:
    return "" if cost is None or bound is None else f"{(cost - bound) / abs(cost):.2%}"


def _proof(row: Row) -> str:
    return "proved" if row["status"] == "optimal" else _gap(row["objective"], row["lower_bound"])


def searches(folder: Path) -> Table:
    table = [
        ["Problem", "Reference", "`--improve`", "Found at (s)", "Its gap", "Seconds", "`extensive`"]
    ]
    for (name,), rows in grouped(read_rows(folder / "searches.csv"), "problem").items():
        found = {row["method"]: row for row in rows}
        own, other = found["improve"], found.get("extensive")
        reference = own["reference"] or (other or own)["objective"]
        cells = (_excess(own["objective"], reference), f"{own['found_seconds']:.0f}", _proof(own))
        baseline = _excess(other["objective"], reference) if other else ""
        table.append([name, f"{reference:,.10g}", *cells, f"{own['seconds']:.0f}", baseline])
    return table


def runs(folder: Path) -> Table:
    return [["Problem", "Excess", "Its gap", "Found by", "Fit (s)", "In all (s)", "Peak GB"]] + [
        [
            *(row["problem"], _excess(row["objective"], row["reference"]), _proof(row)),
            *(
                row["found_by"],
                f"{row['fit_seconds']:.0f}",
                f"{row['seconds']:.0f}",
                f"{row['peak_gb']:.1f}",
            ),
        ]
        for row in read_rows(folder / "runs.csv")
    ]


def forecasts(folder: Path) -> Table:
    table = [
        [
            "Study",
            "Sets",
            "`seconds.solve`",
            "`--verify=8` (s)",
            "`--improve=60` (s)",
            "Mean excess",
        ]
    ]
    solved = (row for row in read_rows(folder / "forecasts.csv") if row["searched"] is not None)
    for (name,), rows in grouped(solved, "problem").items():
        times = (
            f"{mean(row[f'{key}_seconds'] for row in rows):.1f}" for key in ("verify", "search")
        )
        excess = mean(100 * (row["verified"] / row["searched"] - 1) for row in rows)
        solve = span((row["solve_seconds"] for row in rows), "{:.2f}")
        table.append([name, str(len(rows)), solve, *times, f"{round(excess, 2) + 0.0:+.2f}%"])
    return table


def risk(folder: Path) -> Table:
    table = [["Problem", "Sets", "Method", "Mean objective", "Proved", "Seconds"]]
    for (name, method), rows in grouped(
        read_rows(folder / "risk.csv"), "problem", "method"
    ).items():
        objective, seconds = (mean(row[key] for row in rows) for key in ("objective", "seconds"))
        proved = "yes" if all(row["status"] == "optimal" for row in rows) else "no"
        table.append(
            [name, str(len(rows)), f"`{method}`", f"{objective:,.1f}", proved, f"{seconds:.1f}"]
        )
    return table


def hard_proofs(folder: Path) -> Table:
    return [
        ["Instance", "Excess", "Our gap", "Our seconds", "Published gap", "Published seconds"]
    ] + [
        [
            *(
                row["problem"],
                _excess(row["objective"], row["reference"]),
                _proof(row),
                f"{row['seconds']:.0f}",
            ),
            "proved"
            if row["reference"] == row["published_bound"]
            else _gap(row["reference"], row["published_bound"]),
            f"{row['published_seconds']:,}" if row["published_seconds"] else "",
        ]
        for row in read_rows(folder / "proofs.csv")
    ]


def reuse(folder: Path) -> Table:
    table = [["Problem", "Sets", "Gap", "Without a fit (s)", "After a fit (s)", "Ratio"]]
    for (name,), rows in grouped(read_rows(folder / "reuse.csv"), "problem").items():
        slow, quick = (mean(row[f"{start}_seconds"] for row in rows) for start in ("bare", "fit"))
        gaps = span((row["gap"] for row in rows), "{:.1%}")
        table.append(
            [name, str(len(rows)), gaps, *(f"{v:.1f}" for v in (slow, quick, slow / quick))]
        )
    return table
