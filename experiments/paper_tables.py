"""The paper's tables from our result files, with its values in brackets beside ours.

published.csv holds the figures of Liu, Oliveira and Kronqvist (arXiv 2505.05261).
"""

import re
from collections.abc import Callable, Iterable
from pathlib import Path
from statistics import mean

from experiments.common import Row, read_rows
from experiments.tables import Table, grouped, markdown
from neur2sp_jax.benchmarks.sslp import smps_folder
from neur2sp_jax.formats.output import write_csv
from neur2sp_jax.storage import write_text

PUBLISHED = {row["row"]: row for row in read_rows(Path(__file__).parent / "published.csv")}
SURROGATES = ("icnn", "relu", "fast")

Measure = Callable[[Row], float | None]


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
            paper = published.get(
                f"{method}_{name}", published.get(name) if method != "fast" else None
            )
            ours = f"{mean(known) + 0.0:.6g}{missing}" if known else "-"
            line.append(ours if paper is None else f"{ours} ({paper})")
        budgets = dict.fromkeys(f"{row['method']}: {row['budget']}" for row in group)
        solvers = sorted({name for row in group for name in row["solver"].split("+")})
        table.append([*line, "; ".join(budgets), "+".join(solvers)])
    return table


def make_tables(folder: Path) -> dict[str, Table]:
    """Every table, by name."""
    fits = [row | {"row": row["problem"]} for row in read_rows(folder / "fits.csv")]
    budgets = {(row["problem"], row["method"]): row["budget"] for row in fits}
    solves = [
        row
        | {
            "row": f"{row['problem']}_{row['size']}",
            "budget": row.get("budget") or budgets[row["problem"], row["method"]],
        }
        for row in read_rows(folder / "solves.csv")
    ]
    baseline = {(row["row"], row["set"]): row for row in solves if row["method"] == "extensive"}
    optima = {row["name"]: row["value"] for row in read_rows(smps_folder() / "instances.csv")}

    def percent(row: Row, reference: float | None) -> float | None:
        known = row["true"] is not None and reference is not None
        return round(100 * (row["true"] - reference) / abs(reference), 3) if known else None

    def gap(row: Row) -> float | None:
        return percent(row, baseline[row["row"], row["set"]]["true"])

    def match(row: Row) -> float | None:
        incumbents, level = baseline[row["row"], row["set"]]["incumbents"], row["true"]
        return next((time for time, cost in incumbents if cost <= level + 1e-6 * abs(level)), None)

    def read(*names: str) -> dict[str, Measure]:
        return {name: lambda row, name=name: row.get(name) for name in names}

    everything, siplib = ("extensive", *SURROGATES), [r for r in solves if r["set"] == "set siplib"]
    return {
        "data_generation": compared(fits, ("icnn", "fast"), read("label_seconds")),
        "training": compared(fits, SURROGATES, read("train_seconds", "mae")),
        "gaps": compared(solves, everything, {"gap": gap} | read("seconds")),
        "time_to_match": compared(solves, SURROGATES, {"match_seconds": match}),
        "objectives": compared(solves, everything, read("true", "predicted")),
        "siplib": compared(
            siplib, everything, {"siplib_gap": lambda r: percent(r, optima.get(r["row"]))}
        ),
        "sizes": compared(fits, SURROGATES, read("continuous", "integer")),
    }


def latex(table: Table) -> str:
    """A `tabular` environment."""
    lines = [
        " & ".join(re.sub(r"([_%&#$])", r"\\\1", cell) for cell in line) + r" \\" for line in table
    ]
    body = "\n".join([lines[0], r"\hline", *lines[1:]])
    return f"\\begin{{tabular}}{{l{'r' * (len(table[0]) - 1)}}}\n{body}\n\\end{{tabular}}\n"


def write_tables(folder: Path) -> None:
    """Write each table as CSV, Markdown and LaTeX, under `folder`/tables."""
    for name, table in make_tables(folder).items():
        write_csv(folder / "tables" / f"{name}.csv", table[0], table[1:])
        write_text(folder / "tables" / f"{name}.md", markdown(table))
        write_text(folder / "tables" / f"{name}.tex", latex(table))
