"""How a fit went: its facts, its leaderboard and its plan, and the report's section on them."""

import math
from collections.abc import Sequence

from neur2sp_jax._base.messages import spelled
from neur2sp_jax.deciding.results.display import Facts, Listing
from neur2sp_jax.deciding.results.wording import (
    Record,
    excess_in_words,
    key_lines,
    noun,
    number,
    percent,
)
from neur2sp_jax.embedding.surrogate.quality import Quality
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.learning.sweep.leaderboard import FILE_NAME, Entry, read_leaderboard
from neur2sp_jax.report import plots
from neur2sp_jax.report.blocks import Gallery, card, in_columns

_COUNTS = ("search_solves", "infeasible_solves", "failed_solves", "feasibility_cuts")
_BARS = "▁▂▃▄▅▆▇█"
_CURVE_BARS = 12


def fit_facts(data: Record) -> Facts:
    """A fit's main facts, and where its surrogate is if `data` says so."""
    last = key_lines(data, (key for key in ("solver", "seconds", "surrogate") if key in data))
    last += [("new history", data["refit"]["note"])] if "refit" in data else []
    if "policy" in data:
        keys = ("problem", "discount", "period_solves")
        return Facts([*key_lines(data, keys), *policy_lines(data), *last])
    error = number(data["validation_mae"])
    if data["label_cap"] is not None:
        error += f", on labels capped at {number(data['label_cap'])}"
    elif share := data["censored_share"]:
        error += f", with the costliest {share:.0%} of labels counted as floors"
    solves = number(data["recourse_solves"])
    if stopped := data["limited_solves"]:
        solves += f" ({stopped:,} stopped by the work limit)"
    lines = [
        *key_lines(data, ("problem", "recipe", "model", "member")),
        *key_lines(data, filter(data.get, ("made_of", "effort"))),
        ("recourse solves", solves),
        *key_lines(data, filter(data.get, _COUNTS)),
        ("validation MAE", error),
        *_quality(Quality.stored(data)),
    ]
    return Facts(lines + last)


def policy_lines(data: Record) -> list[tuple[str, str]]:
    """What the simulation of a cost-to-go's policy showed."""
    policy, word = data["policy"], noun(data)

    def mean(found: Record | None, otherwise: str) -> str:
        if not found or found["lower"] is None:
            return otherwise
        low, high = number(found["lower"], 4), number(found["upper"], 4)
        return f"{number(found['mean'], 4)} a period (95% interval {low} to {high})"

    periods = "that repeat a short history" if policy["repeated"] else "that were held out"
    bound, stuck = policy["foresight_bound"], "none: it reaches a state with no feasible decision"
    return [
        ("simulated on", f"{policy['periods']:,} periods {periods}"),
        (f"mean {word}", mean(policy["mean"], "not measured")),
        (
            f"myopic {word}",
            mean(policy["myopic_mean"], stuck if policy["periods"] else "not measured"),
        ),
        ("saving", mean(policy["saving"], "not measured")),
        ("with foresight", "not found" if bound is None else f"no better than {number(bound, 4)}"),
        ("chosen", f"round {policy['round']} of {policy['rounds']}"),
    ]


def _quality(quality: Quality | None) -> list[tuple[str, str]]:
    if quality is None:
        return [("expected excess", "not measured by this older fit")]
    excess, average = quality.expected_excess, quality.mean_value_excess
    lines = [("expected excess", excess_in_words(excess) if excess else "not measured")]
    if average is not None:
        lines.append(("mean-value plan", f"{percent(average, 4)} on the same sets"))
    if quality.payoff:
        lines.append(("lead", spelled(quality.payoff)))
    return lines + ([("warning", spelled(quality.warning))] if quality.warning else [])


def leaderboard(entries: Sequence[Entry], chosen: str | None = None) -> Listing:
    """Each member with its settings and its validation curve."""
    columns = "name status MAE epochs optimizer batch rate dropout widths curve"
    place = next((i for i, entry in enumerate(entries) if entry.name == chosen), None)
    return Listing(columns.split(), list(map(_member, entries)), "", place)


def _member(entry: Entry) -> list[str]:
    config = entry.config
    return [
        *(entry.name, entry.status, number(float(entry.validation_mae)), number(entry.epochs)),
        *(config.optimizer, str(config.batch_size), f"{config.learning_rate:.2g}"),
        *(f"{config.dropout:.2f}", "/".join(map(str, config.widths)), _sparkline(entry)),
    ]


def _sparkline(entry: Entry) -> str:
    points = [math.log(max(point[2], 1e-30)) for point in entry.curve]
    points = points[:: max(1, math.ceil(len(points) / _CURVE_BARS))]
    low, span = min(points, default=0), max(points, default=0) - min(points, default=0)
    return "".join(_BARS[round((point - low) / (span or 1) * (len(_BARS) - 1))] for point in points)


def plan(data: Record) -> list[Facts | Listing]:
    """A sweep's devices and rungs, and the groups of its first rung."""
    rungs = ", ".join(f"{rung['members']} to epoch {rung['epoch']}" for rung in data["rungs"])
    devices = f"{data['devices']} x {data['platform']}, {data['memory_gb']:.3g} GB each"
    rows = [
        [
            *(str(len(group["members"])), group["optimizer"], str(group["batch_size"])),
            *("/".join(map(str, group["widths"])), f"{group['memory_gb']:.3f}"),
        ]
        for group in data["groups"]
    ]
    return [
        Facts([("devices", devices), ("rungs", rungs), ("first rung", f"{len(rows)} groups")]),
        Listing(("members", "optimizer", "batch", "widths", "GB"), rows, ""),
    ]


def section(workdir: Workdir, data: Record, gallery: Gallery) -> str:
    """The network's accuracy, its learning curves and the leaderboard, as HTML."""
    if "policy" in data:
        return card("The cost-to-go", fit_facts(data).html())
    cards, board, folder = [], "", workdir.root / data["sweep"]
    if data["labels"]["true"]:
        caption = "Validation samples with exact labels. A perfect network lies on the line."
        chart = gallery.figure(caption, plots.labels, data)
        cards.append(card("Predicted against true labels", chart))
    if (folder / FILE_NAME).is_file():
        entries, chosen = read_leaderboard(folder), data["member"]
        caption = "Grey lines are the other configurations' validation errors."
        chart = gallery.figure(caption, plots.curves, entries, chosen)
        cards.append(card("Learning curves", chart))
        title = "Leaderboard, by validation error, with the exported member in blue"
        board = card(title, leaderboard(entries, chosen).html())
    return in_columns(*cards) + board + card("The fit", fit_facts(data).html())
