"""The report's plots, as PNG bytes. None shows a user's text."""

import io
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from neur2sp_jax.errors import InputError
from neur2sp_jax.learning.leaderboard import Entry

TRUE, PREDICTED, MUTED = "#1f6feb", "#d9730d", "#b6bec9"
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


def render(draw: Callable[[Any], None], size: tuple[float, float] = (5.4, 3.3)) -> bytes:
    """Call `draw` on fresh axes, without touching pyplot's global state."""
    try:
        import matplotlib
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("Plots need matplotlib. Install this project's 'plot' extra.") from None
    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        figure, stream = Figure(figsize=size, layout="constrained"), io.BytesIO()
        draw(figure.subplots())
        figure.savefig(stream, format="png", dpi=160)
    return stream.getvalue()


def candidates(axes: Any, solution: Mapping[str, Any], word: str) -> None:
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
    axes.set(xlabel="candidate", ylabel=f"expected {word}", xticks=ranks[:: 1 + len(ranks) // 20])
    axes.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))


def distribution(axes: Any, solution: Mapping[str, Any], word: str) -> None:
    """The true objective across scenarios."""
    values, weights = solution["scenario_objectives"], solution["probabilities"]
    flat = np.ptp(values) <= 1e-9 * (1 + abs(values[0]))
    edges = values[0] + np.linspace(-1, 1, 22) * (1 + 0.01 * abs(values[0])) if flat else 30
    axes.hist(values, edges, weights=weights, color=TRUE, alpha=0.75, edgecolor="white")
    axes.axvline(solution["objective"], color="#1f2328", label="true mean")
    if solution["predicted_objective"] is not None:
        axes.axvline(
            solution["predicted_objective"], color=PREDICTED, ls="--", label="predicted mean"
        )
    axes.set(xlabel=f"total {word} in a scenario", ylabel="probability")
    axes.locator_params(axis="x", nbins=6)
    axes.legend()


def labels(axes: Any, pairs: Mapping[str, Sequence[float]], word: str) -> None:
    """Predicted against true labels."""
    axes.scatter(pairs["true"], pairs["predicted"], s=9, color=TRUE, alpha=0.45, linewidths=0)
    axes.axline((pairs["true"][0],) * 2, slope=1, color="#1f2328", linewidth=0.8)
    axes.set(xlabel=f"true recourse {word}", ylabel=f"predicted recourse {word}")
    axes.locator_params(axis="x", nbins=6)


def curves(axes: Any, entries: Sequence[Entry], chosen: str) -> None:
    """Validation curves, with the chosen member's training curve."""
    shown = [
        e for rank, e in enumerate(entries) if e.curve and (rank < _CURVES or e.name == chosen)
    ]
    for entry in shown:
        epochs, train, validation = np.array(entry.curve).T
        marker = "o" if len(epochs) == 1 else None
        if entry.name == chosen:
            axes.plot(
                epochs, validation, color=TRUE, marker=marker, zorder=3, label="chosen: validation"
            )
            axes.plot(epochs, train, color=TRUE, linestyle=":", zorder=3, label="chosen: training")
        else:
            axes.plot(epochs, validation, color=MUTED, marker=marker, markersize=3, linewidth=0.9)
    errors = [point[2] for entry in shown for point in entry.curve]
    wide = errors and 0 < 10 * min(errors) < max(errors)
    axes.set(xlabel="epoch", ylabel="mean absolute error", yscale="log" if wide else "linear")
    axes.legend()


def bounds(axes: Any, solution: Mapping[str, Any], word: str) -> None:
    """The proved bound and the best true objective over time."""
    seconds, bound, best = (
        np.array([point[key] for point in solution["history"]], float)
        for key in ("seconds", "bound", "objective")
    )
    axes.step(seconds, best, where="post", color=TRUE, marker=".", label=f"best true {word}")
    axes.step(seconds, bound, where="post", color="#1a7f37", marker=".", label="proved bound")
    if np.isfinite(best[-1] - bound[-1]):  # The first bounds can be too weak to share a scale.
        reach = np.nanquantile(abs(bound - best[-1]), 0.7) + abs(best[-1] - bound[-1])
        low, high = axes.get_ylim()
        if reach > 0:
            below, above = (0.25, 1.5) if solution["sense"] == "maximize" else (1.5, 0.25)
            axes.set_ylim(max(low, best[-1] - below * reach), min(high, best[-1] + above * reach))
    axes.set(xlabel="seconds", ylabel=f"expected {word}")
    axes.legend()
