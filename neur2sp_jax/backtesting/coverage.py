"""How often the outcome fell outside the range of the day's scenarios, and how often it should.

An outcome that is drawn like `n` scenarios is the greatest of them all with probability
`1 / (n + 1)`, and the least as often. An end that several scenarios share is taken for a limit.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.naming import listed
from neur2sp_jax._base.tolerances import ROUNDING
from neur2sp_jax.deciding.results.wording import counted, percent
from neur2sp_jax.problem import ScenarioSet
from neur2sp_jax.problem.scenarios.derivation import positions

_CHANCE = 1e-3  # A count that is less likely than this is no accident.
_FACTOR, _MARGIN = 2.5, 0.02  # A share is far from the expected one beyond both of these.
_RARE = 0.005  # Even a limit is crossed on this share of days without cause for alarm.


class Ranges(NamedTuple):
    """Each uncertain value's range and outcome, and the chance that this lies outside.

    The arrays are `(values,)` for one day, and `(days, values)` for several.
    """

    low: Array
    high: Array
    happened: Array
    chance: Array

    @classmethod
    def of_day(cls, scenarios: ScenarioSet, happened: Mapping[str, float]) -> "Ranges":
        """For the values that `happened`, which the `scenarios` name."""
        values = scenarios.values[:, positions(list(happened), scenarios.names or ())]
        low, high = values.min(axis=0), values.max(axis=0)
        open_ends = np.sum([(values == end).sum(axis=0) == 1 for end in (low, high)], axis=0)
        return cls(low, high, np.array(list(happened.values())), open_ends / (len(values) + 1))

    @property
    def sides(self) -> Array:
        """-1 where the outcome was below every scenario, 1 where above, and otherwise 0."""
        slack = ROUNDING * abs(self.happened)
        return (self.happened > self.high + slack) * 1 - (self.happened < self.low - slack)


def coverage(ranges: Ranges, names: Sequence[str]) -> dict[str, Any]:
    """`Backtest.coverage`, with the values that were missed most often first."""
    from scipy.special import pdtr, pdtrc  # A plain solve should not wait for this import.

    sides, days = ranges.sides, len(ranges.low)
    events = {"outside": abs(sides), "below": sides < 0, "above": sides > 0}
    shares: dict[str, Array] = {key: own.mean(axis=0) for key, own in events.items()}
    shares["expected"] = ranges.chance.mean(axis=0)
    seen, due, level = shares["outside"], shares["expected"], _CHANCE / len(names)
    often = pdtrc(np.maximum(days * seen - 0.5, 0), days * np.maximum(due, _RARE)) < level
    often &= seen > np.maximum(_FACTOR * due, due + _MARGIN)
    on_levels = ((ranges.happened == ranges.low) | (ranges.happened == ranges.high)).any(axis=0)
    seldom = (pdtr(days * seen + 0.5, days * due) < level) & (_FACTOR * seen < due) & ~on_levels
    seldom &= seen + _MARGIN < due
    values = {
        names[k]: {key: float(own[k]) for key, own in shares.items()} | {"far": bool(far[k])}
        for far in [often | seldom]
        for k in np.lexsort((-abs(seen - due), ~far))
    }
    overall = {key: float(own.mean()) for key, own in shares.items()}
    return overall | {"far": bool((often | seldom).any()), "values": values}


def in_words(shares: Mapping[str, Any]) -> str:
    """The shares of `coverage`, or of one of its values."""
    outside, above, below, expected = (
        percent(shares[key], 3) for key in ("outside", "above", "below", "expected")
    )
    return f"{outside} of days ({above} above, {below} below), where {expected} is expected"


def complaint(found: Mapping[str, Any], grow: bool) -> str:
    """The warning for a `coverage` that is `far` from the expected one."""
    (name, worst), *others = ((k, own) for k, own in found["values"].items() if own["far"])
    text = f"{name} fell outside their range on {in_words(worst)}."
    if others:
        text += f" {counted(len(others), 'other value')} ({listed(dict(others))}) also stood out."
    if worst["outside"] < worst["expected"]:
        return f"The scenarios are too wide: {text} The decisions may be needlessly cautious."
    remedy = "Make sure" if grow else "If the world is changing, use `grow=True`. Make sure"
    return (
        f"The scenarios miss: {text} So the decisions take more risk than they were meant to. "
        f"{remedy} that the date, and whatever else explains such days, are known columns."
    )
