"""The table and the plot of what `anytime` measured."""

from pathlib import Path
from typing import Any

from experiments.common import Row, read_rows
from experiments.tabular import Table, grouped
from neur2sp_jax.report.plots import PREDICTED, TRUE, render

TITLES = {"lots": "Lot sizing", "expansion": "Capacity expansion"}
CURVES = {
    "network": ("the network, then the search", TRUE, "o"),
    "search": ("the search, with no fit", PREDICTED, "s"),
    "extensive": ("the extensive form", "#6e7781", "^"),
}


def _studies(folder: Path) -> dict[str, list[Row]]:
    """Each study's decisions, with their `excess` in percent over the best of any call."""
    studies = {}
    for (name,), rows in grouped(read_rows(folder / "anytime.csv"), "problem").items():
        costs = (row["sign"] * row["objective"] for row in rows if row["objective"] is not None)
        best = min(costs)
        studies[TITLES.get(name, name)] = [
            row | {"excess": 100 * (row["sign"] * row["objective"] - best) / abs(best)}
            for row in rows
            if row["objective"] is not None
        ]
    return studies


def anytime(folder: Path) -> Table:
    """The instant answer, and each method's longest call."""
    table = [["Above the best found", "The network", "Then the search", "Search alone"]]
    table[0].append("Extensive form")
    for title, rows in _studies(folder).items():
        calls, longest = grouped(rows, "method", "limit"), max(row["limit"] for row in rows)
        chosen = (calls.get(key) for key in [("network", 0), *((way, longest) for way in CURVES)])
        table.append([title, *(_cell(*call) if call else "no decision" for call in chosen)])
    return table


def _cell(row: Row) -> str:
    return f"{row['excess']:.1f}% in {row['seconds']:.2g} s"


def plot(folder: Path) -> bytes:
    """Excess against seconds, with a panel for each study."""
    studies = _studies(folder)

    def draw(blank: Any) -> None:
        figure = blank.figure
        blank.remove()
        panels = figure.subplots(1, len(studies), squeeze=False)[0]
        for axes, (title, rows) in zip(panels, studies.items(), strict=True):
            for (method,), calls in grouped(rows, "method").items():
                label, colour, marker = CURVES[method]
                seconds, excess = ([row[key] for row in calls] for key in ("seconds", "excess"))
                axes.plot(seconds, excess, color=colour, marker=marker, label=label, clip_on=False)
            axes.set(title=title, xscale="log", xlabel="seconds")
            axes.set_yscale("symlog", linthresh=1, linscale=0.5)
            axes.set_ylim(0, 1.5 * max(1, *(row["excess"] for row in rows)))
            axes.set_xticks([0.03, 0.1, 0.3, 1, 3, 10], ["0.03", "0.1", "0.3", "1", "3", "10"])
            ticks = [tick for tick in (0, 1, 3, 10, 30, 100) if tick < axes.get_ylim()[1]]
            axes.set_yticks(ticks, [f"{tick}%" for tick in ticks])
            axes.minorticks_off()
        panels[0].set_ylabel("true cost above the best found")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)

    return render(draw, (8.4, 3.4))
