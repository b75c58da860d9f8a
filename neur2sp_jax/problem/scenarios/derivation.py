"""From the user's values to a problem's random values, where the two differ.

They do if an entry is not affine in the user's values, such as a price times a volume, or if some
of those are known before deciding.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from neur2sp_jax._base.arrays import Array, as_floats
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.problem.scenarios.as_distribution import as_distribution
from neur2sp_jax.problem.scenarios.distributions import Discrete, Distribution
from neur2sp_jax.problem.scenarios.sets import ScenarioSet, as_scenarios, with_those_of
from neur2sp_jax.tables.names import folded, ignored_titles
from neur2sp_jax.tables.schema import PLAIN, Schema

_SAME = 1e-9  # Relative. A known value may have lost this much in a file.


class Misfit(InputError):
    """The user's model departs from the problem in the scenarios `table`, of the user's values."""

    def __init__(self, message: str, table: Any = None) -> None:  # A pickle sets `table` later.
        super().__init__(message)
        self.table: Array = table


class Audit(Protocol):
    """Holds a problem to the user's own model, which it was inferred from."""

    def check(self, table: Array, drawn: bool) -> int:
        """How many of these scenarios are now known to match. Raises `Misfit` if one does not."""

    def widened(self, problem: Any, table: Array | None) -> Any:
        """`problem` inferred again with these scenarios too, or else with all made-up ones.

        `None` if it has been changed since it was inferred, or if there is nothing to add.
        """


@dataclass(frozen=True, eq=False)
class Derivation:
    """`convert` takes the user's values, `(S, len(names))`, to a problem's random values.

    If `names` are the problem's own, nothing tells a converted set from a new one. `convert` then
    sees every set, and must return it unchanged.

    Attributes:
        outputs: With known values, the names of what `convert` gives. The recourse takes only some.
        today: Values that all scenarios share. Tables may leave out those among `names`.
        unused: Those of `names` that have no effect on the model.
        schema: How the user's tables are read.
    """

    names: tuple[str, ...]
    convert: Callable[[Array], Any]
    audit: Audit | None = None
    outputs: tuple[str, ...] | None = None
    today: Mapping[str, float] = field(default_factory=dict)
    unused: frozenset[str] = frozenset()
    schema: Schema = PLAIN

    @property
    def open_names(self) -> tuple[str, ...]:
        """The values that a table must have."""
        return tuple(name for name in self.names if name not in self.today)

    def converted(self, table: Array, targets: Sequence[str]) -> Array:
        """The values `targets` for rows of the user's values."""
        values = as_floats(self.convert(table), "The entries that the scenarios give")
        shape = (len(table), len(self.outputs or targets))
        if values.shape != shape:
            raise InputError(f"The derivation gave shape {values.shape}; expected {shape}.")
        if self.outputs is None:
            return values
        derived = set(self.today) - set(self.names)
        if name := self._changed(self.outputs, values, derived):
            raise InputError(
                f"{name} belongs to the first stage, but changes with values that are not known. "
                "Make it depend on known values alone, or add a second-stage variable to it."
            )
        return values[:, positions(targets, self.outputs)]

    def scenarios(
        self, given: Any, targets: tuple[str, ...], decimal: str | None = None, ignore: Any = ()
    ) -> ScenarioSet:
        """The user's table as the values `targets`. A converted set passes through."""
        given = self.schema.table(given, "scenarios", self.open_names)
        drawn = isinstance(given, ScenarioSet) and given.drawn
        if isinstance(given, ScenarioSet):
            if given.given is not None and given.given.names == self.names:
                given = given.given
            elif self._is_converted(given, targets):
                return given
        own = replace(self._completed(given, decimal, ignore), names=self.names, given=None)
        found = replace(own, values=self.converted(own.values, targets), names=targets, given=own)
        return found.as_drawn() if drawn else found

    def _is_converted(self, given: ScenarioSet, targets: tuple[str, ...]) -> bool:
        if given.names is None:
            return given.width == len(targets) not in (len(self.names), len(self.open_names))
        return given.names == targets and not set(targets) <= set(self.names)

    def _completed(self, given: Any, decimal: str | None, ignore: Any) -> ScenarioSet:
        """The table in all of the user's values, with today's in each row."""
        if not self.today:
            return as_scenarios(given, self.names, decimal, ignore)
        shared = [name for name in self.names if name in self.today]
        features = self.unused.intersection(shared)
        ignored = ignored_titles(ignore, self.open_names) | set(map(folded, features))
        own = with_those_of(given, self.names, shared, decimal, ignored)
        assert own.names is not None
        if name := self._changed(own.names, own.values, set(shared) - self.unused):
            raise InputError(
                f"The scenarios have other values of {name!r} than today's, "
                f"{self.schema.said(name, self.today[name])}. Correct one, or leave the column "
                "out with `ignore`."
            )
        values = np.empty((len(own), len(self.names)))
        values[:, positions(own.names, self.names)] = own.values
        values[:, positions(shared, self.names)] = [self.today[name] for name in shared]
        return replace(own, values=values, names=None, given=None)

    def _changed(self, names: Sequence[str], values: Array, checked: set[str]) -> str | None:
        for name, column in zip(names, values.T, strict=True):
            if name in checked and not np.allclose(column, self.today[name], _SAME, 0):
                return name
        return None

    def distribution(self, given: Any, targets: tuple[str, ...]) -> Distribution:
        """Any distribution of the user's values, as one of the values `targets`."""
        if self.outputs is None and set(self.names) == set(targets) and self.names != targets:
            raise InputError("A derivation may not reorder the random values. Rename its own.")
        if isinstance(given, Derived):
            return Derived(given.source, self, targets)
        table = given.scenarios if isinstance(given, Discrete) else given
        if not isinstance(table, ScenarioSet):
            given = self.schema.table(given, "distribution", self.names, learn=True)
            source = as_distribution(given, self.names)
            if not isinstance(source, Discrete):
                return Derived(source, self, targets)
            table = source.scenarios
        return Discrete(self.scenarios(table, targets))


def positions(wanted: Sequence[str], names: Sequence[str]) -> list[int]:
    """Where each of `wanted` is among `names`."""
    places = {name: place for place, name in enumerate(names)}
    return [places[name] for name in wanted]


@dataclass(frozen=True, eq=False)
class Derived(Distribution):
    """Draws from `source`, a distribution of the user's values, and converts each draw."""

    source: Distribution
    derivation: Derivation
    targets: tuple[str, ...]

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self.sample_set(rng, count).values

    def sample_set(self, rng: np.random.Generator, count: int) -> ScenarioSet:
        return self.derivation.scenarios(self.source.sample_set(rng, count), self.targets)

    @property
    def fingerprint(self) -> str | None:
        plain = self.derivation.outputs or self.derivation.names == self.targets
        return self.source.fingerprint if plain else None

    @property
    def outcomes(self) -> int | None:
        return self.source.outcomes

    def support(self) -> ScenarioSet:
        return self.derivation.scenarios(self.source.support(), self.targets)
