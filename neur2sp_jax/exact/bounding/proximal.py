"""The root of a large LP, by regularised decomposition (Ruszczynski, 1986).

A penalty on the squared distance from the best point takes the trust region's place. Its steps
follow the cost's gradient, where those in a box go to a corner.
"""

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.tolerances import PROOF_GAP
from neur2sp_jax.exact.benders.engine import Engine
from neur2sp_jax.exact.benders.multicut import Multicut, Proposal
from neur2sp_jax.exact.bounding.root import FIRST_RADIUS, Root

_ACCURACY = 3e-3  # Of a proposal, as a share of the gain that the last one promised.
_FIRST_PROMISE = 1e-4  # Of the cost.
_CALIBRATIONS, _BOLDNESS = 6, 4
_MASTER_SHARE, _BOUNDING_INTERVAL = 0.3, 4  # A costlier master gives a bound only now and then.
_FLAT = 1e-4  # The penalty behind a bound, as a share of the gain that is still of interest.
_MOST_SETBACKS, _HAIR = 4, 1e-6
_OUTGROWN = 100  # A decision that has moved by so many of its units gets larger ones.
_DUAL_POOL_ROUNDS, _DUAL_POOL_SHARE = 5, 0.2  # It cuts again while that takes so much of a promise.
_LOOSENING = ((0.9, 15.0), (0.6, 6.0), (0.3, 2.0))
"""A step that keeps more than a share of its promise divides the penalty by a factor. Bold steps
pay, since even one that fails leaves a cut in every scenario."""


class ProximalRoot(Root):
    """Takes the plain root's steps without a multicut master, or once that keeps failing."""

    def __init__(self, engine: Engine, start: Array, radius: float = FIRST_RADIUS) -> None:
        super().__init__(engine, start, radius)
        self._curvature, self._promised, self._effort = 0.0, 0.0, 0.0
        self._steps = self._setbacks = 0
        self._anchor, self._units = start, self._reach

    def step(self) -> bool:
        engine, model, best = self._engine, self._engine.multicut, self._engine.best
        if model is None or best is None or self._setbacks >= _MOST_SETBACKS:
            return super().step()
        self.centre, self._value, least = best.x, best.cost, PROOF_GAP / 4 * best.scale
        if self.length(best.x - self._anchor, self._units) > _OUTGROWN:
            self._units = np.maximum(self._units, abs(best.x - self._anchor))
            self._anchor, self._steps = best.x, 0
            self._setbacks += 1  # An unbounded LP outgrows its units without end.
        if not self._steps:
            self._promised = _FIRST_PROMISE * best.scale
            self._calibrate(model, best.scale)
        self._steps += 1
        if (found := self._propose(model, self._curvature, _DUAL_POOL_ROUNDS)) is None:
            self._setbacks += 1
            return super().step()
        promised = best.cost - found.cost
        self._promised = max(promised, least)
        cheap = self._effort < _MASTER_SHARE * engine.pass_effort
        if cheap or promised < 4 * least or not self._steps % _BOUNDING_INTERVAL:
            far = self._propose(model, _FLAT * least) or found
            engine.master.adopt(far.cuts.take(model.groups), far.tail)
            self.bound()
            if engine.proved:
                return False
            if promised < least / 4:  # The penalty hides what is left to gain, if anything is.
                self._curvature /= 10
                self._setbacks += (
                    best.cost - far.cost < 2 * least or self._curvature < _FLAT * least
                )
                return True
        if (x := self._allowed(found.x)) is None:
            self._setbacks += 1
            return super().step()
        known = model.additions
        ratio = (best.cost - engine.evaluate(x).cost) / promised
        self._setbacks += engine.best is best and model.additions == known
        self._curvature /= next((factor for share, factor in _LOOSENING if ratio > share), 1.0)
        self._curvature *= 1.5 if -np.inf < ratio < -1 else 1.0
        return True

    def _allowed(self, x: Array) -> Array | None:
        """An interior point may miss a row by a hair. The LP master then has one close by."""
        engine, first = self._engine, self._engine.problem.first
        if first.feasible((x := first.snapped(x))[None])[0]:
            return x
        near = _HAIR * self._units
        box = np.maximum(first.lower, x - near), np.minimum(first.upper, x + near)
        found = engine.master.solve(*box, engine.deadline).x
        return None if found is None else first.snapped(found[: first.size])

    def _calibrate(self, model: Multicut, scale: float) -> None:
        """Find the penalty under which the first step is a few times the radius."""
        self._curvature = scale / self._radius
        for _ in range(_CALIBRATIONS):
            if (found := self._propose(model, self._curvature)) is None:
                return
            length = self.length(found.x - self.centre, self._units) / (_BOLDNESS * self._radius)
            if 0.5 < length < 2:
                return
            self._curvature *= max(length, 0.1)

    def _propose(self, model: Multicut, curvature: float, rounds: int = 0) -> Proposal | None:
        """For so many `rounds`, a point that the dual pool refutes is replaced with no solve."""
        engine, started = self._engine, self._engine.meter.read()
        settings = self.centre, self._units, curvature, _ACCURACY * self._promised, engine.deadline
        found = model.propose(*settings)
        for _ in range(rounds):
            if found is None or not engine.duals:
                break
            model.add(found.x, engine.duals.best_cuts(found.x, engine.scenarios.values))
            cost = model.estimate(found.x)
            if cost - found.cost <= _DUAL_POOL_SHARE * abs(self._value - found.cost):
                break
            found = model.propose(*settings)
        self._effort += engine.meter.read() - started
        return found
