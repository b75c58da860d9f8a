"""Scenarios of independent integers, with the test sets that Neur2SP draws."""

from dataclasses import dataclass

import numpy as np

from neur2sp_jax._base.arrays import Array, digest
from neur2sp_jax.problem import Distribution, ScenarioSet


@dataclass(frozen=True)
class UniformIntegers(Distribution):
    """`width` independent integers from `low` to `high`, both included."""

    low: int
    high: int
    width: int

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return rng.integers(self.low, self.high + 1, (count, self.width)).astype(float)

    @property
    def fingerprint(self) -> str:
        return digest(list(b"integers"), self.low, self.high, self.width)

    def test_set(self, size: int, index: int) -> ScenarioSet:
        """The published test set, which numpy's legacy generator defines."""
        rng = np.random.RandomState(size + index)
        return ScenarioSet(rng.randint(self.low, self.high + 1, (size, self.width)))
