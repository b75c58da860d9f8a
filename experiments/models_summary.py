"""The table of what `models` measured."""

from pathlib import Path

from experiments.common import read_rows
from experiments.tabular import Table

_COLUMNS = {
    "what": ("Problem", "{}"),
    "status": ("Status", "{}"),
    "objective": ("Objective", "{:,.10g}"),
    "reference": ("The library's own", "{:,.10g}"),
    "gap": ("Gap", "{:.1e}"),
    "seconds": ("Seconds", "{:.3g}"),
    "peak_gb": ("Peak GB", "{:.1f}"),
}


def models(folder: Path) -> Table:
    """A row for each run."""
    return [[title for title, _ in _COLUMNS.values()]] + [
        [
            "" if row.get(key) is None else form.format(row[key])
            for key, (_, form) in _COLUMNS.items()
        ]
        for row in read_rows(folder / "models.csv")
    ]
