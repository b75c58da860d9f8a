"""The tables and the plot of `experiments.heads`."""

from pathlib import Path
from typing import Any

from experiments.common import Row, read_rows
from experiments.paper_tables import PUBLISHED
from experiments.tabular import Table, grouped
from neur2sp_jax.report.plots import PREDICTED, TRUE, render

CURVES = {
    ("icnn", "plain"): ("ICNN, plain", TRUE, "o", "--"),
    ("icnn", "solve"): ("ICNN, solve", TRUE, "o", "-"),
    ("relu", "plain"): ("ReLU, plain", PREDICTED, "s", "--"),
    ("relu", "solve"): ("ReLU, solve", PREDICTED, "s", "-"),
    ("relu", "peer"): ("ReLU, gurobi-machinelearning", "#6e7781", "^", "--"),
}


def _rows(folder: Path, name: str) -> list[Row]:
    return sorted(read_rows(folder / f"{name}.csv"), key=lambda row: row["problem"])


def _seconds(row: Row) -> str:
    return f"{row['seconds']:.2g}" if row["solved"] else f"over {row['time_limit']:g}"


def heads(folder: Path) -> Table:
    """The published networks' seconds, from the fastest seed to the slowest."""
    rows = _rows(folder, "heads_published")
    names = [name for (name,) in grouped(rows, "problem")]
    seeds = grouped(sorted(rows, key=lambda row: row["seconds"]), "head", "model", "problem")
    table = [["Seconds", *names]]
    for head, title in (("icnn", "ICNN"), ("relu", "ReLU")):
        for model, kind in (("paper", "plain"), ("solve", "`solve`")):
            cells = (", ".join(map(_seconds, seeds[head, model, name])) for name in names)
            table.append([f"{title}, {kind}", *cells])
        paper = (PUBLISHED[f"{name}_100"][f"{head}_seconds"] for name in names)
        table.append([f"{title}, as published", *map(str, paper)])
    return table


def plot(folder: Path) -> bytes:
    """Solve time against width, with a panel for each problem."""
    rows = (row for row in _rows(folder, "heads") if row["depth"] == 1)
    problems = grouped(rows, "problem")

    def draw(blank: Any) -> None:
        figure = blank.figure
        blank.remove()
        panels = figure.subplots(1, len(problems), sharey=True, squeeze=False)[0]
        for axes, ((name,), group) in zip(panels, problems.items(), strict=True):
            _panel(axes, group)
            axes.set_title(name)
        panels[0].set_ylabel("seconds to solve")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)

    return render(draw, (8.4, 3.4))


def _panel(axes: Any, rows: list[Row]) -> None:
    for key, (label, colour, marker, style) in CURVES.items():
        curve = sorted(grouped(rows, "head", "model")[key], key=lambda row: row["width"])
        widths, seconds = ([row[column] for row in curve] for column in ("width", "seconds"))
        axes.plot(widths, seconds, color=colour, marker=marker, ls=style, label=label)
    axes.axhline(rows[0]["time_limit"], color="#1f2328", ls=":", linewidth=1, label="time limit")
    axes.set_xscale("log", base=2)
    axes.set(yscale="log", xlabel="hidden neurons")
    axes.set_xticks(widths, map(str, widths))
    axes.yaxis.set_major_formatter("{x:g}")
