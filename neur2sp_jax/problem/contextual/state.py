"""A state that each period leaves to the next: its checks, and its place in the history."""

import itertools
import numbers
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import listed
from neur2sp_jax.problem.scenarios.as_distribution import as_distribution, names_in
from neur2sp_jax.problem.scenarios.distributions import Discrete
from neur2sp_jax.problem.scenarios.sets import ScenarioSet
from neur2sp_jax.tables.dates import as_dates
from neur2sp_jax.tables.names import NameMatcher
from neur2sp_jax.tables.sources.objects import as_entry

DRAWN_PERIODS = 2000
"""A distribution with more outcomes than this gives a history of so many independent draws."""

_GAP = 1.5  # In usual steps. Months and summer time stay well within it.


def as_state(state: Any, discount: Any) -> tuple[dict[str, str], float]:
    """The arguments of these names, checked."""
    pairs = {} if state is None else state
    names = [*pairs, *pairs.values()] if isinstance(pairs, Mapping) else [None]
    if not all(isinstance(name, str) for name in names):
        raise InputError(
            f"`state` is {state!r:.60}. Give a dictionary from each value that is carried over to "
            "the name of the variable that gives the next period's, such as {'storage': 'left'}."
        )
    if isinstance(discount, bool) or not (
        isinstance(discount, numbers.Real) and 0 < float(discount) <= 1
    ):
        raise InputError(f"`discount` is {discount!r:.40}. Give a number above 0 and at most 1.")
    if discount != 1 and not pairs:
        raise InputError("`discount` needs a `state`, since nothing else links two periods.")
    return dict(pairs), float(discount)


def state_columns(state: Mapping[str, str], variables: Sequence[str]) -> Array:
    """Where the variables that give the next state are among a model's `variables`."""
    places = {name: place for place, name in enumerate(variables)}
    for name, variable in state.items():
        if variable not in places:
            raise InputError(
                f"`state` takes {name!r} from {variable!r}, but the model has no such variable"
                f"{NameMatcher(variables).suggestion(variable)}. Give the full name of one of "
                f"{listed(variables)}."
            )
    return np.array([places[variable] for variable in state.values()], int)


def history_with_state(distribution: Any, names: Sequence[str], start: Mapping[str, float]) -> Any:
    """The `distribution` as a table of consecutive periods, with all the values `names`.

    A state that the table does not record stays at its value in `start`, which nothing learns from.
    """
    own = [name for name in names if name not in start]
    if not own:
        raise InputError("The history has nothing but the state. Add what each period brings.")
    recorded = set(names_in(distribution, names) or ()) & set(start)
    own = [name for name in names if name in recorded or name not in start]
    source = as_distribution(distribution, own)
    if isinstance(source, Discrete) or (source.outcomes or np.inf) <= DRAWN_PERIODS:
        table = source.support()
    else:
        table = source.sample_set(np.random.default_rng(0), DRAWN_PERIODS)
    require_consecutive(table, "The history")
    columns = dict(start) | dict(zip(own, table.values.T, strict=True))
    values = np.column_stack([np.broadcast_to(columns[name], len(table)) for name in names])
    return ScenarioSet(
        values, table.probabilities, names=names, labels=table.labels, dates=table.dates
    )


def require_consecutive(table: ScenarioSet, what: str) -> None:
    """Refuse dates that skip a period or go back. Every weekend may be left out."""
    dates = list(filter(None, as_dates(table.dates or ())))
    steps = [later - earlier for earlier, later in itertools.pairwise(dates)]
    usual = sorted(steps)[len(steps) // 2] if steps else timedelta()
    weekdays = all(date.weekday() < 5 for date in dates)
    for date, step in zip(dates, steps, strict=False):
        weekend = weekdays and (date.weekday(), (date + step).weekday()) == (4, 0)
        span = step - timedelta(days=2) * (weekend and step.days <= 3)
        if not (timedelta() < span <= _GAP * usual or _clocks_change(date, step, usual)):
            fault = "has a gap" if span > timedelta() else "does not move forward"
            raise InputError(
                f"{what} {fault} from {as_entry(date)} to {as_entry(date + step)}. With a state, "
                "each row must be the period after the last. Sort the dates and fill any gap, or "
                "leave out the column of dates to take the rows as they are."
            )


def _clocks_change(date: datetime, step: timedelta, usual: timedelta) -> bool:
    """Whether local times without a zone may skip or repeat an hour on a Sunday night."""
    at_night = date.tzinfo is None and date.weekday() == 6 and date.hour <= 3
    return at_night and abs(step - usual) == timedelta(hours=1)
