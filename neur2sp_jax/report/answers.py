"""The four short answers at the top of the report. Each is a figure, and then a few lines."""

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
from neur2sp_jax.report.analysis import Analysis

_LINES = 3
_SHORT = 20  # Characters.
_STOPS = {"time_limit": "The time limit ended the search.", "interrupted": "It was interrupted."}


def action(data: Record) -> list[str]:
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


def cost(data: Record) -> list[str]:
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


def gain(analysis: Analysis) -> list[str]:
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


def certainty(data: Record, warnings: int) -> list[str]:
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
