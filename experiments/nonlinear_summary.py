"""The tables of what `nonlinear` measured."""

from pathlib import Path

from experiments.common import read_rows
from experiments.studies.pooling import REFERENCES
from experiments.tabular import Table, grouped, percent

_METHODS = {
    "extensive": "Clarabel on cvxpy's extensive form",
    "plain": "Plain `solve`",
    "improve": "`improve=60`",
}


def feeder(folder: Path) -> Table:
    rows = grouped(read_rows(folder / "nonlinear.csv"), "problem", "method")
    best, table = rows["feeder", "extensive"][0], [["Method", "True cost", "Excess", "Seconds"]]
    for method, title in _METHODS.items():
        row = rows["feeder", method][0]
        excess = percent(row["objective"], best["objective"])
        table.append([title, f"{row['objective']:.3f}", f"{excess:.2f}%", f"{row['seconds']:.2g}"])
    return table


def pooling(folder: Path) -> Table:
    rows = grouped(read_rows(folder / "nonlinear.csv"), "problem", "scenarios", "method")
    table = [["Scenarios", "Best known", "Published extensive form", "Published NN-E"]]
    table[0] += ["Plain `solve`", "`verify=8`"]
    for levels, references in REFERENCES.items():
        ours = (rows["pooling", levels**3, method][0] for method in ("plain", "verify"))
        cells = [f"{row['objective']:.2f} ({row['seconds']:.2g} s)" for row in ours]
        table.append([f"{levels**3:,}", *(f"{value:.2f}" for value in references), *cells])
    return table
