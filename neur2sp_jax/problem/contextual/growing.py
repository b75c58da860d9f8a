"""A history that grows: `TwoStageProblem.extended`."""

import copy
from typing import Any

import numpy as np

from neur2sp_jax._base.errors import InputError
from neur2sp_jax.problem.contextual.state import require_consecutive
from neur2sp_jax.problem.scenarios.derivation import Misfit, positions
from neur2sp_jax.problem.scenarios.distributions import Discrete
from neur2sp_jax.problem.scenarios.sets import ScenarioSet, with_those_of
from neur2sp_jax.tables.dates import RECENT_DATES, as_dates, may_repeat
from neur2sp_jax.tables.sources.objects import as_entry


def with_rows(problem: Any, rows: Any, decimal: str | None, ignore: Any) -> Any:
    """A copy of the problem with a longer table. It shares whatever the rows leave as it was."""
    if not isinstance(problem.distribution, Discrete):
        raise InputError(
            f"{problem.name} has no table of past days to extend. Make it from such a table."
        )
    table, derivation = problem.distribution.scenarios, problem.derivation
    past, names = table.given or table, problem.input_names
    if np.ptp(past.probabilities):
        raise InputError(
            f"The rows of {problem.name} have probabilities of their own, so a new row has none. "
            "Make the problem again from the full table."
        )
    rows = problem.schema.table(getattr(rows, "given", None) or rows, "rows", names, learn=True)
    new = with_those_of(rows, names, list(problem.state), decimal, ignore, what="rows")
    if np.ptp(new.probabilities):
        raise InputError("`rows` has probabilities, but past days count equally. Leave them out.")
    values = np.tile(past.values[-1], (len(new), 1))  # For a state that is not recorded.
    values[:, positions(new.names or (), names)] = new.values
    if derivation and derivation.audit:
        try:
            derivation.audit.check(values, False)
        except Misfit as misfit:
            if (problem := derivation.audit.widened(problem, misfit.table)) is None:
                raise
            return with_rows(problem, rows, decimal, ignore)
    history = _joined(past, new, values, names)
    if problem.state:
        require_consecutive(
            history.take(np.arange(len(history))[-len(new) - RECENT_DATES :]), "`rows`"
        )
    longer = copy.copy(problem)
    longer_table = derivation.scenarios(history, problem.scenario_names) if derivation else history
    vars(longer).update(distribution=Discrete(longer_table), source=None)
    if problem.known is not None:
        known = problem.known.following(longer.distribution)
        vars(longer).update(known=known, first=known.usual_stage(problem.first, derivation))
    return longer


def _joined(past: ScenarioSet, new: ScenarioSet, values: Any, names: Any) -> ScenarioSet:
    """Refuses a date that is there already, as it is when a nightly job runs twice."""
    recent = (past.dates or ())[-RECENT_DATES:]
    dates = as_dates(recent, new.dates or ())
    seen = set(dates[: len(recent)])
    for date in filter(None, dates[len(recent) :]) if len(seen) == len(recent) > 1 else ():
        if date in seen and not may_repeat(date):
            raise InputError(f"`rows` has {as_entry(date)}, as the history does. Leave it out.")
        seen.add(date)
    numbers = [f"row {len(past) + row + 1}" for row in range(len(new))]
    return ScenarioSet(
        np.vstack([past.values, values]),
        names=names,
        labels=past.labels and (*past.labels, *(new.labels or numbers)),
        dates=past.dates and (*past.dates, *(new.dates or [""] * len(new))),
    )
