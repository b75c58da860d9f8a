"""Where a surrogate can be trusted: the decisions and the scenarios it was trained on."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax._base.tolerances import ROUNDING

if TYPE_CHECKING:
    from neur2sp_jax.problem import ScenarioSet, Stage

_MARGIN = 0.1  # Of the training range: fresh draws from the same distribution stay within it.


class ExtrapolationWarning(UserWarning):
    """The scenarios or the decision lie outside what the surrogate was trained on."""


@dataclass(frozen=True, eq=False)
class Domain:
    """Keeps the optimiser where the network has data.

    The decision's `columns` stay within `lower` and `upper`, and also within the convex hull of
    `points`, `(P, len(columns))`, if there are any.
    """

    columns: Array
    lower: Array
    upper: Array
    points: Array

    @classmethod
    def box(cls, decisions: Array, columns: Array) -> "Domain":
        """The box around `decisions`, `(N, n)`."""
        values = decisions[:, columns]
        return cls(columns, values.min(axis=0), values.max(axis=0), values[:0])

    @classmethod
    def hull(cls, decisions: Array, columns: Array) -> "Domain":
        """The convex hull of `decisions`."""
        values = np.unique(decisions[:, columns], axis=0)
        return cls(columns, values.min(axis=0), values.max(axis=0), values)

    @property
    def kind(self) -> str:
        """`box` or `hull`."""
        return "hull" if len(self.points) else "box"

    def around(self, kept: Array) -> Self:
        """The box and the hull over only those variables that the mask `kept` has."""
        own = kept[self.columns]
        box = {name: getattr(self, name)[own] for name in ("columns", "lower", "upper")}
        return replace(self, **box, points=self.points[:, own])

    def narrowed(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Bounds on all variables, cut down to this domain's box."""
        lower, upper = lower.copy(), upper.copy()
        lower[self.columns] = np.maximum(lower[self.columns], self.lower)
        upper[self.columns] = np.minimum(upper[self.columns], self.upper)
        return lower, upper


@dataclass(frozen=True, eq=False)
class TrustRegion(Domain):
    """A box, and a penalty on the distance from the hull of good decisions.

    An optimiser seeks out a network's underestimates, which grow with the distance from its data.
    Under the penalty it leaves the hull only for a gain that is too large to be such an error.
    The penalty is convex, and for a binary decision it measures the way to the nearest member.

    Attributes:
        members: The good decisions, `(P, n)`.
        prices: `(n,)`, the penalty on each variable's distance from a point of their hull.
        first_cost, matrix, row_lower, row_upper, integer: The first stage of the fit, by which
            the builder alone can tell which decisions are good for a scenario set.
        first_hessian: Its quadratic cost in minimising form, if it has one.
    """

    members: Array
    prices: Array
    first_cost: Array
    matrix: Sparse
    row_lower: Array
    row_upper: Array
    integer: Array
    first_hessian: Sparse | None = None

    @property
    def kind(self) -> str:
        """`trust region`."""
        return "trust region"

    def stage(self, bounds: tuple[Array, Array], rows: "Stage | None" = None) -> "Stage":
        """The fit's first stage, in minimising form, within `bounds` and perhaps other `rows`."""
        from neur2sp_jax.problem import Stage

        own = rows or self
        limits = {name: getattr(own, name) for name in ("row_lower", "row_upper", "integer")}
        limits |= {"lower": bounds[0], "upper": bounds[1], "hessian": self.first_hessian}
        return Stage(self.first_cost, own.matrix, **limits)

    def unboxed(self) -> "TrustRegion":
        """Only the penalty."""
        return self.around(np.zeros(len(self.prices), bool))


@dataclass(frozen=True, eq=False)
class ScenarioRange:
    """The training scenarios' extent: in each value, and last in their standardised mean.

    The mean catches a scenario whose values are each ordinary but all high, or all low, at once.
    """

    mean: Array
    deviation: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, values: Array) -> "ScenarioRange":
        """The range of training scenarios `(R, d)`."""
        mean, deviation = values.mean(axis=0), values.std(axis=0)
        level = _level(values, mean, deviation)
        lower, upper = values.min(axis=0), values.max(axis=0)
        return cls(mean, deviation, np.append(lower, level.min()), np.append(upper, level.max()))

    def complaint(self, scenarios: "ScenarioSet", names: tuple[str, ...]) -> str | None:
        """A warning if some scenarios lie clearly outside the range."""
        values = scenarios.values
        margin = _MARGIN * (self.upper - self.lower) + ROUNDING * abs(self.upper)
        margin[-1] *= 3
        low, high = self.lower - margin, self.upper + margin
        level = _level(values, self.mean, self.deviation)
        beyond = (values < low[:-1]) | (values > high[:-1])
        outside = beyond.any(axis=1) | (level < low[-1]) | (level > high[-1])
        if not outside.any():
            return None
        row = int(outside.argmax())
        column = int(beyond[row].argmax())
        detail = f"its values are together far {'higher' if level[row] > 0 else 'lower'}"
        if beyond[row, column]:
            seen = f"{self.lower[column]:g} to {self.upper[column]:g}"
            detail = f"{names[column]} is {values[row, column]:g}, and training saw {seen}"
        return (
            f"{outside.sum():,} of {len(values):,} scenarios lie outside the range the surrogate "
            f"was trained on (scenario {row + 1}: {detail}). Its prediction may be poor: check the "
            "decision with `verify=8`, or fit again on a wider distribution."
        )


def _level(values: Array, mean: Array, deviation: Array) -> Array:
    varies = deviation > ROUNDING * abs(mean)
    weights = np.divide(1 / len(mean), deviation, out=np.zeros_like(mean), where=varies)
    return values @ weights - mean @ weights
