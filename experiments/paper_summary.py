"""The comparison of the presets `local` and `search` with the paper."""

import math
from pathlib import Path
from statistics import mean, median

from experiments.common import Row, read_rows
from experiments.paper_tables import HEADS, PUBLISHED, read_results
from experiments.tabular import Table, grouped, percent, span

PRESET_FOLDER, SEARCH_FOLDER = "paper-local", "paper-search"
MATCH_POINTS = 0.5
"""We match the paper when our mean excess is within this many percentage points of its."""

_TITLES = {"icnn": "ICNN", "relu": "ReLU"}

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


def _shown(excess: float) -> str:
    return "none" if math.isinf(excess) else f"{round(excess, 2) + 0.0:.2f}"


def _judged(rows: list[Row], references: Costs) -> list[str]:
    """The median seed's excess beside the paper's, the worst seed's, and the verdict."""
    ours = [_our_excess(own, references) for own in grouped(rows, "seed").values()]
    theirs = mean(_published_excess(row, references) for row in rows)
    behind = median(ours) - theirs
    verdict = "**no**" if behind > MATCH_POINTS else "better" if behind < -MATCH_POINTS else "yes"
    return [f"{_shown(median(ours))} ({theirs:.2f})", _shown(max(ours)), verdict]


def paper_quality(folder: Path) -> Table:
    table = [["Problem", "ICNN", "Worst seed", "Matches", "ReLU", "Worst seed", "Matches"]]
    for (name,), rows in grouped(read_results(folder / PRESET_FOLDER)[1], "problem").items():
        found, references = grouped(rows, "method"), _references(folder, rows)
        table.append([name, *(c for head in HEADS for c in _judged(found[head,], references))])
    return table


def paper_winners(folder: Path) -> Table:
    """Each sweep at the paper's own budget, with the paper's figures in brackets."""
    fits, solves = read_results(folder / SEARCH_FOLDER)
    table = [["Problem", "Head", "The sweep (s)", "Winner", "Validation MAE", "Mean excess (%)"]]
    for fit in fits:
        name, head = fit["problem"], fit["method"]
        rows = grouped(solves, "problem", "method")[name, head]
        error = f"{fit['mae']:.3g} ({PUBLISHED[name][f'{head}_mae']:.3g})"
        found = f"{fit['train_seconds']:.0f}", fit["member"], error
        table.append([name, _TITLES[head], *found, _judged(rows, _references(folder, rows))[0]])
    return table


def paper_costs(folder: Path) -> Table:
    """The true cost of those winners' decisions, as a mean over the test sets of each size."""
    table = [["Problem", "Scenarios", "Reference", *_TITLES.values()]]
    for (name,), rows in grouped(read_results(folder / SEARCH_FOLDER)[1], "problem").items():
        references = _references(folder, rows)
        for (size,), sized in grouped(rows, "size").items():
            line = [name, f"{size:,}", f"{mean(references[row['set']] for row in sized):,.2f}"]
            for head in HEADS:
                ours = mean(row["true"] for row in sized if row["method"] == head)
                line.append(f"{ours:,.2f} ({PUBLISHED[f'{name}_{size}'][f'{head}_true']:,.2f})")
            table.append(line)
    return table


def causes(folder: Path) -> Table:
    """For each variant: the validation MAE, the excess over the column's best, and a MIP's time."""
    rows = read_rows(folder / "causes.csv")
    cases = grouped(rows, "problem", "head")
    cells = {
        (row["variant"], case): f"{float(format(row['validation_mae'], '.2g')):,g}; "
        f"+{percent(row['true'], min(each['true'] for each in own)):.1f}%"
        + (f"; {row['solve_seconds']:.1f} s" if row["head"] == "relu" else "")
        for case, own in cases.items()
        for row in own
    }
    titles = [f"{name}, {_TITLES[head]}" for name, head in cases]
    return [["Change", *titles]] + [
        [variant, *(cells.get((variant, case), "") for case in cases)]
        for (variant,) in grouped(rows, "variant")
    ]


def cliffs(folder: Path) -> Table:
    """The grids' excess of the distribution's best decision, and of those nearly as good."""
    table = [["Problem", "The best decision on the draws", "Decisions within 0.5% of it"]]
    for (name,), rows in grouped(read_rows(folder / "cliffs.csv"), "problem").items():
        best = min(rows, key=lambda row: row["validation_cost"])
        near = (
            row["grid_excess"]
            for row in rows
            if percent(row["validation_cost"], best["validation_cost"]) <= MATCH_POINTS
        )
        table.append([name, f"{best['grid_excess']:.2f}", span(near, "{:.2f}")])
    return table
