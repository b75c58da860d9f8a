"""Minimises the relaxation, in which first-stage integers may be fractional.

Plain cutting planes (Van Slyke and Wets, 1969) swing from one extreme to another. Variables that
are not binary stay in a trust region around the best point (Linderoth and Wright, 2003). Where
there are integers, cuts are made only part of the way out (Ben-Ameur and Neto, 2007).
"""

from dataclasses import replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import SolverError
from neur2sp_jax._base.tolerances import PROOF_GAP
from neur2sp_jax.exact.benders.engine import Engine
from neur2sp_jax.exact.extensive.form import is_convex
from neur2sp_jax.solvers import Result, Status

_STEP = 0.3
_ROOT_GAP = 0.02  # Of the gap that branching must close anyway.
_THRESHOLDS = (0.5, 0.2, 1e-3)  # A fraction above this rounds up.
_TAIL_PASSES, _FRUITLESS_PASSES = 3, 30
FIRST_RADIUS, _MAX_RADIUS = 0.1, 1e13
_NEAR_RADII = 0.004 * 2.0 ** np.arange(12)


class Root:
    """Call `step` until it returns `False`."""

    def __init__(self, engine: Engine, start: Array, radius: float = FIRST_RADIUS) -> None:
        first = engine.problem.first
        self._engine, self._mixed = engine, bool(first.integer.any())
        self._convex = is_convex(engine.problem)
        self.centre, self._value = start, engine.master.estimate(start)
        self._value = self._value if np.isfinite(self._value) else np.inf
        typical = max(abs(start).mean(), 1.0 if self._mixed or not start.any() else 0.0)
        reach = np.minimum(first.upper - first.lower, abs(start) + typical)
        self._reach, self._radius = np.where(first.binary, np.inf, reach), radius
        self._step = _STEP if self._mixed else 1.0
        self._bounds: list[float] = []
        self._fruitless = 0

    def length(self, step: Array, units: Array | None = None) -> float:
        """The radius of the trust region that a step needs, or its length in other `units`."""
        units = self._reach if units is None else units
        return float((abs(step) / np.where(units > 0, units, np.inf)).max())

    def restart(self, point: Array) -> None:
        """Move the centre to a point that was good for other scenarios, if it is better."""
        first = self._engine.problem.first
        point = np.clip(point, first.lower, first.upper)
        rows = replace(first, integer=np.zeros(first.size, bool)).feasible(point[None])[0]
        if rows and -np.inf < (value := self._engine.separate(point).cost) < self._value:
            self.centre, self._value = point, value

    def bound(self) -> Result:
        """Solve the master without a trust region, which gives a proved bound."""
        engine, first = self._engine, self._engine.problem.first
        free = engine.master.solve(first.lower, first.upper, engine.deadline)
        if free.status == Status.INFEASIBLE:  # Too much rests on this to take it from a warm basis.
            engine.master.session.forget()
            free = engine.master.solve(first.lower, first.upper, engine.deadline)
        engine.solvers.add(free.solver)
        if free.status == Status.INFEASIBLE and engine.best is None:
            engine.require_solvable(free)
        if free.status in (Status.INFEASIBLE, Status.FAILED):
            raise SolverError(
                f"{free.solver} failed on the master problem. Try the other `solver`."
            )
        if free.x is not None and free.column_duals is not None:
            engine.raise_bound(free.objective)
            engine.master.relaxed_optimum = free.x[: first.size]
            engine.master.reduced_costs = free.column_duals[: first.size]
        return free

    def round(self) -> None:
        """Try the relaxation's optimum rounded up, and to nearest, with the rest re-optimised."""
        engine, first = self._engine, self._engine.problem.first
        if not self._mixed:
            engine.submit(self.centre, "search")
        elif self.bound().bound > -np.inf:
            relaxed = np.asarray(engine.master.relaxed_optimum)
            for threshold in _THRESHOLDS:
                rounded = first.snapped(np.ceil(relaxed - threshold))
                lower, upper = np.where(first.integer, rounded, [first.lower, first.upper])
                found = engine.master.solve(lower, upper, engine.deadline)
                if found.x is not None and found.objective < (engine.cost + engine.bound) / 2:
                    engine.submit(found.x[: first.size], "search")

    def step(self) -> bool:
        """Make one pass, unless the relaxation is solved well enough."""
        engine, first = self._engine, self._engine.problem.first
        target = free = self.bound()
        self._bounds.append(free.bound)
        if engine.proved or self._close_enough(free.bound) or self._tailing_off():
            return False
        # Without a recourse yet, stay near the start. The master's own optimum ignores its cost.
        radii = _NEAR_RADII if self._value == np.inf and not self._mixed else ()
        if near := next((at for at in map(self._within, radii) if at.x is not None), None):
            target = near
        elif np.isfinite(self._reach).any() and (np.isfinite(self._value) or free.x is None):
            target = self._within(self._radius)
            if target.x is None or self._close_enough(target.objective):
                target, self._radius = free, 4 * self._radius
        if self._radius >= _MAX_RADIUS and free.x is None:
            engine.require_solvable(free)
        if target.x is None:
            return True
        x = np.clip(target.x[: first.size], first.lower, first.upper)
        step = self._step if np.isfinite(self._value) else 1.0
        point = x if step == 1 else self.centre + step * (x - self.centre)
        done = engine.evaluate(first.snapped(point)) if self._convex else engine.separate(point)
        promised, gained = step * (self._value - target.objective), self._value - done.cost
        moved = -np.inf < done.cost < self._value and not gained < 1e-4 * promised < np.inf
        if moved:
            self._radius *= 2 if gained >= promised / 2 else 1
            self.centre, self._value = point, done.cost
        elif -gained > promised and done.cost < np.inf:
            self._radius /= 1.5
        if self._mixed:
            useful = engine.relative(engine.master.estimate(x), target.objective) > PROOF_GAP
            self._step = _STEP if useful else min(1.0, 2 * self._step)
        self._fruitless = 0 if len(done.added) or moved else self._fruitless + 1
        if free.x is not None and self._fruitless > _FRUITLESS_PASSES:  # The master is too coarse.
            return False
        if self._fruitless and step == 1:
            self._radius *= 4
            return target is not free
        return True

    def _within(self, radius: float) -> Result:
        """The master's optimum in a trust region."""
        first, reach = self._engine.problem.first, radius * self._reach
        lower, upper = self.centre - reach, self.centre + reach
        box = np.maximum(first.lower, lower), np.minimum(first.upper, upper)
        return self._engine.master.solve(*box, self._engine.deadline)

    def _tailing_off(self) -> bool:
        """Whether the last passes added little to a bound that branching must raise anyway."""
        engine, bound = self._engine, self._bounds[-1]
        if not self._mixed or len(self._bounds) <= _TAIL_PASSES:
            return False
        gain = engine.relative(bound, self._bounds[-1 - _TAIL_PASSES])
        nearly = engine.relative(self._value, bound) <= 0.02
        return nearly and gain < _ROOT_GAP * min(engine.gap, 0.05)

    def _close_enough(self, bound: float) -> bool:
        engine, wanted = self._engine, PROOF_GAP / 4
        if not self._convex:
            wanted = max(wanted, min(_ROOT_GAP * engine.gap, 1e-3))
        return engine.relative(self._value, bound) <= wanted
