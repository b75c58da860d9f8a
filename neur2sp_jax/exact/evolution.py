"""A natural evolution strategy over a first stage, which needs only the order of costs.

It is xNES (Glasmachers, Schaul, Sun, Wierstra and Schmidhuber, 2010) with mirrored draws. Each
draw is moved to the nearest decision that the first stage allows.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import SolverError
from neur2sp_jax._base.tolerances import MARGINAL, ROUNDING
from neur2sp_jax.problem import Stage
from neur2sp_jax.solvers import LinearModel, Session, SolverOptions
from neur2sp_jax.solvers.numerics.big_m import implied_bounds

INTEGER_SPREAD = 0.4
"""With less, a draw would hardly ever round to another integer."""

_FAR = 1e4  # What stands for the width of a variable that lacks a bound.
_SIZE_RATE, _SHAPE_RATE, _ON_PLATEAU = 0.8, 2.0, 1.5
_RUNG, _DEPTH = 3.0, 30.0  # A ladder falls by the first factor, to one over the second.
_AUXILIARY_COST = 1e-3


class Projection:
    """Finds the nearest feasible decisions, in an L1 norm. Auxiliaries get their least `cost`.

    `first` has the bounds that its rows imply. `low` and `high` are those, made finite.
    """

    def __init__(self, first: Stage, cost: Array, solver: str) -> None:
        size, integer = first.size, first.integer
        lower, upper = implied_bounds(LinearModel.of_stage(first, np.zeros(size)).relaxed())
        lower = np.where(
            integer, np.ceil(lower - MARGINAL), np.where(first.own, lower, first.lower)
        )
        upper = np.where(
            integer, np.floor(upper + MARGINAL), np.where(first.own, upper, first.upper)
        )
        self.first = first = replace(first, lower=lower, upper=upper)
        self.low = np.where(np.isfinite(lower), lower, np.minimum(upper, 0) - _FAR)
        self.high = np.where(np.isfinite(upper), upper, np.maximum(lower, 0) + _FAR)
        self._cost = _AUXILIARY_COST * ~first.own * cost / (abs(cost).max() or 1.0)
        self._session = Session(SolverOptions(solver, 0.05, light=True))
        distance = sp.hstack([sign * sp.eye_array(size) for sign in (1, -1, 1)])
        model = LinearModel.of_stage(first, self._cost).with_columns(np.zeros(2 * size))
        self._model = model.with_rows(distance, 0.0, 0.0)

    def __call__(self, points: Array, units: Array, rng: np.random.Generator) -> Array:
        """A move of `units` counts about the same in each variable, and for each point anew."""
        first, model = self.first, self._model
        found, units = first.snapped(points), np.where(units > 0, units, np.inf)
        weights = first.own / units * rng.uniform(0.5, 1.5, points.shape)
        for k in np.flatnonzero(~first.feasible(found, ROUNDING) | self._cost.any()):
            cost = np.append(self._cost, np.tile(weights[k] / (weights[k].max() or 1.0), 2))
            low, high = (np.append(rhs, found[k]) for rhs in (first.row_lower, first.row_upper))
            x = self._session.solve(replace(model, cost=cost, row_lower=low, row_upper=high)).x
            if x is None:
                raise SolverError("The solver found no feasible decision. Try the other `solver`.")
            found[k] = first.snapped(x[: first.size])
        return first.attained(found)

    def spread_at(self, x: Array) -> Array:
        """A small step from `x` in each variable, where nothing else tells its scale."""
        first, width = self.first, self.high - self.low
        shares = (abs(x) / np.where(width > 0, width, np.inf))[first.own]
        size = np.maximum(abs(x), 0.3 * (shares.mean() or 0.1) * width)
        return np.minimum(np.maximum(np.minimum(size, width / 2) / 10, self.least), width)

    @property
    def least(self) -> Array:
        """The smallest useful step in each variable."""
        return INTEGER_SPREAD * self.first.integer

    def survey(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Decisions to start from, each with the spread that suits it.

        Bounds often only stand in for infinity. So beside uniform draws there is a ladder of ever
        smaller decisions. If its last rung is the best, that says nothing about the scale.
        """
        first, width = self.first, self.high - self.low
        origin, widest = np.clip(0.0, self.low, self.high), max(width[first.own].max(), 1.0)
        rungs = min(int(np.log(_DEPTH * widest) / np.log(_RUNG)) + 1, max(1, count // 2))
        scales = np.where(first.binary, 1.0, np.geomspace([1.0], [1 / (_DEPTH * widest)], rungs))
        far = np.where(self.high - origin >= origin - self.low, self.high, self.low)
        ladder = self(origin + scales * (far - origin) / 2, width, rng)
        cells = rng.random((count - rungs, len(width))).argsort(axis=0)  # A Latin hypercube.
        uniform = self.low + width * (cells + rng.random(cells.shape)) / len(cells)
        uniform[1:-1:5] = (uniform[:-2:5] + uniform[2::5]) / 2  # These also test convexity.
        spreads = np.tile(width * min(0.25, count ** (-1 / first.own.sum())), (count, 1))
        # A rung's spread is a third of its height. Wider draws would keep hitting the bound.
        last = (ladder == ladder[-1]).all(axis=1)[:, None]
        spreads[:rungs] = np.minimum(spreads[0], np.where(last, np.sqrt(width), width * scales / 6))
        return np.vstack([ladder, self(uniform, width, rng)]), spreads


@dataclass(eq=False)
class Evolution:
    """Draws decisions around `centre`, as `centre + axes @ z` for a standard normal `z`."""

    projection: Projection
    centre: Array
    axes: Array
    rng: np.random.Generator

    @staticmethod
    def size_for(first: Stage) -> int:
        """How many decisions a generation has."""
        return 2 * round(3 + 3 * np.log(first.own.sum())) + 1

    @property
    def spread(self) -> Array:
        """The standard deviation of each variable."""
        return np.linalg.norm(self.axes, axis=1)

    def nearest(self) -> Array:
        """The feasible decision that is nearest to the centre."""
        return self.projection(self.centre[None], self.spread, self.rng)[0]

    def ask(self) -> Array:
        """A generation. Its second member is the centre, and so lies between its neighbours."""
        projection, spread = self.projection, self.spread
        wanted = np.minimum(np.maximum(spread, projection.least), projection.high - projection.low)
        self.axes = self.axes * (wanted / np.where(spread > 0, spread, 1.0))[:, None]
        half = self.rng.normal(size=(self.size_for(projection.first) // 2, len(spread)))
        self._draws = np.vstack([half[0], 0 * half[0], -half, half[1:]])
        return projection(self.centre + self._draws @ self.axes.T, wanted, self.rng)

    def tell(self, costs: Array) -> None:
        """Move towards the cheaper members of the last generation."""
        from scipy.linalg import expm

        if (costs == costs[0]).all():
            self.axes = _ON_PLATEAU * self.axes
            return
        (count, size), z = self._draws.shape, self._draws
        merits = np.maximum(np.log(count / 2 + 1) - np.log(np.arange(1, count + 1)), 0)
        tied = costs[:, None] == np.sort(costs)  # Equal costs share their ranks' merits.
        utility = tied @ (merits / merits.sum()) / tied.sum(axis=1) - 1 / count
        gradient = (z.T * utility) @ z
        rates = np.where(np.eye(size, dtype=bool), _SIZE_RATE, min(_SIZE_RATE, _SHAPE_RATE / size))
        self.centre = moved = self.centre + self.axes @ (utility @ z)
        allowed, first = self.nearest(), self.projection.first
        # An integer's centre keeps its fraction, or small steps would never add up.
        self.centre = allowed + first.integer * np.clip(moved - allowed, -0.5, 0.5)
        self.centre = np.clip(self.centre, first.lower, first.upper)
        self.axes = self.axes @ expm(rates * gradient / 2)
