"""The report's sections about a decision."""

import string
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.deciding.efficient_frontier import Point, Tail, best_point
from neur2sp_jax.deciding.results import wording
from neur2sp_jax.deciding.results.display import Facts, Listing, Variables, tag
from neur2sp_jax.deciding.results.groups import group_variables
from neur2sp_jax.deciding.results.wording import (
    Record,
    counted,
    difference,
    noun,
    number,
    percent,
    tail_name,
)
from neur2sp_jax.report import plots
from neur2sp_jax.report.analysis import Analysis
from neur2sp_jax.report.blocks import Gallery, card, folded, prose, remark, side_by_side

_UNSTUDIED = "The report could not work this out; see the warnings above."
_WORTH_SAYING = 1e-4  # Relative. A smaller improvement is no reason to solve again.
_SAME = 1e-6  # Relative. Values this close would print alike.
_UNFOLDED_CHANGES, _MOST_CHANGES = 8, 300


def cost(analysis: Analysis, gallery: Gallery) -> str:
    """Now and later, the distribution and its tail, and the worst scenarios."""
    data, tail, word = analysis.solution, analysis.tail, noun(analysis.solution)
    if data["objective"] is None:
        return Facts(wording.cost_lines(data)).html()
    caption = (
        f"The true total {word} in each scenario, with the worst {percent(1 - tail.level)} in red."
    )
    worst = [
        (wording.scenario_name(w["scenario"]), percent(w["probability"]), number(w["objective"]))
        for w in data["worst_scenarios"]
    ]
    figures = Listing((), [(k, number(v)) for k, v in _figures(data, tail).items()]).html()
    columns = ("Worst scenarios", "probability", f"total {word}")
    listed = Listing(columns, worst).html() if worst else ""
    return gallery.figure(caption, plots.distribution, data, tail) + figures + listed


def gain(analysis: Analysis) -> str:
    """The decision beside the plan for the average scenario, and that plan."""
    data, average = analysis.solution, analysis.average
    if average is None:
        return remark(analysis.missing.get("average", _UNSTUDIED))
    plan = Variables(data["names"], average.x.tolist()).html()
    details = _changes(data["names"], {"this decision": data["x"], "average plan": average.x})
    details += folded("The plan for the average scenario", plan)
    lead = "The usual shortcut plans as if the average scenario were certain."
    if average.record is None:
        lead += (
            f" That plan has no feasible recourse in {counted(average.failing, 'scenario')}, so it "
            f"has no {noun(data)} to compare."
        )
        return tag("p", lead) + details
    own, other = (_figures(record, analysis.tail) for record in (data, average.record))
    gains = {key: analysis.tail.sign * difference(other[key], own[key]) for key in own}
    rows = [(key, *map(number, (own[key], other[key], gains[key]))) for key in own]
    compared = Listing(("", "this decision", "average plan", "gain"), rows).html()
    return tag("p", f"{lead} Here both plans face the same scenarios.") + compared + details


def certainty(analysis: Analysis) -> str:
    """The bound, the interval, and what they mean."""
    data = analysis.solution
    lines = [("status", data["status"]), *wording.certainty_lines(data)]
    meaning = []
    if data["lower_bound"] is not None:
        meaning.append("No decision can beat the bound on these scenarios.")
    if data["confidence_interval"]:
        measure = "mean" if data["cvar"] is None else "mix of mean and CVaR"
        meaning.append(
            f"The interval is for this decision's {measure} under the problem's whole "
            "distribution, from new draws. It can lie elsewhere if these scenarios are few, or "
            "are a forecast."
        )
    return Facts(lines).html() + "".join(map(remark, meaning))


def trade_off(analysis: Analysis, gallery: Gallery) -> str:
    """Mean against CVaR, and how the decision changes along the way."""
    data, tail, word = analysis.solution, analysis.tail, noun(analysis.solution)
    if not analysis.frontier:
        return remark(analysis.missing.get("trade-off", _UNSTUDIED))
    own, proved = tail.point(data), analysis.frontier.proved
    points = dict(zip(string.ascii_uppercase, analysis.frontier.points, strict=False))
    mine = [np.array_equal(p.x, own.x) for p in points.values()]
    rows = [
        (key, ", ".join(map(number, p.weights)), *map(number, (p.mean, p.cvar, p.first_stage_cost)))
        for key, p in points.items()
    ]
    chosen = mine.index(True) if any(mine) else None
    columns = ("Plan", "weight", f"mean {word}", "CVaR", "now")
    listed = Listing(columns, rows, "figures frontier", chosen).html()
    quality = "is proved optimal" if proved else "is the best that a short search found"
    listed += remark(
        f"CVaR is the {tail_name(tail.level)}, and all figures are true {word}s. Each plan "
        f"{quality} for its weight on CVaR. {'This decision is in blue. ' * any(mine)}"
        f"For another, solve with `improve` and `risk=CVaR({tail.level:g}, WEIGHT)`."
    )
    lead = prose(_cost_of_caution(points, word, proved))
    if len(points) == 1 and mine[0]:
        return lead + listed
    decisions: dict[str, Array] = {letter: p.x for letter, p in points.items()}
    differences = _changes(data["names"], decisions if any(mine) else {"this": own.x} | decisions)
    best = "lower left" if tail.sign > 0 else "upper right"
    caption = f"Mean against CVaR. Better is to the {best}."
    chart = gallery.figure(caption, plots.frontier, points, own, word, tail)
    return lead + side_by_side(chart, listed + differences)


def search(data: Record, gallery: Gallery) -> str:
    """The candidates, the bound over time, and the times."""
    cards = []
    if data["candidates"]:
        caption = "The surrogate's best decisions. Those without a true value lost the race early."
        chart = gallery.figure(caption, plots.candidates, data)
        cards.append(card(f"True against predicted {noun(data)}", chart))
    if data["history"]:
        caption = "The optimum lies between the two lines."
        cards.append(card("The bound over time", gallery.figure(caption, plots.bounds, data)))
    effort = Facts(wording.key_lines(data, ("solver", "seconds")))
    return side_by_side(*cards, card("The solve", effort.html()))


def warnings(analysis: Analysis) -> list[str]:
    """Everything that should give a planner pause."""
    data, tail = analysis.solution, analysis.tail
    lines = dict(wording.certainty_lines(data))
    notes = [
        *data["notes"],
        *(analysis.missing[k] for k in ("cost", "interval") if k in analysis.missing),
    ]
    if data["limited_solves"]:
        notes.append(f"The true {noun(data)} {lines['unproven']}.")
    if data["slack_used"]:
        notes.append(f"Some second-stage rows are violated: slack is {lines['slack']}.")
    if analysis.frontier and data["cvar_level"] in (None, tail.level):
        points, weight = analysis.frontier.points, data["cvar_weight"] or 0.0
        best = points[best_point(points, weight, tail)].objective(weight)
        if tail.sign * (data["objective"] - best) > _WORTH_SAYING * abs(best):
            notes.append(
                f"The report met a better decision, at {number(best)} against "
                f"{number(data['objective'])}. It is in the trade-off below; solve again with a "
                "longer `improve`."
            )
    return notes


def _figures(data: Record, tail: Tail) -> dict[str, float]:
    now, word = data["first_stage_cost"], noun(data)
    split = {} if now is None else {"Now": now, "Later, on average": difference(data["mean"], now)}
    figures = split | {
        f"Mean {word}": data["mean"],
        tail_name(tail.level).capitalize(): tail.point(data).cvar,
        "Worst case": data["spread"]["maximum" if tail.sign > 0 else "minimum"],
    }
    if data["cvar"] is not None:
        weight, share = number(data["cvar_weight"], 3), percent(1 - data["cvar_level"])
        figures[f"Objective, with weight {weight} on the worst {share}"] = data["objective"]
    return figures


def _cost_of_caution(points: Mapping[str, Point], word: str, proved: bool) -> str:
    (first, bold), (last, cautious) = (list(points.items())[end] for end in (0, -1))
    if first == last and proved:
        return "Nothing: one plan is optimal at every weight below."
    if first == last:
        return "No trade-off was met, but the searches were too short to tell. Raise `time_limit`."
    return (
        f"From plan {first} to plan {last}, giving up {number(abs(cautious.mean - bold.mean))} in "
        f"mean {word} makes the bad outcomes better by {number(abs(cautious.cvar - bold.cvar))}."
    )


def _changes(names: Sequence[str], decisions: Mapping[str, Any]) -> str:
    """The variables that differ. If they are many, each group's total comes first."""
    grouped = [group_variables(names, list(x)) for x in decisions.values()]
    totals, rows = [], []
    for versions in zip(*grouped, strict=True):
        values = np.array([[member.value for member in group.members] for group in versions]).T
        moved = np.flatnonzero(np.ptp(values, axis=1) > _SAME * abs(values).max(axis=1))
        rows += [(versions[0].members[i].name, *map(number, values[i].tolist())) for i in moved]
        if versions[0].name and len(moved):
            sums = values.sum(axis=0).tolist()
            totals.append((f"{versions[0].name}, in all", *map(number, sums)))
    if not rows:
        return ""
    columns = ("What changes", *decisions)
    listed = Listing(columns, rows[:_MOST_CHANGES]).html()
    if len(rows) <= _UNFOLDED_CHANGES:
        return listed
    if len(rows) > _MOST_CHANGES:
        listed += remark(f"Not shown: {counted(len(rows) - _MOST_CHANGES, 'more variable')}.")
    summed = Listing(columns, totals).html() if totals else ""
    return summed + folded(f"The {len(rows):,} variables that differ", listed)
