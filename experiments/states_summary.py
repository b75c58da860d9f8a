"""The tables of what `states` measured."""

from pathlib import Path
from statistics import mean

from experiments.common import Row, read_rows
from experiments.tabular import Table, grouped, percent, span

_REFERENCES = {
    "lost_sales": "the optimum",
    "reservoir": "a seasonal dynamic program",
    "hydro independent": "SDDP",
    "hydro persistent": "SDDP",
    "smoothing": "the optimal policy",
}


def _excess(row: Row) -> float:
    return percent(row["cost"], row["reference"])


def states(folder: Path) -> Table:
    rows = read_rows(folder / "states.csv")
    table = [["Study", "Runs", "Reference", "Mean excess", "Range"]]
    for name, reference in _REFERENCES.items():
        own = [_excess(row) for row in rows if row["problem"].startswith(name) and not row["seed"]]
        table.append([name, str(len(own)), reference, f"{mean(own):+.2f}%", span(own, "{:+.2f}%")])
    return table


def states_lost_sales(folder: Path) -> Table:
    cases = grouped(read_rows(folder / "states.csv"), "problem")
    return [["Penalty", *(f"Lead {lead}" for lead in range(1, 5))]] + [
        [
            str(penalty),
            *(
                span(map(_excess, cases[f"lost_sales {k} {penalty}",]), "{:+.2f}%")
                for k in range(1, 5)
            ),
        ]
        for penalty in (4, 9, 19, 39)
    ]


def states_paths(folder: Path) -> Table:
    sddp = {
        (row["problem"], row["run"]): row["cost"] for row in read_rows(folder / "states_sddp.csv")
    }
    table = [["Study", "Replayed on", "Our cost", "Reference", "Excess", "`experiments/sddp.py`"]]
    for row in sorted(read_rows(folder / "states.csv"), key=lambda row: row["problem"]):
        if not row["problem"].startswith("lost_sales"):
            own = sddp.get((row["problem"], row["run"]))
            costs = (f"{row[key]:,.0f}" for key in ("cost", "reference"))
            path = row["run"].replace("_", " ").replace("later", "later periods")
            table.append(
                [
                    row["problem"],
                    path,
                    *costs,
                    f"{_excess(row):+.1f}%",
                    f"{own:,.0f}" if own else "",
                ]
            )
    return table


def states_speed(folder: Path) -> Table:
    return [
        ["Study", "Periods solved", "Fit (s)", "Peak GB", "`solve` (ms)", "The builder (ms)"]
    ] + [
        [
            *(
                row["problem"],
                f"{row['solves']:,}",
                f"{row['seconds']:.0f}",
                f"{row['peak_gb']:.1f}",
            ),
            *(f"{row[key]:.1f}" for key in ("solve_ms", "build_ms")),
        ]
        for row in read_rows(folder / "states_speed.csv")
    ]


def states_backtest(folder: Path) -> Table:
    (row,) = read_rows(folder / "states_backtest.csv")
    table = [[f"{row['days']} days", "Realised cost, millions", "Our saving", "95% interval"]]
    table.append(["With the cost-to-go", f"{row['decision'] / 1e6:.2f}", "", ""])
    for key, title in (
        ("myopic", "Myopic, by a search of 5 s"),
        ("fitted", "Myopic, by a surrogate"),
    ):
        total, lower, upper = (row[f"{key}_{end}"] / 1e6 for end in ("total", "lower", "upper"))
        table.append(
            [title, f"{row[key] / 1e6:.2f}", f"{total:.2f}", f"{lower:.2f} to {upper:.2f}"]
        )
    return table
