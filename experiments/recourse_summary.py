"""The table of `recourse_ablation`. Each run is compared with the unchanged one of its seed."""

from pathlib import Path

from experiments.common import Row, read_rows
from experiments.tabular import Table, grouped, span

Pairs = list[tuple[Row, Row]]


def _change(pairs: Pairs, column: str) -> str:
    """The range of a column's change, in percent of the unchanged run's cost."""
    shares = [
        round(100 * (run[column] - base[column]) / abs(base["cost"]), 2)
        for run, base in pairs
        if base[column] is not None
    ]
    return span(shares, "{:+.2f}").replace("+0.00", "0") if shares else ""


def _time(pairs: Pairs) -> str:
    """The range of the times' ratio. A pair in which a limit stopped a proof is only counted."""
    stopped = [[row["status"] == "time_limit" for row in pair] for pair in pairs]
    ratios = [
        run["seconds"] / base["seconds"]
        for (run, base), either in zip(pairs, stopped, strict=True)
        if not any(either)
    ]
    without, with_it = map(sum, zip(*stopped, strict=True))
    cells = [
        span(ratios, "{:.1f}") if ratios else "",
        f"no proof in {without} of {len(pairs)}" if without else "",
        f"none with it in {with_it}" if with_it else "",
    ]
    return "; ".join(filter(None, cells))


def recourse_ablation(folder: Path) -> Table:
    """Each shortcut in solving recourse problems, on each task that was run without it."""
    lines = []
    rows = read_rows(folder / "recourse_ablation.csv")
    for (task, name, count), trial in grouped(rows, "task", "problem", "scenarios").items():
        parts = grouped(trial, "without")
        bases = {row["seed"]: row for row in parts.pop(("nothing",))}
        problem = f"{name} on {count:,}" if count else name
        for (part,), runs in parts.items():
            pairs = [(run, bases[run["seed"]]) for run in runs]
            changes = _change(pairs, "cost"), _change(pairs, "bound"), _time(pairs)
            change = f"without {part}".removeprefix("without nothing, ")
            lines.append([change, task, problem, *changes])
    header = ["Change", "Task", "Problem", "Cost (%)", "Bound (%)", "Time ratio"]
    return [header, *sorted(lines, key=lambda line: line[0].lower())]
