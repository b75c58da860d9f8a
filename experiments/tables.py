"""Rewrites the manual's tables and plots, and the paper's tables, from the CSV files."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import mean

from absl import app

from experiments import accelerator_summary, anytime_summary
from experiments.common import OUTPUT, RESULTS, Row, read_rows
from experiments.daily_summary import (
    daily_backtest,
    daily_bikes,
    daily_shipment,
    daily_solves,
    daily_start,
    daily_tenfold,
)
from experiments.functions_summary import functions
from experiments.headlines import headlines
from experiments.heads_summary import heads, plot
from experiments.instant_summary import (
    instant,
    instant_fits,
    instant_large,
    instant_leads,
    instant_rivals,
    instant_shop,
)
from experiments.models_summary import models
from experiments.mpisppy_comparison import mpisppy
from experiments.nonlinear_summary import feeder, pooling
from experiments.paper_summary import (
    PRESET_FOLDER,
    causes,
    cliffs,
    paper_costs,
    paper_quality,
    paper_winners,
)
from experiments.paper_tables import write_tables
from experiments.real_size_summary import public, repeats, reuse, risk, studies
from experiments.recourse_summary import recourse_ablation
from experiments.scale_summary import (
    ablation,
    scale,
    scale_dask,
    scale_intervals,
    scale_sampled,
    scale_tenfold,
)
from experiments.states_summary import (
    states,
    states_backtest,
    states_lost_sales,
    states_paths,
    states_speed,
)
from experiments.tabular import Table, grouped, markdown, percent, span
from experiments.training_summary import search, search_baseline, search_profile

ROOT = RESULTS.parent.parent
README = ROOT / "README.md"
CLAIMS, DETAILS = ROOT / "docs/results.md", ROOT / "experiments/README.md"


def excess(row: Row, column: str) -> float:
    """How far a column lies above the reference, in percent."""
    return percent(row[column], row["reference"])


def quality(rows: list[Row], column: str) -> str:
    """One problem's quality in the measure that suits it, as a range over seeds."""
    seeds, name = grouped(rows, "seed").values(), rows[0]["problem"]
    if name.startswith("cflp"):
        return span((mean(row[column] for row in seed) for seed in seeds), "{:,.1f}")
    if name.startswith("sslp"):
        counts = (sum(abs(excess(row, column)) <= 0.001 for row in seed) for seed in seeds)
        return f"{span(counts, '{:.0f}')} of {len(rows) // len(seeds)} optimal"
    return span((mean(excess(row, column) for row in seed) for seed in seeds), "{:+.2f}%")


def fast(folder: Path) -> Table:
    table = [["Problem", "Fit (s)", "Peak GB", "Solve (s)", "Verify (s)", "Verified", "Unverified"]]
    fits = grouped(read_rows(folder / "fast_fits.csv"), "problem", "solver")
    solves = grouped(read_rows(folder / "fast_solves.csv"), "problem", "solver")
    for (name, solver), fitted in sorted(fits.items()):
        line = [name if solver == "auto" else f"{name} ({solver})"]
        line.append(span((row["seconds"] for row in fitted), "{:.0f}"))
        line.append(span((row["peak_gb"] for row in fitted), "{:.1f}"))
        if rows := solves.get((name, solver)):
            line.append(f"{mean(row['solve_seconds'] for row in rows):.2f}")
            line.append(f"{mean(row['verify_seconds'] for row in rows):.1f}")
            table.append([*line, quality(rows, "verified"), quality(rows, "unverified")])
    return table


def scaling(folder: Path) -> Table:
    groups = grouped(read_rows(folder / "scaling.csv"), "problem")
    counts = [f"{row['scenarios']:,} scenarios" for row in next(iter(groups.values()), [])]
    return [["Problem", *counts]] + [
        [name, *(f"{row['seconds']:.2g} s, {row['peak_mb']:.0f} MB" for row in rows)]
        for (name,), rows in groups.items()
    ]


def speed(folder: Path) -> Table:
    rows = read_rows(folder / "speed.csv")
    return [["What", "Milliseconds"]] + [
        [row["what"], f"{1000 * row['seconds']:.3g}"] for row in rows
    ]


def epochs(folder: Path) -> Table:
    return [["Best ICNN configuration of", "PyTorch (s)", "This project (s)", "Ratio"]] + [
        [row["configuration"], f"{slow:.2f}", f"{fast:.2f}", f"{slow / fast:.1f}"]
        for row in read_rows(folder / "epochs.csv")
        for slow, fast in [(row["torch_seconds"], row["jax_seconds"])]
    ]


def domains(folder: Path) -> Table:
    """Each domain's true cost against the box's. A trust region's range covers its penalties."""
    table = [["Problem", "The fit chose", "Convex hull (%)", "Trust region (%)"]]
    for (name,), rows in grouped(read_rows(folder / "domains.csv"), "problem").items():
        line = [name, " or ".join(sorted({row["chosen"] for row in rows}))]
        for way in ("hull", "trust"):
            costs = [(row[key], row["box"]) for row in rows for key in row if key.startswith(way)]
            line.append(span((round(percent(*pair), 1) for pair in costs), "{:+.1f}"))
        table.append(line)
    return table


def strategies(folder: Path) -> Table:
    """Each strategy of a fit, as a range over its seeds."""
    groups = grouped(read_rows(folder / "strategies.csv"), "problem", "strategy")
    forms = {"cost": "{:,.2f}", "expected_excess": "{:.1%}", "cpu_seconds": "{:.0f}"}
    return [["Problem", "Fit", "Mean true cost", "`expected_excess`", "CPU time (s)"]] + [
        [*key, *(span((row[column] for row in rows), form) for column, form in forms.items())]
        for key, rows in groups.items()
    ]


TABLES: dict[str, Callable[[Path], Table]] = {
    table.__name__: table
    for table in (
        *(fast, paper_quality, cliffs, paper_winners, paper_costs, causes, heads),
        *accelerator_summary.TABLES,
        *(scaling, speed, epochs, search, search_profile, search_baseline),
        *(studies, public, repeats, reuse, risk, mpisppy, models),
        *(instant, instant_leads, instant_rivals, instant_fits, instant_large, instant_shop),
        *(daily_shipment, daily_solves, daily_backtest, daily_bikes, daily_start, daily_tenfold),
        *(states, states_lost_sales, states_paths, states_speed, states_backtest),
        *(functions, feeder, pooling),
        *(scale, scale_sampled, scale_intervals, scale_tenfold, scale_dask, ablation),
        *(recourse_ablation, domains, strategies, anytime_summary.anytime, headlines),
    )
}


def regenerated(page: str, folder: Path) -> str:
    """The page, with the table after each `<!-- table: NAME -->` made afresh."""
    pattern = r"(<!-- table: (\w+) -->\n)(?:\|.*\n)*"
    return re.sub(pattern, lambda found: found[1] + markdown(TABLES[found[2]](folder)), page)


def main(_: Sequence[str]) -> None:
    folder = Path(OUTPUT.value)
    for page in (README, CLAIMS, DETAILS):
        page.write_text(regenerated(page.read_text(), folder))
    CLAIMS.with_name("anytime.png").write_bytes(anytime_summary.plot(folder))
    CLAIMS.with_name("heads.png").write_bytes(plot(folder))
    write_tables(folder / PRESET_FOLDER)


if __name__ == "__main__":
    app.run(main)
