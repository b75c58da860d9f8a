"""The tables of `experiments.accelerator`, for the machine and the size that it last ran at."""

from pathlib import Path

import numpy as np

from experiments.common import Row, read_rows
from experiments.tabular import Table, grouped

_CHECKS = {
    "again": "The same, in a new process",
    "resumed": "Stopped by SIGTERM and resumed",
    "cpu": "The CPU, with `--stacked`",
    "tf32": "`--nofull_precision`",
}
_WAYS = {
    "stacked": "Stacked",
    "tf32": "Stacked, `--nofull_precision`",
    "autotuned": "Stacked, `--nofull_precision --nodeterministic`",
    "alone": "One by one (extrapolated)",
    "torch": "One by one in PyTorch (extrapolated)",
    "cpu": "One by one on the machine's CPU (extrapolated)",
}


def _ways(folder: Path, name: str) -> dict[str, Row]:
    rows = read_rows(folder / f"accelerator_{name}.csv")
    *_, latest = grouped(rows, "device", "cores", "jax", "samples", "configs", "epochs").values()
    return {row["way"]: row for row in latest}


def accelerator_checks(folder: Path) -> Table:
    """The largest relative difference in any member's validation error from the first run's."""
    rows = _ways(folder, "checks")
    first, last = "Difference after one epoch", "After four"
    table, reference = [["Against a first run", "Same weights", first, last]], rows["device"]
    for way, title in _CHECKS.items():
        apart = abs(np.divide(rows[way]["errors"], reference["errors"]) - 1).max(axis=0)
        same = "yes" if rows[way]["weights"] == reference["weights"] else "no"
        table.append([title, same, *(f"{share:.1e}" if share else "0" for share in apart[[0, -1]])])
    return table


def accelerator_epochs(folder: Path) -> Table:
    """One epoch of all configurations, once everything is compiled."""
    rows = _ways(folder, "epochs")
    table = [["An epoch of all configurations", "Seconds", "Against stacked", "A compilation (s)"]]
    for way, title in _WAYS.items():
        if row := rows.get(way):
            ratio, compiling = row["seconds"] / rows["stacked"]["seconds"], row["compile_seconds"]
            cells = f"{row['seconds']:.3g}", f"{ratio:.3g}", f"{compiling:.1f}" if compiling else ""
            table.append([title, *cells])
    return table


def accelerator_search(folder: Path) -> Table:
    """The whole sweep, beside what its members' epochs would take in the PyTorch loop."""
    rows, torch = _ways(folder, "search"), _ways(folder, "epochs").get("torch")
    table = [["The sweep with halving", "Seconds", "Programs", "Peak GB", "Best validation MAE"]]
    for way, title in {"first": "Nothing compiled", "cached": "Programs cached"}.items():
        if row := rows.get(way):
            peak = f"{row['peak_gb']:.1f}" if row["peak_gb"] else ""
            cells = f"{row['seconds']:.0f}", str(row["programs"]), peak
            table.append([title, *cells, f"{row['validation_mae']:.3f}"])
    if torch:
        halved = np.dot(torch["each"], rows["first"]["member_epochs"])
        table.append(["The same epochs in PyTorch (extrapolated)", f"{halved:,.0f}", "", "", ""])
    return table


def planner_constants(folder: Path) -> tuple[float, float, float]:
    """Operations a second and seconds a step, by relative least squares, and the worst miss."""
    rows = _ways(folder, "epochs")
    work = np.array(rows["stacked"]["work"] + rows["alone"]["work"])
    relative = work[:, :2] / work[:, 2:]
    scale = relative.max(axis=0)
    each = np.linalg.lstsq(relative / scale, np.ones(len(work)))[0] / scale
    return 1 / each[0], each[1], abs(relative @ each - 1).max()


def accelerator_constants(folder: Path) -> Table:
    """The planner's model of the device."""
    speed, overhead, miss = planner_constants(folder)
    stacked = _ways(folder, "epochs")["stacked"]
    each = stacked["others_compile_seconds"] / max(stacked["programs"] - 1, 1)
    header = ["Operations a second", "Overhead of a step (s)", "Largest error of those two"]
    return [
        [*header, "A compilation beside others (s)"],
        [f"{speed:.1e}", f"{overhead:.1e}", f"{miss:.0%}", f"{each:.1f}"],
    ]


TABLES = (accelerator_checks, accelerator_epochs, accelerator_search, accelerator_constants)
