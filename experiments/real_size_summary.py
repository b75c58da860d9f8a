"""The tables of what `real_size` and `public` measured."""

from pathlib import Path
from statistics import mean

from experiments.common import Row, read_rows
from experiments.tabular import Table, grouped, percent, span

FAMILIES = {
    "sslp1": "Server location (Chen and Luedtke)",
    "snip": "Network interdiction (Pan and Morton)",
    "network-": "Network design (mpi-sppy)",
}


def _outcome(row: Row, bound: float) -> str:
    """How far the cost lies above the bound, and the seconds."""
    excess = percent(row["objective"], bound)
    found = "no decision" if excess is None else f"{round(excess, 2) + 0.0:.2f}%"
    return f"{found}{', proved' * (row['status'] == 'optimal')} in {row['seconds']:.0f} s"


def studies(folder: Path) -> Table:
    searches = grouped(read_rows(folder / "searches.csv"), "problem", "method")
    table = [["Study", "`extensive`", "`solve --improve=60`", "`run`, after its fit"]]
    for run in read_rows(folder / "runs.csv"):
        rows = [*(searches[run["problem"], way][0] for way in ("extensive", "improve")), run]
        bound = max(row["lower_bound"] for row in rows if row["lower_bound"] is not None)
        table.append([run["problem"], *(_outcome(row, bound) for row in rows)])
    return table


def _family(row: Row) -> str:
    return next((name for start, name in FAMILIES.items() if row["problem"].startswith(start)), "")


def public(folder: Path) -> Table:
    """A line for each family of instances: its searches, and its proofs beside the published."""
    header = ["Instances", "Count", "`--improve`", "`--certify` proves", "In seconds"]
    searches = [row for row in read_rows(folder / "searches.csv") if row["method"] == "improve"]
    proofs, table = read_rows(folder / "proofs.csv"), [[*header, "Published seconds"]]
    for family in FAMILIES.values():
        found, tried = ([r for r in rows if _family(r) == family] for rows in (searches, proofs))
        excess = span(
            (round(percent(r["objective"], r["reference"]), 2) for r in found), "{:+.2f}%"
        )
        published = [row["published_seconds"] for row in tried if row["published_seconds"]]
        theirs = span(published, "{:,.0f}") if published else ""
        table.append([family, str(len(found)), excess, *_proved(tried), theirs])
    small = [row for row in read_rows(folder / "public.csv") if row["method"] == "certify"]
    return [*table, ["Classic SMPS and SIPLIB", str(len(small)), "", *_proved(small), ""]]


def _proved(rows: list[Row]) -> tuple[str, str]:
    seconds = [row["seconds"] for row in rows if row["status"] == "optimal"]
    return str(len(seconds)), span(seconds, "{:.0f}")


def repeats(folder: Path) -> Table:
    """The range of a repeated search, its first run included, beside what is published."""
    header = ["Problem", "Runs", "Costliest over cheapest", "Gap"]
    table = [[*header, "Against the best published cost", "Published gap"]]
    first = grouped(read_rows(folder / "searches.csv"), "problem", "method")
    for (name,), later in grouped(read_rows(folder / "repeats.csv"), "problem").items():
        rows = [*first[name, "improve"], *later]
        costs, theirs = [row["objective"] for row in rows], ["", ""]
        gaps = span((1 - row["lower_bound"] / row["objective"] for row in rows), "{:.0%}")
        if (bound := rows[0]["published_bound"]) is not None:
            best = rows[0]["reference"]
            excess = span((percent(cost, best) for cost in costs), "{:+.1f}%")
            theirs = [excess, f"{1 - bound / best:.0%}"]
        spread = f"{percent(max(costs), min(costs)):.1f}%"
        table.append([name, str(len(rows)), spread, gaps, *theirs])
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


def reuse(folder: Path) -> Table:
    table = [["Problem", "Sets", "Gap", "Without a fit (s)", "After a fit (s)", "Ratio"]]
    for (name,), rows in grouped(read_rows(folder / "reuse.csv"), "problem").items():
        slow, quick = (mean(row[f"{start}_seconds"] for row in rows) for start in ("bare", "fit"))
        gaps = span((row["gap"] for row in rows), "{:.1%}")
        table.append(
            [name, str(len(rows)), gaps, *(f"{v:.1f}" for v in (slow, quick, slow / quick))]
        )
    return table
