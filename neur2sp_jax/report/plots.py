"""The report's plots, as PNG bytes. None shows a user's text."""

import io
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from neur2sp_jax._base.errors import InputError
from neur2sp_jax.deciding.efficient_frontier import Point, Tail
from neur2sp_jax.deciding.results.wording import Record, noun, number, tail_name
from neur2sp_jax.learning.sweep.leaderboard import Entry
from neur2sp_jax.problem import CVaR

TRUE, PREDICTED, MUTED = "#1f6feb", "#d9730d", "#b6bec9"
_INK, BAD = "#1f2328", "#cf222e"
_STYLE = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#8c959f",
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#eaeef2",
    "legend.frameon": False,
    "axes.formatter.useoffset": False,
}
_CURVES = 30
_LABEL_REACH = 0.06  # Points within this share of both axes share one label.
_TICK_CHARACTERS = 44  # As many as fit side by side under a plot.


def render(draw: Callable[[Any], None], size: tuple[float, float] = (5.4, 3.3)) -> bytes:
    """Call `draw` on fresh axes, without touching pyplot's global state."""
    try:
        import matplotlib
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError(
            "Plots need matplotlib. Install it with `pip install matplotlib`."
        ) from None
    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        figure, stream = Figure(figsize=size, layout="constrained"), io.BytesIO()
        draw(figure.subplots())
        figure.savefig(stream, format="png", dpi=160)
    return stream.getvalue()


def candidates(axes: Any, solution: Record) -> None:
    """Each candidate's predicted and true objective."""
    ranks = np.arange(1, len(solution["candidates"]) + 1)
    predicted, true = (
        np.array([candidate[key] for candidate in solution["candidates"]], float)
        for key in ("predicted_objective", "objective")
    )
    axes.vlines(ranks, predicted, true, color=MUTED)
    axes.plot(ranks, predicted, "D", color=PREDICTED, label="predicted")
    axes.plot(ranks, true, "o", color=TRUE, label="true")
    if solution["objective"] is not None:
        axes.axhline(solution["objective"], color=TRUE, linestyle=":", label="final decision")
    axes.set(xlabel="candidate", ylabel=noun(solution), xticks=ranks[:: 1 + len(ranks) // 20])


def distribution(axes: Any, solution: Record, tail: Tail) -> None:
    """The true objective across scenarios, with its bad tail in red."""
    values, weights = (np.array(solution[key]) for key in ("scenario_objectives", "probabilities"))
    values, weights = values[weights > 0], weights[weights > 0]
    bad = (1 - tail.level) * CVaR(tail.level).tail_weights(tail.sign * values, weights)
    span = (values.min(), values.max())
    if np.ptp(values) <= 1e-9 * abs(values[0]):
        span = tuple(values[0] + np.array([-0.011, 0.01]) * (abs(values[0]) or 100))
    shares = [100 * np.maximum(weights - bad, 0), 100 * bad]
    style = {"color": [TRUE, BAD], "alpha": 0.75, "edgecolor": "white", "linewidth": 0.5}
    axes.hist([values, values], bins=36, range=span, weights=shares, stacked=True, **style)
    below = axes.get_xaxis_transform()  # A rare scenario's bar is too low to see, so mark it too.
    axes.plot(values[bad > 0], np.full((bad > 0).sum(), 0.02), "|", color=BAD, transform=below)
    axes.axvline(solution["mean"], color=_INK, label="mean")
    axes.axvline(tail.point(solution).cvar, color=BAD, linestyle="--", label=tail_name(tail.level))
    axes.set(xlabel=f"total {noun(solution)} in a scenario", ylabel="probability, %")


def frontier(axes: Any, points: Mapping[str, Point], own: Point, word: str, tail: Tail) -> None:
    """Mean against CVaR, for lettered decisions and for the report's own."""
    means, tails = zip(*((point.mean, point.cvar) for point in points.values()), strict=True)
    axes.plot(means, tails, "o-", color=TRUE, label="best found for a weight")
    ring = {"markersize": 12, "markerfacecolor": "none", "label": "this decision"}
    axes.plot(own.mean, own.cvar, "o", color=_INK, **ring)
    reach = _LABEL_REACH * np.ptp([(*means, own.mean), (*tails, own.cvar)], axis=1)
    spots: dict[tuple[float, float], list[str]] = {}
    for letter, point in points.items():
        spot = (point.mean, point.cvar)
        near = (other for other in spots if (abs(np.subtract(other, spot)) <= reach).all())
        spots.setdefault(next(near, spot), []).append(letter)
    for spot, letters in spots.items():
        axes.annotate(", ".join(letters), spot, (7, 6), textcoords="offset points")
    axes.set(xlabel=f"mean {word}", ylabel=tail_name(tail.level))
    axes.margins(0.14)


def labels(axes: Any, fit: Record) -> None:
    """Predicted against true labels."""
    pairs, word = fit["labels"], noun(fit)
    axes.scatter(pairs["true"], pairs["predicted"], s=9, color=TRUE, alpha=0.45, linewidths=0)
    axes.axline((pairs["true"][0],) * 2, slope=1, color=_INK, linewidth=0.8)
    axes.set(xlabel=f"true recourse {word}", ylabel=f"predicted recourse {word}")


def curves(axes: Any, entries: Sequence[Entry], chosen: str) -> None:
    """Validation curves, with the chosen member's training curve."""
    shown = [
        e for rank, e in enumerate(entries) if e.curve and (rank < _CURVES or e.name == chosen)
    ]
    for entry in shown:
        epochs, train, validation = np.array(entry.curve).T
        marker = "o" if len(epochs) == 1 else None
        if entry.name == chosen:
            on_top = {"color": TRUE, "zorder": 3}
            axes.plot(epochs, validation, marker=marker, label="chosen: validation", **on_top)
            axes.plot(epochs, train, linestyle=":", label="chosen: training", **on_top)
        else:
            axes.plot(epochs, validation, color=MUTED, marker=marker, markersize=3, linewidth=0.9)
    errors = [point[2] for entry in shown for point in entry.curve]
    wide = errors and 0 < 10 * min(errors) < max(errors)
    axes.set(xlabel="epoch", ylabel="mean absolute error", yscale="log" if wide else "linear")


def bounds(axes: Any, solution: Record) -> None:
    """The proved bound and the best true objective over time."""
    seconds, bound, best = (
        np.array([point[key] for point in solution["history"]], float)
        for key in ("seconds", "bound", "objective")
    )
    axes.step(
        seconds, best, where="post", color=TRUE, marker=".", label=f"best true {noun(solution)}"
    )
    axes.step(seconds, bound, where="post", color="#1a7f37", marker=".", label="proved bound")
    if np.isfinite(best[-1] - bound[-1]):  # The first bounds can be too weak to share a scale.
        reach = np.nanquantile(abs(bound - best[-1]), 0.7) + abs(best[-1] - bound[-1])
        low, high = axes.get_ylim()
        if reach > 0:
            below, above = (0.25, 1.5) if solution["sense"] == "maximize" else (1.5, 0.25)
            axes.set_ylim(max(low, best[-1] - below * reach), min(high, best[-1] + above * reach))
    axes.set(xlabel="seconds", ylabel=noun(solution))


def finish(axes: Any) -> None:
    """Put any legend above a plot, and label as many ticks as fit in the page's number format."""
    from matplotlib import dates

    if axes.get_legend_handles_labels()[0]:
        axes.legend(ncols=3, loc="lower right", bbox_to_anchor=(1, 1), borderpad=0, columnspacing=1)
    for axis in (axes.xaxis, axes.yaxis):
        if isinstance(locator := axis.get_major_locator(), dates.AutoDateLocator):
            locator.minticks, locator.maxticks = 2, dict.fromkeys(locator.maxticks, 7)
            axis.set_major_formatter(dates.ConciseDateFormatter(locator, locator.tz))
            continue
        low, high = axis.get_view_interval()
        digits = 3 + int(np.log10(max(abs(low), abs(high)) / abs(high - low)).clip(0))
        axis.set_major_formatter(lambda value, _, digits=digits: number(float(value), digits))
        if axis.get_scale() == "log":
            axis.set_minor_formatter(lambda *_: "")
        elif axis.axis_name == "x":
            longest = max(len(number(float(end), digits)) for end in (low, high))
            axis.get_major_locator().set_params(nbins=min(6, _TICK_CHARACTERS // (longest + 1)))
