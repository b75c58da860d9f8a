"""The paper's tables from our result files, with its values in brackets beside ours.

published.csv holds the figures of Liu, Oliveira and Kronqvist (arXiv 2505.05261).
"""

from collections.abc import Callable, Iterable
from pathlib import Path
from statistics import mean

from experiments.common import Row, read_rows
from experiments.tabular import Table, grouped, latex, markdown, percent
from neur2sp_jax._base.storage import write_text
from neur2sp_jax.readers.benchmarks.configurations import PAPER_PROBLEMS
from neur2sp_jax.tables.output import write_csv

PUBLISHED = {row["row"]: row for row in read_rows(Path(__file__).parent / "published.csv")}
HEADS = ("icnn", "relu")

Measure = Callable[[Row], float | None]


def read_results(folder: Path) -> tuple[list[Row], list[Row]]:
    """A preset's fits and solves, each with a budget and the name of its `row` in the paper."""
    fits, solves = (
        sorted(read_rows(folder / name), key=lambda row: PAPER_PROBLEMS.index(row["problem"]))
        for name in ("fits.csv", "solves.csv")
    )
    budgets = {(row["problem"], row["method"]): row["budget"] for row in fits}
    for row in fits:
        row["row"] = row["problem"]
    for row in solves:
        row["row"] = f"{row['problem']}_{row['size']}"
        row["budget"] = row.get("budget") or budgets[row["problem"], row["method"]]
    return fits, solves


def compared(rows: Iterable[Row], methods: tuple[str, ...], measures: dict[str, Measure]) -> Table:
    """A line for each `row` name, and a column of means for each measure and method."""
    columns = [(method, name) for name in measures for method in methods]
    table = [["row", *(f"{method} {name}" for method, name in columns), "budget", "solver"]]
    for (title,), group in grouped((r for r in rows if r["method"] in methods), "row").items():
        line = [title]
        for method, name in columns:
            values = [measures[name](row) for row in group if row["method"] == method]
            known = [value for value in values if value is not None]
            missing = (
                f", {len(values) - len(known)} without" if 0 < len(known) < len(values) else ""
            )
            published = PUBLISHED.get(title, {})
            paper = published.get(f"{method}_{name}", published.get(name))
            ours = f"{mean(known) + 0.0:.6g}{missing}" if known else "-"
            line.append(ours if paper is None else f"{ours} ({paper})")
        budgets = [*dict.fromkeys(f"{row['method']}: {row['budget']}" for row in group)]
        if sets := {row["set"] for row in group if "set" in row}:
            budgets.append("SIPLIB's set" if sets == {title} else f"{len(sets)} test set(s)")
        solvers = dict.fromkeys(f"{row['method']}: {row['solver']}" for row in group)
        table.append([*line, "; ".join(budgets), "; ".join(solvers)])
    return table


def make_tables(folder: Path) -> dict[str, Table]:
    """Every table, by name."""
    fits, solves = read_results(folder)
    baseline = {(row["row"], row["set"]): row for row in solves if row["method"] == "extensive"}

    def gap(row: Row) -> float | None:
        return percent(row["true"], baseline.get((row["row"], row["set"]), {}).get("true"))

    def match(row: Row) -> float | None:
        incumbents = baseline.get((row["row"], row["set"]), {}).get("incumbents", ())
        if row["true"] is None:
            return None
        level = row["true"] + 1e-6 * abs(row["true"])
        return next((time for time, cost in incumbents if cost <= level), None)

    def read(*names: str) -> dict[str, Measure]:
        return {name: lambda row, name=name: row.get(name) for name in names}

    everything, siplib = ("extensive", *HEADS), [r for r in solves if r["set"] == r["row"]]
    return {
        "data_generation": compared(fits, ("icnn",), read("label_seconds")),
        "training": compared(fits, HEADS, read("train_seconds", "mae")),
        "gaps": compared(solves, everything, {"gap": gap} | read("seconds")),
        "time_to_match": compared(solves, HEADS, {"match_seconds": match}),
        "objectives": compared(solves, everything, read("true", "predicted")),
        "siplib": compared(
            siplib, everything, {"siplib_gap": lambda row: percent(row["true"], row["optimum"])}
        ),
        "sizes": compared(fits, HEADS, read("continuous", "integer")),
    }


def write_tables(folder: Path) -> None:
    """Write each table as CSV, Markdown and LaTeX, under `folder`/tables."""
    for name, table in make_tables(folder).items():
        write_csv(folder / "tables" / f"{name}.csv", table[0], table[1:])
        write_text(folder / "tables" / f"{name}.md", markdown(table))
        write_text(folder / "tables" / f"{name}.tex", latex(table))
