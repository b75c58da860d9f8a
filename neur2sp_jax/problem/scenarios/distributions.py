"""Distributions of the scenario vector."""

import abc
import math
from dataclasses import dataclass

import numpy as np

from neur2sp_jax._base.arrays import Array, digest
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.problem.scenarios.sets import ScenarioSet


class Distribution(abc.ABC):
    """Draws scenarios, and lists them all when they are few."""

    @abc.abstractmethod
    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Independent draws, of shape `(count, d)`."""

    def sample_set(self, rng: np.random.Generator, count: int) -> ScenarioSet:
        """The same draws as a set, with whatever labels they have."""
        return ScenarioSet(self.sample(rng, count))

    @property
    def fingerprint(self) -> str | None:
        """A hash of every value and probability, or `None` if only draws can tell what it is."""
        return None

    @property
    def outcomes(self) -> int | None:
        """The number of outcomes, or `None` if it is infinite or unknown."""
        return None

    def support(self) -> ScenarioSet:
        """Every outcome with its probability. Check `outcomes` first: there may be 1e70."""
        raise InputError("This distribution has no finite list of outcomes. Sample it instead.")


@dataclass(frozen=True, eq=False)
class Discrete(Distribution):
    """A finite list of outcomes, such as a table of past scenarios."""

    scenarios: ScenarioSet

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self.scenarios.values[self._rows(rng, count)]

    def sample_set(self, rng: np.random.Generator, count: int) -> ScenarioSet:
        return self.scenarios.take(self._rows(rng, count))

    def _rows(self, rng: np.random.Generator, count: int) -> Array:
        return rng.choice(len(self.scenarios), count, p=self.scenarios.probabilities)

    @property
    def fingerprint(self) -> str:
        return digest(self.scenarios.values, self.scenarios.probabilities)

    @property
    def outcomes(self) -> int:
        return len(self.scenarios)

    def support(self) -> ScenarioSet:
        return self.scenarios


@dataclass(frozen=True)
class Uniform(Distribution):
    """One value, uniform on `[low, high]`."""

    low: float
    high: float

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return rng.uniform(self.low, self.high, (count, 1))

    @property
    def fingerprint(self) -> str:
        return digest(list(b"uniform"), self.low, self.high)


@dataclass(frozen=True)
class Normal(Distribution):
    """One normally distributed value."""

    mean: float
    standard_deviation: float

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return rng.normal(self.mean, self.standard_deviation, (count, 1))

    @property
    def fingerprint(self) -> str:
        return digest(list(b"normal"), self.mean, self.standard_deviation)


@dataclass(frozen=True, eq=False)
class Independent(Distribution):
    """Independent `parts` side by side. Value `k` is column `order[k]` of that row, if given."""

    parts: tuple[Distribution, ...]
    order: tuple[int, ...] | None = None

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self.joined([part.sample(rng, count) for part in self.parts])

    @property
    def fingerprint(self) -> str | None:
        parts = [part.fingerprint for part in self.parts]
        if None in parts:
            return None
        return digest(self.order or (), list("".join(map(str, parts)).encode()))

    @property
    def outcomes(self) -> int | None:
        counts = [part.outcomes for part in self.parts]
        return None if None in counts else math.prod(count or 0 for count in counts)

    def support(self) -> ScenarioSet:
        sets = [part.support() for part in self.parts]
        total = stride = math.prod(map(len, sets))
        columns, probabilities = [], np.ones(total)
        for part in sets:
            stride //= len(part)
            rows = np.arange(total) // stride % len(part)
            columns.append(part.values[rows])
            probabilities *= part.probabilities[rows]
        return ScenarioSet(self.joined(columns), probabilities)

    def joined(self, columns: list[Array]) -> Array:
        """The parts' values as scenarios."""
        values = np.hstack(columns)
        return values if self.order is None else values[:, list(self.order)]
