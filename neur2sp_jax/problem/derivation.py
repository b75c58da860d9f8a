"""For a model whose entries are not affine in the user's values, such as a price times a volume."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from neur2sp_jax.arrays import Array, as_floats
from neur2sp_jax.errors import InputError
from neur2sp_jax.problem.distributions import Discrete, Distribution
from neur2sp_jax.problem.laws import as_distribution
from neur2sp_jax.problem.scenarios import ScenarioSet, as_scenarios


@dataclass(frozen=True, eq=False)
class Derivation:
    """`convert` takes the user's values, `(S, len(names))`, to a problem's random values.

    If `names` are the problem's own, nothing tells a converted set from a new one. `convert` then
    sees every set, so it may check the values but must return them unchanged.
    """

    names: tuple[str, ...]
    convert: Callable[[Array], Any]

    def scenarios(
        self, given: Any, targets: tuple[str, ...], decimal: str | None = None, ignore: Any = ()
    ) -> ScenarioSet:
        """The user's table as the values `targets`. A converted set passes through."""
        if isinstance(given, ScenarioSet):
            unnamed = given.names is None and given.width == len(targets) != len(self.names)
            if unnamed or given.names == targets != self.names:
                return given
        own = as_scenarios(given, self.names, decimal, ignore)
        values = as_floats(self.convert(own.values), "The entries that the scenarios give")
        if values.shape != (len(own), len(targets)):
            raise InputError(
                f"The derivation gave shape {values.shape}; expected {(len(own), len(targets))}."
            )
        own = ScenarioSet(own.values, own.probabilities, names=self.names, labels=own.labels)
        return ScenarioSet(values, own.probabilities, names=targets, labels=own.labels, given=own)

    def distribution(self, given: Any, targets: tuple[str, ...]) -> Distribution:
        """Any distribution of the user's values, as one of the values `targets`."""
        if set(self.names) == set(targets) and self.names != targets:
            raise InputError("A derivation may not reorder the random values. Rename its own.")
        if isinstance(given, Derived):
            return Derived(given.source, self, targets)
        table = given.scenarios if isinstance(given, Discrete) else given
        if not isinstance(table, ScenarioSet):
            source = as_distribution(given, self.names)
            if not isinstance(source, Discrete):
                return Derived(source, self, targets)
            table = source.scenarios
        return Discrete(self.scenarios(table, targets))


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
        return self.source.fingerprint if self.derivation.names == self.targets else None

    @property
    def outcomes(self) -> int | None:
        return self.source.outcomes

    def support(self) -> ScenarioSet:
        return self.derivation.scenarios(self.source.support(), self.targets)
