"""Mean against CVaR: the best decision found for each of a few weights, at its true costs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.clock import Deadline
from neur2sp_jax.deciding.solution import Solution
from neur2sp_jax.problem import CVaR

WEIGHTS = (0.0, 1.0, 0.5, 0.25, 0.75)
"""In the order searched, so that the ends are known if time runs out."""

_SHORTEST_SECONDS = 1.0  # A search with less cannot even price its start.
_TIE = 1e-9  # Relative. Objectives this close differ by rounding.


@dataclass(frozen=True, eq=False)
class Point:
    """A decision, its true mean and CVaR in the user's sign, and the weights it is best for."""

    x: Array
    mean: float
    cvar: float
    first_stage_cost: float
    weights: tuple[float, ...] = ()

    @classmethod
    def of(
        cls, x: Array, objectives: Array, probabilities: Array, now: float, tail: "Tail"
    ) -> "Point":
        """From a decision's objective in each scenario."""
        cvar = tail.sign * float(CVaR(tail.level).tail(tail.sign * objectives, probabilities))
        return cls(x, float(probabilities @ objectives), cvar, now)

    def objective(self, weight: float) -> float:
        """The mix of its mean and CVaR."""
        return (1 - weight) * self.mean + weight * self.cvar


@dataclass(frozen=True)
class Tail:
    """Which outcomes are bad: the last `1 - level` of them, once multiplied by `sign`."""

    level: float
    sign: int


def trade_off(
    search: Callable[[CVaR, float], Solution],
    known: Sequence[Point],
    settled: Sequence[float],
    tail: Tail,
    deadline: Deadline,
) -> list[Point]:
    """The decisions that are best for some weight, from the boldest to the most cautious.

    Every decision competes at every weight, so a short search that ends badly does no harm.

    Args:
        search: Gives a priced decision for a risk, in about so many seconds.
        known: Decisions already priced. The first wins ties.
        settled: Weights for which one of those is proved optimal.
    """
    points, weights = list(known), list(settled)
    waiting = [weight for weight in WEIGHTS if weight not in settled]
    for position, weight in enumerate(waiting):
        if deadline.left < _SHORTEST_SECONDS:
            break
        seconds = max(deadline.left / (len(waiting) - position), _SHORTEST_SECONDS)
        found = search(CVaR(tail.level, weight), seconds)
        x, now = found.x, found.first_stage_cost
        objectives, probabilities = found.scenario_objectives, found.probabilities
        if x is not None and now is not None and objectives is not None:
            assert probabilities is not None
            points.append(Point.of(x, objectives, probabilities, now, tail))
            weights.append(weight)
    if len(weights) < 2:
        return []
    won: dict[int, list[float]] = {}
    for weight in sorted(weights):
        won.setdefault(_best(points, weight, tail.sign), []).append(weight)
    return [replace(points[index], weights=tuple(its)) for index, its in won.items()]


def _best(points: Sequence[Point], weight: float, sign: int) -> int:
    """Among ties, the first of those that are best on both measures together."""
    slack = _TIE * max(abs(point.mean) + abs(point.cvar) for point in points)
    tied = np.arange(len(points))
    for mix in (weight, 0.5):
        costs = np.array([sign * points[index].objective(mix) for index in tied])
        tied = tied[costs <= costs.min() + slack]
    return int(tied[0])
