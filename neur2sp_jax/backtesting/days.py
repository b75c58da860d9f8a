"""The table of days to replay, and the state that passes from one to the next."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import listed
from neur2sp_jax.problem import ScenarioSet, TwoStageProblem
from neur2sp_jax.problem.contextual.known import SUBJECT
from neur2sp_jax.problem.contextual.state import require_consecutive
from neur2sp_jax.problem.history import require_later
from neur2sp_jax.problem.scenarios.sets import with_those_of
from neur2sp_jax.tables.vectors import named_vector

Values: TypeAlias = dict[str, float]
Carry: TypeAlias = Callable[[dict[str, Any]], Mapping[str, Any]]


@dataclass(frozen=True, eq=False)
class Day:
    """What the table says was `known` before deciding, and what then `happened`."""

    label: str | int
    known: Values
    happened: Values
    date: str | None = None

    def today(self, problem: TwoStageProblem, state: Values) -> Values | None:
        """All known values. Those of `state` take the place of the table's."""
        if problem.known is None:
            return None
        values = self.known | state
        if missing := [name for name in problem.known.names if name not in values]:
            raise InputError(
                f"Day {self.label} has no known value for {listed(missing)}. Add it to the table "
                "of days. If it is a state, give its first value with `known`, and name it in the "
                "problem's `state` or return it from `carry`."
            )
        return {name: values[name] for name in problem.known.names}

    def as_row(self, today: Values | None) -> ScenarioSet:
        """As a row of a history, with the known values `today`."""
        row, label = (today or {}) | self.happened, isinstance(self.label, str) and [self.label]
        dates = [self.date] if self.date else None
        return ScenarioSet([list(row.values())], names=row, labels=label or None, dates=dates)


def read_days(
    problem: TwoStageProblem, days: Any, decimal: str | None, ignore: Any, fitted: Any
) -> list[Day]:
    """The days in the table's order. It may lack known columns that are carried.

    `fitted` is the `history_record` of the surrogate, if there is one.
    """
    early = problem.known.names if problem.known else ()
    days = (days.given or days) if isinstance(days, ScenarioSet) else days
    days = problem.schema.table(days, "days", problem.input_names)
    table = with_those_of(days, problem.input_names, early, decimal, ignore, what="days")
    require_later(table, problem, fitted)
    if problem.state:
        require_consecutive(table, "`days`")
    labels: Any = table.labels or range(1, len(table) + 1)
    rows = (dict(zip(table.names or (), row, strict=True)) for row in table.values.tolist())
    return [
        Day(label, {name: row.pop(name) for name in early if name in row}, row, date)
        for label, row, date in zip(labels, rows, table.dates or [None] * len(table), strict=True)
    ]


def read_state(
    problem: TwoStageProblem, given: Any, what: str, decimal: str | None = None
) -> Values:
    """Some of the problem's known values, by name."""
    if problem.known is None:
        raise InputError(
            f"{what} needs a problem with known values. Name the columns of its state with "
            "known=[...] where the problem is made."
        )
    names = problem.known.names
    absent = np.full(len(names), np.nan)
    how: dict[str, Any] = {"others": problem.known.others(given), "schema": problem.schema}
    values = named_vector(given, names, what, decimal, defaults=absent, subject=SUBJECT, **how)
    if values.shape != absent.shape:
        raise InputError(f"{what} must give known values by name, such as {{{names[0]!r}: 0}}.")
    return {k: v for k, v in zip(names, values.tolist(), strict=True) if not np.isnan(v)}


def carried(
    problem: TwoStageProblem, carry: Carry, plan: Values, day: Day, complete: bool
) -> Values | None:
    """The next day's state. `None` if it needs a value that an incomplete plan lacks."""
    try:
        state = carry(plan)
    except Exception as error:
        if isinstance(error, KeyError) and not complete:
            return None
        raise InputError(
            f"`carry` raised {error!r} after day {day.label}. It takes a dictionary of "
            f"{listed(plan)}, and returns the next day's known values by name."
        ) from error
    return read_state(problem, state, f"The result of `carry` after day {day.label}")
