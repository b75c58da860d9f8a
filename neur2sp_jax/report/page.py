"""One self-contained HTML page about a work directory. Every value in it is escaped.

It opens with four short answers, each a figure and a few lines, and `sections` has the long ones.
"""

from pathlib import Path

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import atomic_file, write_text
from neur2sp_jax.deciding.results.display import Variables
from neur2sp_jax.deciding.results.groups import VariableGroup, group_variables
from neur2sp_jax.deciding.results.wording import (
    Record,
    counted,
    difference,
    excess_in_words,
    noun,
    number,
    percent,
)
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.report import blocks, sections, training
from neur2sp_jax.report.analysis import Analysis, Effort, analyse
from neur2sp_jax.report.blocks import Gallery, card, folded, side_by_side
from neur2sp_jax.report.record import Contents, read_contents

_PLOTS = ("distribution", "frontier", "candidates", "bounds", "labels", "curves")
_LINES = 3
_SHORT = 20  # Characters.
_STOPS = {"time_limit": "The time limit ended the search.", "interrupted": "It was interrupted."}


def write_report(
    workdir: Workdir, problem: TwoStageProblem | None = None, effort: Effort | None = None
) -> tuple[Path, list[Path]]:
    """Write `report.html` and `plots/*.png`, and return their paths."""
    gallery, analysis = Gallery(), None
    try:
        contents = read_contents(workdir, problem)
        if contents.solution:
            analysis = analyse(contents, contents.solution, effort or Effort())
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


def _page(workdir: Workdir, contents: Contents, analysis: Analysis | None, gallery: Gallery) -> str:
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


def _decision(analysis: Analysis, notes: tuple[str, ...], gallery: Gallery) -> str:
    """The four answers, the warnings, a section for each answer, and the trade-off."""
    data, warnings = analysis.solution, dict.fromkeys([*notes, *sections.warnings(analysis)])
    verb = "cost" if noun(data) == "cost" else "earn"
    answered = {
        "decision": ("What do I do?", *_short_action(data)),
        "cost": (f"What will it {verb}?", *_short_cost(data)),
        "gain": ("What did I gain?", *_short_gain(analysis)),
        "certainty": ("How sure is it?", *_short_certainty(data, len(warnings))),
    }

    def section(anchor: str, content: str) -> str:
        return card(answered[anchor][0], content, anchor)

    tiles = "".join(blocks.tile(*texts, anchor=anchor) for anchor, texts in answered.items())
    body = f'<nav class="tiles">{tiles}</nav>{blocks.warnings(warnings)}'
    sure = section("certainty", sections.certainty(analysis))
    if data["x"] is None:
        body += sure
    else:
        left = section("decision", Variables(data["names"], data["x"]).html())
        left += section("gain", sections.gain(analysis))
        right = section("cost", sections.cost(analysis, gallery)) + sure
        body += f'<div class="answers">{side_by_side(left, right)}</div>'
        body += card("What does caution cost?", sections.trade_off(analysis, gallery))
    return body + folded("How the decision was found", sections.search(data, gallery))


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
            lines.append(f"Expected excess: {excess_in_words(excess)}.")
        return ["Not evaluated", *lines, f"`verify=1` gives the true {word}."]
    lines = [f"True {word}, on average"]
    if (now := data["first_stage_cost"]) is not None:
        lines.append(f"{number(now)} now, {number(difference(data['mean'], now))} later")
    if data["cvar"] is not None:
        lines.append(f"Mixed with CVaR: {number(data['objective'])}")
    worst = data["spread"]["maximum" if word == "cost" else "minimum"]
    return [number(data["mean"]), *lines, f"Worst case {number(worst)}"]


def _short_gain(analysis: Analysis) -> list[str]:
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
