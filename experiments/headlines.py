"""The headline comparison with peers and published values, from other experiments' results."""

from pathlib import Path
from statistics import mean

from experiments.common import read_rows
from experiments.paper_summary import SEARCH_FOLDER
from experiments.paper_tables import PUBLISHED, read_results
from experiments.tabular import Table, grouped, span


def headlines(folder: Path) -> Table:
    rows = _facilities, _sweeps, _forecasts, _backtest, _inventories, _proofs, _hedging
    return [["Problems", "This project", "Compared with"], *(row(folder) for row in rows)]


def _sweeps(folder: Path) -> list[str]:
    fits, _ = read_results(folder / SEARCH_FOLDER)
    seconds = span((fit["train_seconds"] for fit in fits), "{:.0f}")
    errors = (1 - fit["mae"] / PUBLISHED[fit["problem"]][f"{fit['method']}_mae"] for fit in fits)
    return [
        "The paper's 100 configurations, with halving, on one H100",
        f"a sweep takes {seconds} s, and its winner's validation error is "
        f"{span(errors, '{:.0%}')} lower",
        "the paper's winners, on two problems",
    ]


def _inventories(folder: Path) -> list[str]:
    rows = read_rows(folder / "states.csv")
    rows = [row for row in rows if row["problem"].startswith("lost_sales")]
    own = [row for row in rows if not row["seed"]]
    worst = max(row["cost"] / row["reference"] - 1 for row in rows)
    return [
        f"Zipkin's {len(own)} inventories with lost sales",
        f"the learned policy costs at most {worst:.1%} more",
        "the optimal policy",
    ]


def _forecasts(folder: Path) -> list[str]:
    parts = (
        read_rows(folder / f"instant_{part}.csv") for part in ("leads", "rivals", "references")
    )
    sets = grouped((row for part in parts for row in part), "problem", "set").values()
    merged = ({key: value for row in same for key, value in row.items()} for same in sets)
    studies = grouped((row for row in merged if {"instant", "mean_value"} <= row.keys()), "problem")
    times = (1000 * mean(row["instant_seconds"] for row in rows) for rows in studies.values())
    savings = (
        mean(r["sign"] * (r["mean_value"] - r["instant"]) / abs(r["mean_value"]) for r in rows)
        for rows in studies.values()
    )
    return [
        f"{len(studies)} planning models, after one fit each",
        f"`solve` takes {span(times, '{:.0f}')} ms, and saves {span(savings, '{:.1%}')}",
        "planning for the average scenario",
    ]


def _backtest(folder: Path) -> list[str]:
    (row,) = read_rows(folder / "daily_backtest.csv")
    total, lower, upper = (
        row[f"forecast_{k}"] / row["forecast"] for k in ("total", "lower", "upper")
    )
    return [
        f"Unit commitment on {row['days']} days of real wind, after one fit",
        f"`solve` saves {total:.1%} (95% interval: {lower:.1%} to {upper:.1%})",
        "planning on the point forecast",
    ]


def _facilities(folder: Path) -> list[str]:
    rows = (row for row in read_rows(folder / "fast_solves.csv") if row["solver"] == "auto")
    sizes = sorted(grouped((r for r in rows if r["problem"].startswith("cflp")), "problem").items())
    ours = (mean(row["verified"] for row in rows) for _, rows in sizes)
    theirs = (PUBLISHED[f"{name}_100"]["icnn_true"] for (name,), _ in sizes)
    return [
        "The paper's facility location, in three sizes",
        "decisions from `--verify=8` have true costs of "
        + "; ".join(f"{cost:,.0f}" for cost in ours),
        f"the paper's ICNN: {'; '.join(f'{cost:,.0f}' for cost in theirs)}",
    ]


def _proofs(folder: Path) -> list[str]:
    rows = [row for row in read_rows(folder / "proofs.csv") if row["problem"].startswith("sslp1")]
    seconds = [row["seconds"] for row in rows if row["status"] == "optimal"]
    published = span((row["published_seconds"] for row in rows), "{:,.0f}")
    return [
        f"Chen and Luedtke's {len(rows)} server location instances",
        f"`--certify` proves {len(seconds)} of them optimal, each in {span(seconds, '{:.0f}')} s",
        f"their {published} s, on their machine",
    ]


def _hedging(folder: Path) -> list[str]:
    rows = read_rows(folder / "mpisppy.csv")
    reached = [row["reach_seconds"] for row in rows if row["reach_seconds"] is not None]
    theirs = span((row["ph_seconds"] for row in rows), "{:.0f}")
    return [
        f"{len(rows)} Pyomo models, on one core",
        f"the search matches mpi-sppy's cost on {len(reached)} of them, "
        f"in {span(reached, '{:.1f}')} s",
        f"its progressive hedging: {theirs} s",
    ]
