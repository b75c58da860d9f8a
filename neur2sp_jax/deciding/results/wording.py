"""The one number format, and a solution's facts in words. A prediction is always called one."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from neur2sp_jax._base.messages import spelled
from neur2sp_jax._base.naming import listed

Record: TypeAlias = Mapping[str, Any]
"""A solution as `Solution.to_dict` gives it."""

_POSITIONAL = (1e-4, 1e15)  # Beyond these sizes, zeros would outnumber the digits.
_LISTED = 12
_ORIGINS = {
    "surrogate": "the surrogate",
    "pool": "the fit's pool of good decisions",
    "mean_value": "planning for the average scenario",
    "extensive": "an extensive form",
    "search": "search on the true recourse",
}


def number(value: Any, digits: int = 6) -> str:
    """Thousands separators, the full integer part, and decimals to `digits` significant ones."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if not isinstance(value, float):
        return "-" if value is None else str(value)
    if not _POSITIONAL[0] <= abs(value) < _POSITIONAL[1]:
        return f"{value + 0.0:.{digits}g}"
    decimals = max(0, digits - 1 - math.floor(math.log10(abs(value))))
    text = f"{value:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def difference(one: float, other: float) -> float:
    """`one - other`, or zero if that is only rounding."""
    return 0.0 if math.isclose(one, other) else one - other


def percent(share: float, decimals: int | None = None) -> str:
    """A fraction as a percentage, to three digits. Beyond its first `decimals` it is only noise."""
    return f"{number(100 * float(share if decimals is None else round(share, decimals)), 3)}%"


def counted(count: int, noun: str) -> str:
    """`1 scenario` or `1,000 scenarios`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def brief(value: Any) -> str:
    """Any JSON value on one line."""
    if isinstance(value, Mapping):
        return ", ".join(f"{key.replace('_', ' ')} {number(v, 3)}" for key, v in value.items())
    if isinstance(value, list | tuple):
        more = f", ... ({len(value):,} in all)" if len(value) > _LISTED else ""
        return ", ".join(map(number, value[:_LISTED])) + more
    return number(value)


def key_lines(data: Record, keys: Iterable[str]) -> list[tuple[str, str]]:
    """Any result's values, each on a line under its own key."""
    return [(key.replace("_", " "), brief(data[key])) for key in keys]


def noun(data: Record) -> str:
    """What the objective is called."""
    return "value" if data.get("sense") == "maximize" else "cost"


def tail_name(level: float) -> str:
    """CVaR in plain words."""
    return f"mean of the worst {percent(1 - level)}"


def scenario_name(label: str | int) -> str:
    """The user's label, or a number made readable."""
    return label if isinstance(label, str) else f"scenario {label:,}"


def excess_in_words(excess: Record) -> str:
    """What a fit measured of its instant decisions."""
    mean, worst = (percent(excess[key], 4) for key in ("mean", "worst"))
    return (
        f"{mean} on average and {worst} at worst: how far this surrogate's decisions were from "
        f"the best, as judged by a short search on "
        f"{counted(excess['sets'], 'held-out scenario set')}"
    )


def cost_lines(data: Record) -> list[tuple[str, str]]:
    """The true objective, its parts and its spread."""
    word, now = noun(data), data["first_stage_cost"]
    if data["objective"] is None:
        true = spelled("not computed; add `verify=1`") if data["x"] else "no decision was found"
        return [(f"true {word}", true), *([] if now is None else [("  now", number(now))])]
    lines = [(f"true {word}", number(data["objective"]))]
    if data["cvar"] is not None:
        weight = data["cvar_weight"]
        mix = f" ({number(1 - weight, 3)} x mean + {number(weight, 3)} x CVaR)"
        lines = [
            (f"true {word}", number(data["objective"]) + mix),
            ("CVaR", f"{number(data['cvar'])} ({tail_name(data['cvar_level'])})"),
            ("mean", number(data["mean"])),
        ]
    if now is not None:
        lines += [
            ("  now", number(now)),
            ("  later", f"{number(difference(data['mean'], now))} on average"),
        ]
    spread = {key: number(value) for key, value in data["spread"].items()}
    middle = f"5% to 95%: {spread['p05']} to {spread['p95']}"
    lines.append(("spread", f"deviation {spread['standard_deviation']}; {middle}"))
    for worst in data["worst_scenarios"][:1]:
        where = f"{scenario_name(worst['scenario'])}, probability {percent(worst['probability'])}"
        lines.append(("worst case", f"{number(worst['objective'])} ({where})"))
    return lines


def certainty_lines(data: Record) -> list[tuple[str, str]]:
    """What is estimated, proved and left open."""
    word, side, lines = noun(data), "upper" if data["sense"] == "maximize" else "lower", []
    if data["limited_solves"]:
        stopped = f"a limit stopped {data['limited_solves']:,} recourse solves; raise `work_limit`"
        better = f"may be up to {number(data['unproven'])} better"
        lines.append(("unproven", f"{better}: {spelled(stopped)}"))
    if data["slack_used"] is not None:
        used = f"used with probability {percent(data['slack_probability'])}"
        used += "; its penalty is included"
        lines.append(("slack", used if data["slack_used"] else "not used"))
    if data["predicted_objective"] is not None:
        lines.append((f"predicted {word}", f"{number(data['predicted_objective'])} (an estimate)"))
    if values := data.get("state_values"):
        slopes = listed(f"{name} {number(value, 4)}" for name, value in values.items())
        lines.append((f"{word}-to-go", f"{number(data['cost_to_go'])} (a prediction)"))
        lines.append(("state values", f"{slopes} (predictions, for a unit more)"))
    if excess := data.get("expected_excess"):
        lines.append(("expected excess", excess_in_words(excess)))
    if data["lower_bound"] is not None:
        gap = "" if data["gap"] is None else f" (gap {percent(data['gap'], 6)})"
        lines.append((f"proved {side} bound", number(data["lower_bound"]) + gap))
    if fresh := data["confidence_interval"]:
        span = f"{number(fresh['low'])} to {number(fresh['high'])}"
        label = f"{percent(fresh['level'])} interval"
        lines.append((label, f"{span}, on {fresh['scenarios']:,} fresh scenarios"))
    if far := data.get("gap_interval"):
        sure = f"{percent(far['level'])} confidence"
        samples = f"{far['replications']:,} samples of {far['scenarios']:,}"
        span = f"{number(far['lower'])} to {number(far['upper'])}"
        lines.append(("optimum for the distribution", f"{span} ({sure}; {samples})"))
        lines.append(("distance to it", f"at most {percent(far['gap'], 6)} ({sure})"))
    lines += [(key.upper(), number(data[key])) for key in ("vss", "evpi") if data[key] is not None]
    if data["found_by"]:
        lines.append(("found by", _ORIGINS.get(data["found_by"]) or data["found_by"]))
    return lines
