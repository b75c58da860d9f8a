"""One self-contained HTML page about a work directory. Every value in it is escaped.

It asks four questions about the decision, and gives each a short answer and a full one.
"""

import string
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import atomic_file, write_text
from neur2sp_jax.deciding.efficient_frontier import Point, Tail, best_point
from neur2sp_jax.deciding.results import wording
from neur2sp_jax.deciding.results.display import (
    Facts,
    Listing,
    VariableGroup,
    Variables,
    group_variables,
    tag,
)
from neur2sp_jax.deciding.results.wording import (
    Record,
    counted,
    difference,
    noun,
    number,
    percent,
    tail_name,
)
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.report import blocks, plots, training
from neur2sp_jax.report.analysis import Assessment, ReportEffort, analyse
from neur2sp_jax.report.blocks import Gallery, card, folded, in_columns, prose, remark
from neur2sp_jax.report.record import Contents, read_contents

_PLOTS = ("distribution", "frontier", "candidates", "bounds", "labels", "curves")
_UNSTUDIED = "The report could not work this out; see the warnings above."
_WORTH_SAYING = 1e-4  # Relative. A smaller improvement is no reason to solve again.
_SAME = 1e-6  # Relative. Values this close would print alike.
_UNFOLDED_CHANGES, _MOST_CHANGES = 8, 300
_LINES = 3
_SHORT = 20  # Characters.
_STOPS = {"time_limit": "The time limit ended the search.", "interrupted": "It was interrupted."}


def write_report(
    workdir: Workdir, problem: TwoStageProblem | None = None, effort: ReportEffort | None = None
) -> tuple[Path, list[Path]]:
    """Write `report.html` and `plots/*.png`, and return their paths."""
    gallery, analysis = Gallery(), None
    try:
        contents = read_contents(workdir, problem)
        if contents.solution:
            analysis = analyse(contents, contents.solution, effort or ReportEffort())
        page = _page(workdir, contents, analysis, gallery)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(
            f"A record in {workdir.root} is damaged ({error!r}). Run it again."
        ) from error
    paths = {name: workdir.root / "plots" / f"{name}.png" for name in _PLOTS}
    for name, path in paths.items():
        if name in gallery.images:
            with atomic_file(path) as stream:
                stream.write(gallery.images[name])
        else:
            path.unlink(missing_ok=True)  # It would show an earlier solution.
    write_text(workdir.root / "report.html", page)
    return workdir.root / "report.html", [paths[name] for name in gallery.images]


def _page(
    workdir: Workdir, contents: Contents, analysis: Assessment | None, gallery: Gallery
) -> str:
    about = "neur2sp report"
    if analysis:
        about += f" · scenarios: {analysis.solution['scenarios']}"
        if (analysis.solution["origin"] or {}).get("first_costs"):
            about += " · with new first-stage costs"
        body = _decision(analysis, contents.notes, gallery)
    else:
        todo = "No decision yet: run `neur2sp solve`, then report again."
        body = blocks.warnings(contents.notes or [todo])
    if contents.fit:
        trained = training.section(workdir, contents.fit, gallery)
        body += folded("How the surrogate was trained", trained)
    return blocks.document(contents.name, about, body)


def _decision(analysis: Assessment, notes: tuple[str, ...], gallery: Gallery) -> str:
    """The four answers, the warnings, a section for each answer, and the trade-off."""
    data, doubts = analysis.solution, dict.fromkeys([*notes, *_warnings(analysis)])
    verb = "cost" if noun(data) == "cost" else "earn"
    answered = {
        "decision": ("What do I do?", *_short_action(data)),
        "cost": (f"What will it {verb}?", *_short_cost(data)),
        "gain": ("What did I gain?", *_short_gain(analysis)),
        "certainty": ("How sure is it?", *_short_certainty(data, len(doubts))),
    }

    def section(anchor: str, content: str) -> str:
        return card(answered[anchor][0], content, anchor)

    tiles = "".join(blocks.tile(*texts, anchor=anchor) for anchor, texts in answered.items())
    body = f'<nav class="tiles">{tiles}</nav>{blocks.warnings(doubts)}'
    sure = section("certainty", _certainty(analysis))
    if data["x"] is None:
        body += sure
    else:
        left = section("decision", Variables(data["names"], data["x"]).html())
        left += section("gain", _gain(analysis))
        right = section("cost", _cost(analysis, gallery)) + sure
        body += f'<div class="answers">{in_columns(left, right)}</div>'
        body += card("What does caution cost?", _trade_off(analysis, gallery))
    return body + folded("How the decision was found", _search(data, gallery))


def _short_action(data: Record) -> list[str]:
    """What do I do?"""
    if data["x"] is None:
        return ["No decision", "None was found. Solve again with more time."]
    lines = []
    for group in group_variables(data["names"], data["x"]):
        if not group.name or len(group.nonzero) == 1:
            lines += [f"{member.name}: {number(member.value)}" for member in group.nonzero]
        elif group.nonzero:
            lines.append(f"{group.name}: {_gist(group)}")
    if not lines:
        return ["Nothing now", "Every first-stage variable is zero."]
    if len(lines) > _LINES:
        lines[_LINES - 1 :] = [f"and {len(lines) - _LINES + 1:,} more, below"]
    return [*lines, "The whole decision is below."]


def _gist(group: VariableGroup) -> str:
    """Which switches are on if they are few, or else how many, or else the total."""
    used = group.nonzero
    if not group.switches:
        return f"{number(sum(member.value for member in used))} in all"
    listed = ", ".join(member.index[0] for member in used)
    if len(used[0].index) == 1 and len(listed) <= _SHORT:
        return listed
    return f"{len(used):,} of {len(group.members):,}"


def _short_cost(data: Record) -> list[str]:
    """What will it cost?"""
    word = noun(data)
    if data["objective"] is None:
        guess = data["predicted_objective"]
        lines = [] if guess is None else [f"The surrogate predicts {number(guess)}, an estimate."]
        if excess := data.get("expected_excess"):
            lines.append(f"Expected excess: {wording.excess_in_words(excess)}.")
        return ["Not evaluated", *lines, f"`verify=1` gives the true {word}."]
    lines = [f"True {word}, on average"]
    if (now := data["first_stage_cost"]) is not None:
        lines.append(f"{number(now)} now, {number(difference(data['mean'], now))} later")
    if data["cvar"] is not None:
        lines.append(f"Mixed with CVaR: {number(data['objective'])}")
    worst = data["spread"]["maximum" if word == "cost" else "minimum"]
    return [number(data["mean"]), *lines, f"Worst case {number(worst)}"]


def _short_gain(analysis: Assessment) -> list[str]:
    """What did I gain?"""
    data, average = analysis.solution, analysis.average
    if average and not average.record:
        fails = f"fails in {counted(average.failing, 'scenario')}"
        chance = f"with probability {percent(average.failing_probability)}"
        return ["A plan that holds", f"The plan for the average scenario {fails}, {chance}."]
    saving, baseline = data["vss"], None
    if average and average.record:
        baseline = average.record["objective"]
        saving = analysis.tail.sign * difference(baseline, data["objective"])
    if saving is None:
        return ["Not known", "There is no plan to compare with."]
    if saving == 0:
        return ["Nothing", "Planning for the average scenario does as well."]
    share = f"{percent(abs(saving / baseline))} " if baseline else ""
    line = f"{share}{'better' if saving >= 0 else 'worse'} than planning for the average scenario"
    mixed = () if data["cvar"] is None else ("in the mix of mean and CVaR",)
    return [number(saving), line, *mixed]


def _short_certainty(data: Record, warnings: int) -> list[str]:
    """How sure is it?"""
    if data["status"] == "optimal":
        lines = ["Proved optimal", "for these scenarios"]
    elif data["gap"] is not None:
        lines = [
            f"Within {percent(data['gap'], 6)}",
            "of the optimum for these scenarios, as proved",
        ]
    else:
        lines = ["Not proved", "`improve` or `certify=True` gives a bound."]
    if fresh := data["confidence_interval"]:
        where = "On fresh scenarios" if data["cvar"] is None else "The mix, on fresh scenarios"
        lines.append(f"{where}: {number(fresh['low'])} to {number(fresh['high'])}")
    if far := data.get("gap_interval"):
        share = percent(far["gap"], 6)
        lines.append(f"Within {share} of the optimum for the distribution, with 95% confidence")
    if data["status"] in _STOPS:
        lines.append(_STOPS[data["status"]])
    if warnings:
        lines.append(f"Mind {counted(warnings, 'warning')}, below.")
    return lines


def _cost(analysis: Assessment, gallery: Gallery) -> str:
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


def _gain(analysis: Assessment) -> str:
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


def _certainty(analysis: Assessment) -> str:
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


def _trade_off(analysis: Assessment, gallery: Gallery) -> str:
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
    return lead + in_columns(chart, listed + differences)


def _search(data: Record, gallery: Gallery) -> str:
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
    return in_columns(*cards, card("The solve", effort.html()))


def _warnings(analysis: Assessment) -> list[str]:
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
