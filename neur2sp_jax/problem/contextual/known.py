"""Values that are revealed before deciding: their history, and the first stage that they set."""

import datetime
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, digest
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import as_names, find_columns, listed
from neur2sp_jax.problem.contextual.scenario_model import ModelChoice
from neur2sp_jax.problem.contextual.similar_days import Conditional
from neur2sp_jax.problem.random_entries import RandomEntry, Targets, index_entries
from neur2sp_jax.problem.scenarios.as_distribution import names_in
from neur2sp_jax.problem.scenarios.derivation import Derivation, Derived, positions
from neur2sp_jax.problem.scenarios.distributions import Distribution
from neur2sp_jax.problem.scenarios.sets import ScenarioSet
from neur2sp_jax.problem.stage import Stage
from neur2sp_jax.tables.dates import as_dates
from neur2sp_jax.tables.names import LABEL, folded, ignored_titles
from neur2sp_jax.tables.schema import Schema, Words
from neur2sp_jax.tables.sources.objects import is_series
from neur2sp_jax.tables.vectors import Subject, named_vector

DRAWN_DAYS = 1000
"""A distribution that is no table gives a history of this many draws."""

_TYPICAL_DAYS = 100  # Of those draws, since each may take a build.
_DATES = 30  # So many show whether a history is in the order of time.
_WORDS = (str, datetime.date, np.datetime64)
SUBJECT = Subject("known value", "a dictionary by name, or one row of a table")


@dataclass(frozen=True, eq=False)
class Known:
    """The values called `names` are revealed before deciding.

    Attributes:
        history: Past days, in all of the user's values.
        inputs, targets: What the first stage depends on, and the entries that those set.
        conditional: The other values, given these.
        schema: Which of them are words and dates.
    """

    names: tuple[str, ...]
    history: ScenarioSet
    inputs: tuple[str, ...]
    targets: Mapping[str, Targets]
    conditional: Conditional
    schema: Schema

    @classmethod
    def of(
        cls,
        names: tuple[str, ...],
        entries: Sequence[RandomEntry],
        first: Stage,
        distribution: Distribution,
        state: Collection[str],
        schema: Schema,
    ) -> "Known":
        """Learn from the problem's `distribution`. `entries` are those of the first stage."""
        history = _history(distribution)
        conditional = _learned(names, history, schema, tuple(positions(list(state), names)))
        moved = {entry.row: entry for entry in entries if entry.kind == "row_lower"}
        for row in first.cones.rows.tolist() if first.cones and moved else ():
            if first.row_names[row] not in moved:  # Each day undoes what `usual_stage` widens.
                limit = float(first.row_lower[row])
                entries = [*entries, RandomEntry(entries[0].name, "row_lower", row, None, 0, limit)]
        return cls(names, history, *index_entries(entries, first, first), conditional, schema)

    def following(self, distribution: Distribution) -> "Known":
        """For a changed copy of the problem. It is learned again if the history differs."""
        history = _history(distribution)
        old, new = (digest(days.values, days.probabilities) for days in (self.history, history))
        conditional = self.conditional
        if old != new:
            conditional = _learned(
                self.names, history, self.schema, conditional.ignored, conditional.latest
            )
        return replace(self, history=history, conditional=conditional)

    @property
    def revealed(self) -> Array:
        """Which of the history's columns are known."""
        return np.isin(self.history.names or (), self.names)

    def read(self, given: Any, decimal: str | None = None, ignore: Any = ()) -> Array:
        """Today's values, from a mapping or one row of a table. The day's others may be there."""
        if given is None:
            raise InputError(
                f"This problem needs today's values of {listed(self.names)}. Give them as `known`."
            )
        ignore = ignored_titles(ignore, ()) - set(map(folded, self.names))  # For the scenarios.
        how: dict[str, Any] = {"others": self.others(given), "schema": self.schema}
        values = named_vector(given, self.names, "known", decimal, ignore, subject=SUBJECT, **how)
        if np.size(values) != len(self.names):
            raise InputError(
                f"`known` has {np.size(values)} values; expected {len(self.names)}. Give "
                f"{listed(self.names)} by name."
            )
        pasts = self.conditional.features.T
        for name, value, past in zip(self.names, values.flat, pasts, strict=True):
            if isinstance(words := self.schema.codings.get(name), Words) and value not in past:
                word = words.spellings.get(value, f"{value:g}")
                raise InputError(f"`known`, {name}: {words.fault(word)}")
        return values.ravel()

    def others(self, given: Any) -> list[str]:
        """What a day's row may hold besides its known values: the later ones, and labels."""
        pairs = given.items() if isinstance(given, Mapping) or is_series(given) else ()
        texts = [str(key) for key, value in pairs if isinstance(value, _WORDS)]
        later = np.array(self.history.names)[~self.revealed].tolist()
        return [title for title in (*later, *texts, *LABEL) if title not in ("name", "value")]

    def scenarios(self, today: Array, without: int | None = None) -> tuple[ScenarioSet, str]:
        """Scenarios for `today` in all of the user's values, and how they were made."""
        days, outcomes, how = self.conditional.scenarios(today, without)
        past, values = self.history.subset(days), np.empty((len(days), self.history.width))
        values[:, self.revealed], values[:, ~self.revealed] = today, outcomes
        return ScenarioSet(values, past.probabilities, names=past.names, labels=past.labels), how

    def first_inputs(self, derivation: Derivation, table: Array) -> Array:
        """The `inputs` for rows of the user's values."""
        if set(self.inputs) <= set(self.names):
            return table[:, positions(self.inputs, derivation.names)]
        return derivation.converted(table, self.inputs)

    def usual_stage(self, first: Stage, derivation: Derivation) -> Stage:
        """The first stage with the history's loosest limits, and mean costs and coefficients."""
        days = self.history.values[: _TYPICAL_DAYS if self.history.drawn else None]
        return self.stage(first, self.first_inputs(derivation, days))

    def stage(self, first: Stage, inputs: Array) -> Stage:
        """The first stage for a row of `inputs`, or for several as in `usual_stage`."""
        changes: dict[str, Any] = {}
        for kind, targets in self.targets.items():
            if not len(targets):
                continue
            join = {"lower": np.min, "upper": np.max}.get(kind.removeprefix("row_"), np.mean)
            values = join(targets.values(inputs), axis=0)
            if field := {"recourse": "matrix", "hessian": "hessian"}.get(kind):
                own = getattr(first, field)
                changes[field] = sp.lil_array((first.size,) * 2 if own is None else own)
                changes[field][targets.rows, targets.columns] = values
            else:
                changes[kind] = getattr(first, kind).copy()
                changes[kind][targets.rows if "row" in kind else targets.columns] = values
        if (cones := first.cones) and len(inputs) > 1 and (moved := self.targets["row_lower"]):
            limits = np.tile(first.row_lower, (len(inputs), 1))
            limits[:, moved.rows] = moved.values(inputs)
            changes["row_lower"][cones.rows] = cones.loosest(limits[:, cones.rows])
        return replace(first, **changes)


def _history(distribution: Distribution) -> ScenarioSet:
    if isinstance(distribution, Derived):
        drawn = distribution.source.sample(np.random.default_rng(0), DRAWN_DAYS)
        return ScenarioSet(drawn, names=distribution.derivation.names).as_drawn()
    table = distribution.support().given
    assert table is not None
    return table.subset(np.flatnonzero(table.probabilities))


def _learned(
    names: tuple[str, ...],
    history: ScenarioSet,
    schema: Schema,
    ignored: tuple[int, ...],
    earlier: ModelChoice | None = None,
) -> Conditional:
    revealed = np.isin(history.names or (), names)
    features, outcomes = history.values[:, revealed], history.values[:, ~revealed]
    features[:, ignored] = 0.0
    dates = list(filter(None, as_dates((history.dates or ())[:: len(history) // _DATES + 1])))
    dated = len(dates) > 1 and dates == sorted(dates)
    weights = history.probabilities
    return Conditional(names, features, outcomes, weights, schema, ignored, dated, earlier)


def wanted_names(known: Any, state: Collection[str] = ()) -> list[str]:
    """The argument `known` as a list, with the state, which is known without being listed."""
    given = [] if some(known) is None else as_names(known, "known", "['forecast', 'stock']")
    return list(dict.fromkeys([*given, *state]))


def known_names(known: Any, columns: Sequence[str], state: Collection[str] = ()) -> tuple[str, ...]:
    """The `columns` that the argument `known` stands for, in their own order."""
    found = find_columns(wanted_names(known, state), columns, "known")
    if len(found) == len(columns) and not state:
        raise InputError("`known` has every column, so nothing is uncertain. Leave some out.")
    return tuple(columns[place] for place in sorted(found))


def array_derivation(
    known: Any, entries: Sequence[RandomEntry], distribution: Any, state: Collection[str] = ()
) -> tuple[Derivation, Any]:
    """For a problem from arrays: its entries' values and the other known ones, and their table."""
    wanted = wanted_names(known, state)
    used = tuple(dict.fromkeys(str(entry.name) for entry in entries))
    require_read(state, used)
    schema, distribution = Schema.of(distribution, [name for name in wanted if name not in used])
    titles = names_in(distribution, [*used, *wanted]) or wanted
    columns = tuple(dict.fromkeys([*used, *titles]))
    features = [name for name in known_names(wanted, columns, state) if name not in used]
    names = (*used, *features)
    unused = frozenset(features)
    return Derivation(names, np.asarray, outputs=names, unused=unused, schema=schema), distribution


def require_read(state: Collection[str], used: Collection[str]) -> None:
    """Refuse a state that has no effect on the model."""
    if idle := [name for name in state if name not in used]:
        raise InputError(
            f"`state` carries {listed(idle)} over, but the model does not depend on that. Each key "
            "of `state` must be a value that the model reads, and not the name of a variable."
        )


def some(known: Any) -> Any:
    """The argument `known`, or `None` if it is an empty list."""
    return None if isinstance(known, list | tuple) and not known else known


def by_stage(
    entries: tuple[RandomEntry, ...],
    first: Stage,
    second: Stage,
    known: tuple[str, ...],
    derivation: Derivation | None,
) -> tuple[tuple[RandomEntry, ...], list[RandomEntry]]:
    """The entries of the second stage, and those of the first, whose values must be `known`."""
    columns = set(first.names) - set(second.names)
    rows = set(first.row_names) - set(second.row_names)
    late, early = [], []
    for entry in entries:
        on_column = entry.kind in ("cost", "lower", "upper", "hessian")
        key, own = (entry.column, columns) if on_column else (entry.row, rows)
        if not isinstance(key, str) or key not in own:
            late.append(entry)
        else:
            in_matrix = entry.kind in ("coefficient", "technology")
            early.append(replace(entry, kind="recourse") if in_matrix else entry)
    uncertain = set(derivation.names if derivation else ()) - set(known)
    for entry in early:
        if not known or entry.name in uncertain:
            raise InputError(
                f"The random entry {entry.name!r} is in the first stage, which is chosen before "
                "the scenario is revealed. If the value is there by then, add "
                f"known=[{entry.name!r}]."
            )
    if not late and early and not uncertain:  # A scenario needs a value, if only an idle one.
        late = [RandomEntry(early[0].name, "cost", None, 0, 0.0, float(second.cost[0]))]
    if not late:
        raise InputError("Nothing is random in this problem. Give at least one RandomEntry.")
    return tuple(late), early
