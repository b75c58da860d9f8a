"""The tables of the 100-configuration search."""

from collections.abc import Sequence
from pathlib import Path

from experiments.common import Row, read_rows
from experiments.tabular import Table, grouped

CURRENT = "current"
"""In the column `code`, this code as against a release."""


def padding(groups: Sequence[Row], configs: Sequence[Row], scenario_size: int) -> float:
    """The share of psi1's weights that only fill members up to their groups' widths.

    psi1 runs once for each scenario of a set, so it does most of the arithmetic.
    """
    own = sum(each["embed1"] * (scenario_size + each["embed2"]) for each in configs)
    padded = 0
    for group in groups:
        _, first, second, _ = group["widths"]
        padded += len(group["members"]) * first * (scenario_size + second)
    return 1 - own / padded


def search(folder: Path) -> Table:
    """The whole command, measured. A release stands beside the run that had the same labels."""
    header = ["Problem", "Samples", "Epochs", "Code", "Time (s)", "Of it, training (s)"]
    table = [[*header, "Peak GB", "Best validation MAE"]]
    runs = grouped(read_rows(folder / "search.csv"), "problem", "samples", "epochs")
    for (name, samples, epochs), rows in runs.items():
        if len({row["data"] for row in rows}) > 1:
            raise SystemExit(f"The searches on {name} had different labels. Measure them again.")
        for row in rows:
            times = (f"{row[column]:,.0f}" for column in ("seconds", "train_seconds"))
            outcome = f"{row['peak_gb']:.1f}", f"{row['validation_mae']:.4g}"
            table.append([name, f"{samples:,}", f"{epochs:,}", row["code"], *times, *outcome])
    return table


def _first_runs(folder: Path) -> list[Row]:
    return [row for row in read_rows(folder / "search.csv") if row["run"] == 1]


def search_profile(folder: Path) -> Table:
    """Where the time goes. Compiling takes what a second run on the cached programs saves."""
    header = ["Problem", "Code", "Groups", "Padding", "Programs compiled"]
    table = [[*header, "With those cached (s)", "Share spent compiling"]]
    for row in _first_runs(folder):
        plan = str(row["groups"]), f"{row['padding']:.0%}", str(row["programs"])
        times = f"{row['cached_seconds']:,.0f}", f"{1 - row['cached_seconds'] / row['seconds']:.0%}"
        table.append([row["problem"], row["code"], *plan, *times])
    return table


def search_baseline(folder: Path) -> Table:
    """The gain over PyTorch, as the factor that halving would give PyTorch too, and the rest."""
    times = "PyTorch, every epoch (s, extrapolated)", "PyTorch, halved (s, extrapolated)"
    table = [["Problem", *times, "This project (s, measured)", "Gain", "From halving", "The rest"]]
    paces = grouped(read_rows(folder / "search_torch.csv"), "problem", "samples")
    for row in _first_runs(folder):
        if row["code"] == CURRENT and (found := paces.get((row["problem"], row["samples"]))):
            pace, ours = found[0]["epoch_seconds"], row["seconds"]
            full = row["epochs"] * sum(pace)
            halved = sum(n * each for n, each in zip(row["member_epochs"], pace, strict=True))
            gains = (f"{gain:.1f}x" for gain in (full / ours, full / halved, halved / ours))
            table.append([row["problem"], *(f"{s:,.0f}" for s in (full, halved, ours)), *gains])
    return table
