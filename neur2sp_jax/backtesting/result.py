"""What a backtest found."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.storage import PathLike, plain, write_text
from neur2sp_jax.backtesting import page
from neur2sp_jax.backtesting.policies import POLICIES
from neur2sp_jax.deciding.results.plans import import_pandas

CONFIDENCE = 0.95


@dataclass(frozen=True, eq=False, kw_only=True)
class Backtest:
    """The realised objectives, in the user's sign, of four policies.

    They are `decision` (that of `solve`), `forecast`, `no_features` and `foresight`.

    Attributes:
        days: For each `day`, every policy's objective, or `None` with the reason in `note`.
        compared_days: The days on which all have an objective. Totals and savings are over these.
        totals: Each policy's sum.
        savings: How much better `decision` did than each other policy: the `total`, and `lower`
            and `upper` of a 95% interval for it.
        failed_days: For each policy, the days without a decision or without a recourse.
    """

    problem: str
    sense: str
    days: tuple[Mapping[str, Any], ...] = field(repr=False)
    compared_days: int
    totals: Mapping[str, float | None]
    savings: Mapping[str, Mapping[str, float | None]]
    failed_days: Mapping[str, int]
    notes: tuple[str, ...]
    seconds: Mapping[str, float]

    def to_dict(self) -> dict[str, Any]:
        """The fields as JSON values."""
        return plain({item.name: getattr(self, item.name) for item in dataclasses.fields(self)})

    def to_frame(self) -> Any:
        """The table of days as a pandas data frame."""
        return import_pandas().DataFrame(self.days).astype(dict.fromkeys(POLICIES, float))

    def report(self, path: PathLike) -> Path:
        """Write one HTML page, with the cumulative saving."""
        write_text(path, page.as_html(self.to_dict()))
        return Path(path)

    def __str__(self) -> str:
        return page.as_text(self.to_dict())

    def _repr_html_(self) -> str:
        return page.totals(self.to_dict())


def summarised(days: Sequence[Mapping[str, Any]], sign: int) -> dict[str, Any]:
    """The fields of a `Backtest` that follow from its days."""
    table = np.array([[day[policy] for policy in POLICIES] for day in days], float)
    compared = dict(zip(POLICIES, table[~np.isnan(table).any(axis=1)].T, strict=True))
    ours = compared["decision"]
    return {
        "days": tuple(days),
        "compared_days": len(ours),
        "totals": {k: float(own.sum()) if len(own) else None for k, own in compared.items()},
        "savings": {
            k: saving(sign * (own - ours)) for k, own in compared.items() if k != "decision"
        },
        "failed_days": dict(zip(POLICIES, np.isnan(table).sum(axis=0).tolist(), strict=True)),
    }


def saving(daily: Array) -> dict[str, float | None]:
    """The sum of daily savings, with an interval.

    Weather and state tie a day to the next, so the variance is Newey and West's if that is more.
    """
    from scipy.special import stdtrit  # A plain solve should not wait for this import.

    count, total = len(daily), float(daily.sum())
    if count < 2:
        return {"total": total if count else None, "lower": None, "upper": None}
    centred, lags = daily - daily.mean(), int(count ** (1 / 3))
    tied = sum((1 - k / (lags + 1)) * (centred[k:] @ centred[:-k]) for k in range(1, lags + 1))
    variance = (centred @ centred + 2 * max(tied, 0.0)) * count / (count - 1)
    reach = float(stdtrit(count - 1, (1 + CONFIDENCE) / 2) * np.sqrt(variance))
    return {"total": total, "lower": total - reach, "upper": total + reach}
