"""The report's sections about a decision."""

import functools
import string
from collections.abc import Mapping

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.deciding.efficient_frontier import Point, Tail, best_point
from neur2sp_jax.deciding.results import markup, wording
from neur2sp_jax.deciding.results.markup import table, tag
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
from neur2sp_jax.report.analysis import Analysis, point
from neur2sp_jax.report.blocks import Gallery, folded, prose, remark, side_by_side
from neur2sp_jax.report.changes import changes

_UNSTUDIED = "The report could not work this out; see the warnings above."
_WORTH_SAYING = 1e-4  # Relative. A smaller improvement is no reason to solve again.


def cost(analysis: Analysis, gallery: Gallery) -> str:
    """Now and later, the distribution and its tail, and the worst scenarios."""
    data, tail, word = analysis.solution, analysis.tail, noun(analysis.solution)
    if data["objective"] is None:
        return table((), wording.cost_lines(data), "facts")
    cvar = point(data, tail).cvar
    draw = functools.partial(plots.distribution, solution=data, word=word, tail=tail, cvar=cvar)
    caption = (
        f"The true total {word} in each scenario, with the worst {percent(1 - tail.level)} in red."
    )
    worst = [
        (
            wording.scenario_name(row["scenario"]),
            percent(row["probability"]),
            number(row["objective"]),
        )
        for row in data["worst_scenarios"]
    ]
    figures = table((), [(k, number(v)) for k, v in _figures(data, tail).items()], "figures")
    columns = ("Worst scenarios", "probability", f"total {word}")
    listed = table(columns, worst, "figures") if worst else ""
    return gallery.figure("distribution", caption, draw) + figures + listed


def gain(analysis: Analysis) -> str:
    """The decision beside the plan for the average scenario, and that plan."""
    data, average = analysis.solution, analysis.average
    if average is None:
        return remark(analysis.missing.get("average", _UNSTUDIED))
    plan = folded(
        "The plan for the average scenario", markup.decision(data["names"], average.x.tolist())
    )
    lead = "The usual shortcut plans as if the average scenario were certain."
    differences = changes(data["names"], {"this decision": data["x"], "average plan": average.x})
    if average.priced is None:
        lead += (
            f" That plan has no feasible recourse in {counted(average.failing, 'scenario')}, so it "
            f"has no {noun(data)} to compare."
        )
        return tag("p", lead) + differences + plan
    own, other = (_figures(record, analysis.tail) for record in (data, average.priced))
    rows = [
        (
            key,
            *map(
                number,
                (own[key], other[key], analysis.tail.sign * difference(other[key], own[key])),
            ),
        )
        for key in own
    ]
    compared = table(("", "this decision", "average plan", "gain"), rows, "figures")
    return (
        tag("p", f"{lead} Here both plans face the same scenarios.") + compared + differences + plan
    )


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
    return table((), lines, "facts") + "".join(map(remark, meaning))


def trade_off(analysis: Analysis, gallery: Gallery) -> str:
    """Mean against CVaR, and how the decision changes along the way."""
    data, tail, word = analysis.solution, analysis.tail, noun(analysis.solution)
    if not analysis.frontier:
        return remark(analysis.missing.get("trade-off", _UNSTUDIED))
    own, proved = point(data, tail), analysis.frontier.proved
    points = dict(zip(string.ascii_uppercase, analysis.frontier.points, strict=False))
    mine = [np.array_equal(p.x, own.x) for p in points.values()]
    rows = [
        (
            letter,
            ", ".join(map(number, p.weights)),
            *map(number, (p.mean, p.cvar, p.first_stage_cost)),
        )
        for letter, p in points.items()
    ]
    columns = ("Plan", "weight", f"mean {word}", "CVaR", "now")
    listed = table(columns, rows, "figures frontier", mine.index(True) if any(mine) else None)
    quality = "is proved optimal" if proved else "is the best that a short search found"
    listed += remark(
        f"CVaR is the {tail_name(tail.level)}, and all figures are true {word}s. Each plan "
        f"{quality} for its weight on CVaR. {'This decision is in blue. ' * any(mine)}"
        f"For another, solve with --improve, --cvar_level={tail.level:g} and its --cvar_weight."
    )
    lead = prose(_price_of_caution(points, word, proved))
    if len(points) == 1 and mine[0]:
        return lead + listed
    decisions: dict[str, Array] = {letter: p.x for letter, p in points.items()}
    differences = changes(data["names"], decisions if any(mine) else {"this": own.x} | decisions)
    draw = functools.partial(plots.frontier, points=points, own=own, word=word, tail=tail)
    best = "lower left" if tail.sign > 0 else "upper right"
    chart = gallery.figure("frontier", f"Mean against CVaR. Better is to the {best}.", draw)
    return lead + side_by_side(chart, listed + differences)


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
                "longer --improve."
            )
    return notes


def _figures(data: Record, tail: Tail) -> dict[str, float]:
    now, word = data["first_stage_cost"], noun(data)
    split = {} if now is None else {"Now": now, "Later, on average": difference(data["mean"], now)}
    figures = split | {
        f"Mean {word}": data["mean"],
        tail_name(tail.level).capitalize(): point(data, tail).cvar,
        "Worst case": data["spread"]["maximum" if tail.sign > 0 else "minimum"],
    }
    if data["cvar"] is not None:
        weight, share = number(data["cvar_weight"], 3), percent(1 - data["cvar_level"])
        figures[f"Objective, with weight {weight} on the worst {share}"] = data["objective"]
    return figures


def _price_of_caution(points: Mapping[str, Point], word: str, proved: bool) -> str:
    (first, bold), (last, cautious) = (list(points.items())[end] for end in (0, -1))
    if first == last and proved:
        return "Nothing: one plan is optimal at every weight below."
    if first == last:
        return (
            "The searches met no trade-off, but were too short to rule one out. Raise --time_limit."
        )
    return (
        f"From plan {first} to plan {last}, giving up {number(abs(cautious.mean - bold.mean))} in "
        f"mean {word} makes the bad outcomes better by {number(abs(cautious.cvar - bold.cvar))}."
    )
