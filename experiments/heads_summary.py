"""The tables and the plot of `experiments.heads`."""

from pathlib import Path
from typing import Any

from experiments.common import Row, read_rows
from experiments.tabular import Table, grouped
from neur2sp_jax.report.plots import PREDICTED, TRUE, render

CURVES = {
    "icnn": ("ICNN", TRUE, "o"),
    "relu": ("ReLU", PREDICTED, "s"),
    "relu_peer": ("ReLU, gurobi-machinelearning", "#6e7781", "^"),
}


def _rows(folder: Path) -> list[Row]:
    return sorted(read_rows(folder / "heads.csv"), key=lambda row: row["problem"])


def _seconds(row: Row) -> str:
    return f"{row['solve_seconds']:.2g}" if row["solved"] else f"over {row['time_limit']:g}"


def heads_settings(folder: Path) -> Table:
    titles = {
        "icnn": "ICNN",
        "relu": "ReLU, propagated bounds",
        "relu_big_m": "ReLU, big-M of 1e5",
        "raw": "ReLU trained on raw units, propagated bounds",
        "raw_big_m": "ReLU trained on raw units, big-M of 1e5",
        "long": "The same for 5,000 epochs, propagated bounds",
        "long_big_m": "The same for 5,000 epochs, big-M of 1e5",
    }
    rows = [row for row in _rows(folder) if row["parameters"] == "paper"]
    names = [name for (name,) in grouped(rows, "problem")]
    cells = {(r["embedding"], r["problem"]): f"{_seconds(r)} ({r['binaries']})" for r in rows}
    return [["Seconds (binaries)", *names]] + [
        [title, *(cells.get((embedding, name), "not run") for name in names)]
        for embedding, title in titles.items()
    ]


def plot(folder: Path) -> bytes:
    """Solve time against width, with a panel for each problem."""
    rows = (row for row in _rows(folder) if (row["parameters"], row["depth"]) == ("default", 1))
    problems = grouped(rows, "problem")

    def draw(blank: Any) -> None:
        figure = blank.figure
        blank.remove()
        panels = figure.subplots(1, len(problems), sharey=True, squeeze=False)[0]
        for axes, ((name,), group) in zip(panels, problems.items(), strict=True):
            _panel(axes, group)
            axes.set_title(name)
        panels[0].set_ylabel("seconds to solve")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)

    return render(draw, (8.4, 3.2))


def _panel(axes: Any, rows: list[Row]) -> None:
    for embedding, (label, colour, marker) in CURVES.items():
        curve = grouped(rows, "embedding")[embedding,]
        widths = [row["width"] for row in curve]
        seconds = [row["solve_seconds"] for row in curve]
        axes.plot(widths, seconds, color=colour, marker=marker, label=label)
    axes.axhline(rows[0]["time_limit"], color="#1f2328", ls=":", linewidth=1, label="time limit")
    axes.set_xscale("log", base=2)
    axes.set(yscale="log", xlabel="hidden neurons")
    axes.set_xticks(widths, map(str, widths))
    axes.yaxis.set_major_formatter("{x:g}")
