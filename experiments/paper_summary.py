"""The results page's comparison of the preset `local` with the paper, one line a problem."""

import math
from pathlib import Path
from statistics import mean

from experiments.common import Row, read_rows
from experiments.paper_tables import HEADS, PUBLISHED, read_results
from experiments.tabular import Table, grouped, percent

PRESET_FOLDER = "paper-local"
MATCH_POINTS = 0.5
"""We match the paper when our mean excess is within this many percentage points of its."""

Costs = dict[str, float]
"""The reference cost of each of a problem's test sets."""


def _references(folder: Path, rows: list[Row]) -> Costs:
    """The optima or, where they are unknown, the verified costs of the recipe `fast`."""
    if rows[0]["optimum"] is not None:
        return {row["set"]: row["optimum"] for row in rows}
    fast = grouped(read_rows(folder / "fast_solves.csv"), "problem", "solver", "seed")
    return {row["scenarios"]: row["verified"] for row in fast[rows[0]["problem"], "auto", 0]}


def _our_excess(rows: list[Row], references: Costs) -> float:
    costs = (math.inf if row["true"] is None else row["true"] for row in rows)
    return mean(
        percent(cost, references[row["set"]]) for cost, row in zip(costs, rows, strict=True)
    )


def _published_excess(row: Row, references: Costs) -> float:
    """The paper gives a gap on each SIPLIB instance, and else the mean cost of a size's sets."""
    published, method = PUBLISHED[row["row"]], row["method"]
    if row["set"] == row["row"]:
        return published[f"{method}_siplib_gap"]
    sized = (cost for label, cost in references.items() if label.startswith(f"{row['size']}:"))
    return percent(published[f"{method}_true"], mean(sized))


def _shown(rows: list[Row], references: Costs) -> str:
    if missing := sum(row["true"] is None for row in rows):
        return f"none on {missing} of {len(rows)}"
    return f"{round(_our_excess(rows, references), 2) + 0.0:.2f}"


def paper_quality(folder: Path) -> Table:
    table = [["Problem", "Sets", "ICNN", "Matches", "ReLU", "Matches", "Extensive form"]]
    for (name,), rows in grouped(read_results(folder / PRESET_FOLDER)[1], "problem").items():
        found, references = grouped(rows, "method"), _references(folder, rows)
        line = [name, str(len(grouped(rows, "set")))]
        for head in HEADS:
            theirs = mean(_published_excess(row, references) for row in found[head,])
            behind = _our_excess(found[head,], references) - theirs
            verdict = "better" if behind < -MATCH_POINTS else "yes"
            line.append(f"{_shown(found[head,], references)} ({theirs:.2f})")
            line.append("**no**" if behind > MATCH_POINTS else verdict)
        table.append([*line, _shown(found["extensive",], references)])
    return table
