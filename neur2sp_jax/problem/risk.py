"""The attitude to risk: a mix of the mean cost and the mean of its worst tail."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError


@dataclass(frozen=True)
class CVaR:
    """Optimise `(1 - weight) * mean + weight * CVaR` of the total cost.

    CVaR is the mean of the worst `1 - level` of the probability, splitting a scenario at the
    edge. For a maximising problem the worst outcomes are the lowest. The methods take costs to
    minimise, `(..., S)`, and probabilities, `(S,)`.
    """

    level: float
    weight: float = 1.0

    def __post_init__(self) -> None:
        if not (isinstance(self.level, numbers.Real) and 0 <= self.level < 1):
            raise InputError(
                f"The CVaR level is {self.level!r}; give a fraction from 0 to below 1. "
                "0.95 means the worst 5% of outcomes."
            )
        if not (isinstance(self.weight, numbers.Real) and 0 <= self.weight <= 1):
            raise InputError(f"The CVaR weight is {self.weight!r}; give a fraction from 0 to 1.")
        object.__setattr__(self, "level", float(self.level))
        object.__setattr__(self, "weight", float(self.weight))

    @property
    def neutral(self) -> bool:
        """Whether this is just the mean."""
        return self.level == 0 or self.weight == 0

    def tail_weights(self, costs: Array, probabilities: Array) -> Array:
        """Each scenario's share of the worst tail."""
        order = np.argsort(-costs, axis=-1, kind="stable")
        reached = np.minimum(np.cumsum(probabilities[order], axis=-1) / (1 - self.level), 1)
        shares = np.empty(costs.shape)
        np.put_along_axis(shares, order, np.diff(reached, axis=-1, prepend=0), axis=-1)
        return shares

    def weights(self, costs: Array, probabilities: Array) -> Array:
        """The weights under which the mean of `costs` is their `value`.

        Under the same weights, the mean of any other costs is a lower bound on their value.
        """
        if self.neutral:
            return np.broadcast_to(probabilities, costs.shape)
        tail = self.tail_weights(costs, probabilities)
        return (1 - self.weight) * probabilities + self.weight * tail

    def tail(self, costs: Array, probabilities: Array) -> Array:
        """CVaR alone."""
        return _weighted(costs, self.tail_weights(costs, probabilities))

    def value(self, costs: Array, probabilities: Array) -> Array:
        """The mix of mean and CVaR."""
        return _weighted(costs, self.weights(costs, probabilities))


NEUTRAL = CVaR(0.0, 0.0)


def as_risk(risk: Any, default: CVaR = NEUTRAL) -> CVaR:
    """Check a verb's `risk` argument. `None` is `default`."""
    if risk is not None and not isinstance(risk, CVaR):
        raise InputError(f"risk is {risk!r}; give CVaR(level, weight), or None for the mean.")
    return default if risk is None else risk


def _weighted(costs: Array, weights: Array) -> Array:
    """A cost without weight counts for nothing, even if it is infinite."""
    return (np.where(weights > 0, costs, 0.0) * weights).sum(axis=-1)
