"""How good a surrogate's decisions were on held-out scenario sets, and what to tell its user."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.tolerances import INFINITE, ROUNDING
from neur2sp_jax.problem import Stage
from neur2sp_jax.problem.hessians import gradient_at

POOR = 0.02
"""A mean excess above this gets a warning."""

_NEGLIGIBLE = 0.001  # An excess this small needs no warning, however good the mean-value plan is.
_HOPELESS = 0.1  # A short search saves this much, so its longer time hardly counts.
_TIMINGS = ("lead", "search_seconds", "pays_after")
_FEWEST_SETS = 3
_DRIFT = 0.2  # Of an entry that follows known values: a newer history moves it by less.
_CHECK = "Check each decision with `verify=8` or `improve=SECONDS`"
_SEARCH = "A search alone is the better tool here: use `improve=SECONDS` with no surrogate."
_WORTHWHILE = 2.0  # A smaller lead is not worth the risk of an unchecked decision.


class FitWarning(UserWarning):
    """The surrogate's decisions were poor when `fit` evaluated them, or it could not do so."""


@dataclass(frozen=True)
class Quality:
    """Excesses are shares of the best cost that a short search found for the same set.

    Attributes:
        expected_excess: The `mean` and `worst` over so many `sets`, if any could be evaluated.
            The worst also allows for what a longer search might find.
        mean_value_excess: The mean-value plan's mean on them, unless it once had no recourse.
        failed_sets: Further sets, in which the decision had no recourse though another had.
        hurried: Whether a time limit cut the fit short.
        lead: How many times longer than an instant decision a search without a fit took to find
            one as good. If that search ran out of time first, it is `lead_at_least` so much.
        search_seconds: How long that search took.
        pays_after: After how many decisions the time saved repays the fit, if it ever does.
    """

    expected_excess: Mapping[str, float] | None
    mean_value_excess: float | None
    failed_sets: int
    hurried: bool
    lead: float | None = None
    lead_at_least: bool = False
    search_seconds: float | None = None
    pays_after: int | None = None

    @classmethod
    def of(cls, excesses: Array, hurried: bool, unproved: Array | float = 0.0) -> "Quality":
        """From the instant and the mean-value decision's excess in each set, `(sets, 2)`.

        The worst includes what a longer search might gain in each, which is `unproved`.
        """
        evaluated = np.isfinite(excesses[:, 0])
        own, average = excesses[evaluated].T
        if not len(own):
            return cls(None, None, len(excesses), hurried)
        worst = float((excesses[:, 0] + unproved)[evaluated].max())
        summary = {"mean": float(own.mean()), "worst": worst, "sets": len(own)}
        usual = float(average.mean()) if np.isfinite(average).all() else None
        return cls(summary, usual, int((~evaluated).sum()), hurried)

    @classmethod
    def stored(cls, info: Mapping[str, Any]) -> "Quality | None":
        """What a surrogate's `info` holds. `None` for one that no fit has measured."""
        if "expected_excess" not in info:
            return None
        failed, hurried = int(info.get("failed_sets") or 0), bool(info.get("hurried"))
        timing: dict[str, Any] = {key: info.get(key) for key in _TIMINGS}
        timing["lead_at_least"] = bool(info.get("lead_at_least"))
        excesses = info["expected_excess"], info.get("mean_value_excess")
        return cls(*excesses, failed, hurried, **timing)

    @property
    def payoff(self) -> str | None:
        """Whether the fit saves time, and what to do if not."""
        if self.lead is None:
            return None
        least, most = ("at least ", "at most ") if self.lead_at_least else ("", "")
        said = (
            f"A search without a fit takes {least}{self.lead:,g} times as long to decide as well."
        )
        small = self.lead < _WORTHWHILE and not self.lead_at_least
        if small or self.pays_after is None or _SEARCH in (self.warning or ""):
            return f"{said} {_SEARCH}"
        return f"{said} The fit pays after {most}{self.pays_after:,} decisions."

    @property
    def warning(self) -> str | None:
        """Why its decisions should not be trusted unchecked, with the remedy."""
        excess, average = self.expected_excess, self.mean_value_excess
        sets = int(excess["sets"]) if excess else 0
        more = "a longer `time_limit`" if self.hurried else "more `samples`"
        remedy = f"{_CHECK}, or fit again in a new `workdir` with {more}."
        matched = self.search_seconds is not None and not self.lead_at_least
        if matched or (self.lead is not None and excess and excess["mean"] > _HOPELESS):
            remedy += f" {_SEARCH}"
        if self.failed_sets:
            return (
                f"The fit is poor: its decision had no recourse in {self.failed_sets} of "
                f"{sets + self.failed_sets} held-out scenario sets. {remedy}"
            )
        if excess is None or (self.hurried and sets < _FEWEST_SETS):
            why = (
                "The time limit" if self.hurried else "A lack of scenario sets that could be solved"
            )
            return f"{why} left the fit unchecked, so it may be poor. {remedy}"
        mean, worst = excess["mean"], excess["worst"]
        if average is not None and mean >= max(average, _NEGLIGIBLE):
            return (
                f"The fit is poor: it does no better than the mean-value plan, made for the "
                f"average scenario ({mean:.1%} from the best, against {average:.1%}). {remedy}"
            )
        if (worst if self.hurried else mean) > POOR:
            return (
                f"The fit is poor: its decisions were {mean:.1%} from the best found on average, "
                f"and {worst:.1%} at worst. {remedy}"
            )
        return None


UNMEASURED = (
    "The quality of this surrogate's decisions was not measured, as it is an export or comes from "
    f"an older fit. {_CHECK}, or fit again in a new `workdir`."
)

CHANGED = (
    "The first stage's costs, bounds or rows are not those of the fit, so the excess that the fit "
    f"measured does not apply. {_CHECK}, or fit again in a new `workdir`."
)


def limits_of(first: Stage) -> Array:
    """All of a first stage but its linear costs, as one vector. A matrix gives a sum a row."""
    ramp = np.linspace(1, 2, first.size)
    curvature = gradient_at(np.zeros(first.size), first.convex_hessian, ramp)
    rows = first.integer, first.row_lower, first.row_upper, first.matrix @ ramp
    limits = np.concatenate([first.lower, first.upper, curvature, *rows])
    return np.clip(limits, -INFINITE, INFINITE)


def drifted(fitted: Array, usual: Array, today: Array) -> bool:
    """Whether the `usual` entries of a first stage are no longer the `fitted` ones.

    Where `today` has other values they follow known values, and the usual one is the history's mean
    or its loosest. That may move a little as the history grows.
    """
    if not fitted.shape == usual.shape == today.shape:
        return True
    share = np.where(today == usual, ROUNDING, _DRIFT)
    return bool((abs(usual - fitted) > share * np.maximum(abs(fitted), abs(today))).any())
