"""Which past days a problem or a fit has seen, so that a backtest cannot look ahead."""

import base64
import itertools
import math
import zlib
from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from decimal import Decimal
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.problem.scenarios.derivation import positions
from neur2sp_jax.problem.scenarios.distributions import Discrete
from neur2sp_jax.problem.scenarios.sets import ScenarioSet
from neur2sp_jax.problem.two_stage import TwoStageProblem
from neur2sp_jax.tables.dates import as_dates, may_repeat
from neur2sp_jax.tables.sources.objects import as_entry

_RECORDED_ROWS = 2000  # From each end of a longer history, either of which may be the latest.
_RUN = 3  # So many days in a row repeat a long history only if they are the same days.
_COINCIDENCE = 1e-6  # Repeated rows that are less likely than this are the same days.


def history_of(problem: TwoStageProblem) -> ScenarioSet | None:
    """The table that the problem's scenarios come from, in the user's values, if there is one."""
    if problem.known is not None:
        return problem.known.history
    if not isinstance(problem.distribution, Discrete):
        return None
    table = problem.distribution.scenarios
    return table.given or replace(table, names=problem.scenario_names)


def history_record(problem: TwoStageProblem) -> dict[str, Any] | None:
    """What a surrogate keeps of its history, as JSON values: the last date, and the rows' hashes.

    The rows are hashed with and without their known values, which a backtest may carry instead.
    """
    history = history_of(problem)
    if history is None:
        return None
    last = max(filter(None, as_dates(_dates(history))), default=None)
    if len(history) > 2 * _RECORDED_ROWS:
        history = history.take(np.r_[:_RECORDED_ROWS, -_RECORDED_ROWS:0])
    record = {"last_date": last and last.isoformat()}
    for key, names in _hashed_columns(problem, history).items():
        record[key] = base64.b64encode(_hashes(history, names).tobytes()).decode()
    return record


def require_later(days: ScenarioSet, problem: TwoStageProblem, fitted: Any) -> None:
    """Refuse days that are out of order, or that the problem or a fit has seen.

    `fitted` is the fit's `history_record`, or `None`.
    """
    for one, other in itertools.pairwise(filter(None, as_dates(_dates(days)))):
        if one > other and not (may_repeat(other) and one - other < timedelta(hours=1)):
            raise InputError(f"`days` has {as_entry(one)} before {as_entry(other)}. Sort it.")
    history, columns = history_of(problem), _hashed_columns(problem, days)
    if history is not None:
        seen = any(_repeats(days, history, n, _hashes(history, n)) for n in columns.values())
        _require_unseen(days, _dates(history), seen, "problem")
    if isinstance(fitted, dict):
        try:
            stored = {k: np.frombuffer(base64.b64decode(fitted.get(k, "")), "<u4") for k in columns}
        except (TypeError, ValueError):
            raise InputError("The surrogate's record of its days is damaged. Fit again.") from None
        seen = any(_repeats(days, history or days, columns[key], stored[key]) for key in columns)
        _require_unseen(days, [str(fitted.get("last_date"))], seen, "surrogate")


def _require_unseen(days: ScenarioSet, past: Sequence[str], repeated: bool, owner: str) -> None:
    remedy = f"Make the {owner} from the earlier days alone, and replay the later ones."
    dates = as_dates(past, _dates(days))
    before, after = (list(filter(None, part)) for part in (dates[: len(past)], dates[len(past) :]))
    if before and after and min(after) <= max(before):
        raise InputError(
            f"`days` starts on {as_entry(min(after))}, and the {owner}'s history ends on "
            f"{as_entry(max(before))}. {remedy}"
        )
    if repeated:
        raise InputError(
            f"`days` repeats rows of the {owner}'s history, so it would see ahead. {remedy}"
        )


def _repeats(days: ScenarioSet, usual: ScenarioSet, names: list[str], past: Array) -> bool:
    """Whether more `days` have one of the hashes `past` than chance explains, in any order.

    A value recurs by chance as often as in the `usual` rows, or as its last digit allows.
    """
    own = _hashes(days, names)
    places = {row: place for place, row in enumerate(past.tolist())}
    if len(places) >= 0.95 * len(past) >= 0.95 * 10 * _RUN:
        steps = np.diff([places.get(row, -_RUN) for row in own.tolist()])
        if any(b"\x01" * (_RUN - 1) in (steps == step).tobytes() for step in (1, -1)):
            return True
    elif np.ptp(usual.probabilities):  # The table lists a distribution's outcomes, which recur.
        return False
    _, firsts = np.unique(own, return_index=True)
    rows = _columns(days, names)[firsts[np.isin(own[firsts], past)]]
    table, chance = _columns(usual, names).astype(float), 1.0
    for row in rows:
        values, distinct = np.unique(row, return_index=True)  # Equal values are one coincidence.
        digits = (Decimal(str(value)).normalize().as_tuple().exponent for value in values)
        step = 10.0 ** np.fromiter(digits, float)
        by_digits = step / (2.5 * table[:, distinct].std(axis=0) + step)
        by_count = ((table[:, distinct] == values).sum(axis=0) - 1) / len(table)
        alone = max(np.maximum(by_digits, by_count)[values != 0].prod(), 2.0**-32)
        chance *= min(1.0, math.e * alone * len(past) * len(days) / len(rows))
    return chance < _COINCIDENCE


def _dates(table: ScenarioSet) -> Sequence[str]:
    return table.dates or table.labels or ()


def _hashed_columns(problem: TwoStageProblem, table: ScenarioSet) -> dict[str, list[str]]:
    """The columns behind each key of `history_record` that holds hashes."""
    names = sorted(set(table.names or ()) - set(problem.state))
    if problem.known is None:
        return {"rows": names}
    outcomes = [name for name in names if name not in problem.known.names]
    return {"rows": names, "outcomes": outcomes or names}


def _columns(table: ScenarioSet, names: Sequence[str]) -> Array:
    """The values `names`, to the seven digits that survive any file."""
    return table.values[:, positions(names, table.names or ())].clip(-1e38, 1e38).astype("<f4") + 0


def _hashes(table: ScenarioSet, names: Sequence[str]) -> Array:
    return np.array([zlib.crc32(row.tobytes()) for row in _columns(table, names)], "<u4")
