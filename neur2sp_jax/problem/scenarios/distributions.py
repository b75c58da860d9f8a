"""Distributions of the scenario vector, and stratified samples of them."""

import abc
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array, as_floats, digest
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
class ScipyDistribution(Distribution):
    """A scipy distribution of `width` values. One of a single value is drawn for each in turn."""

    frozen: Any
    width: int

    def __post_init__(self) -> None:
        # A family such as `norm` can be drawn from, but would silently be the standard one.
        if type(self.frozen).__name__.endswith("_gen"):
            raise InputError(
                f"distribution: {self.name} has no parameters. Freeze it with some, as in "
                "scipy.stats.norm(50, 9)."
            )

    @property
    def name(self) -> str:
        """What scipy calls it."""
        family = getattr(self.frozen, "dist", self.frozen)
        return str(getattr(family, "name", type(family).__name__))

    @property
    def univariate(self) -> bool:
        """Whether it is one of scipy's classic distributions of one value, which have `ppf`."""
        return hasattr(getattr(self.frozen, "dist", None), "numargs")

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        try:
            one = np.size(self._draw(np.random.default_rng(0), ()))
            joint = one > 1 and not self.univariate
            values = self._draw(rng, (count,) if joint else (count, self.width))
        except Exception as error:
            raise InputError(
                f"distribution: cannot draw {self.width} values from {self.name} "
                f"({error!s:.120}). Freeze it with valid parameters, as in scipy.stats.norm(50, 9)."
            ) from error
        return as_floats(values, f"A draw from {self.name}").reshape(count, -1)

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Any:
        if hasattr(self.frozen, "resample"):
            return self.frozen.resample(math.prod(shape), rng).T
        if not hasattr(self.frozen, "rvs"):
            batch = np.shape(self.frozen.sample(rng=np.random.default_rng(0)))
            return self.frozen.sample(shape[:1] if batch else shape, rng=rng)
        size = {"size": shape[0] if len(shape) == 1 else shape} if shape else {}
        return self.frozen.rvs(**size, random_state=rng)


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


def latin_hypercube(given: Distribution, rng: np.random.Generator, count: int) -> ScenarioSet:
    """One draw from each of `count` strata of every independent part. Others are drawn as usual.

    Each draw still follows the distribution, so a mean stays unbiased, but it varies far less
    (McKay, Beckman and Conover, 1979).
    """
    from scipy.special import ndtri

    if isinstance(given, Independent):
        parts = [latin_hypercube(part, rng, count).values for part in given.parts]
        return ScenarioSet(given.joined(parts))
    width = given.width if isinstance(given, ScipyDistribution) else 1
    strata = rng.permuted(np.tile(np.arange(count)[:, None], width), axis=0)
    levels = (strata + rng.uniform(1e-12, 1, strata.shape)) / count
    if isinstance(given, Discrete):
        table = given.scenarios
        order = np.argsort(table.values.sum(axis=1), kind="stable")
        reached = np.cumsum(table.probabilities[order])
        return table.take(order[np.searchsorted(reached, levels[:, 0] * reached[-1])])
    if isinstance(given, Uniform):
        return ScenarioSet(given.low + (given.high - given.low) * levels)
    if isinstance(given, Normal):
        return ScenarioSet(given.mean + given.standard_deviation * ndtri(levels))
    if isinstance(given, ScipyDistribution) and given.univariate:
        return ScenarioSet(given.frozen.ppf(levels))
    return given.sample_set(rng, count)
