"""The table of what `functions` measured."""

from pathlib import Path
from statistics import median

from experiments.common import read_rows
from experiments.tabular import Table, grouped, span


def functions(folder: Path) -> Table:
    table = [
        ["Simulator", "Calls", "Workers", "Fits", "Optimum", "Median cost", "Range", "Fit (s)"]
    ]
    fits = grouped(read_rows(folder / "functions.csv"), "study", "samples", "workers")
    for (study, samples, workers), rows in fits.items():
        costs, seconds = ([row[column] for row in rows] for column in ("true", "seconds"))
        found = f"{rows[0]['best']:.3f}", f"{median(costs):.3f}", span(costs, "{:.3f}")
        counts = f"{samples:,}", str(workers or 1), str(len(rows))
        table.append([study, *counts, *found, span(seconds, "{:.0f}")])
    return table
