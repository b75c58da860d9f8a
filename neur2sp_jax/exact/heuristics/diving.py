"""A dive: round up a few variables at a time, and cut again, until the decision is integer."""

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.tolerances import FEASIBILITY
from neur2sp_jax.exact.budget import Budget
from neur2sp_jax.exact.method import Heuristic
from neur2sp_jax.solvers import Result
from neur2sp_jax.solvers.diving import dive, fractional_columns


class Diving(Heuristic):
    """Each step submits one decision. It suits a large first stage whose relaxation is close."""

    name = "diving"

    def step(self, budget: Budget) -> None:
        search, first, held = self._search, self._first, self._first.lower.copy()

        def relax(lower: Array, upper: Array) -> Result:
            return search.master.solve(np.maximum(lower, held), upper, search.deadline)

        for result in dive(first, relax, (first.lower, first.upper), first.upper, self._rng):
            x = np.clip(np.asarray(result.x)[: first.size], first.lower, first.upper)
            if result.objective >= search.cutoff:
                return
            if len(fractional_columns(first, x)):
                search.separate(x)
            elif search.tried(x := first.snapped(x)) or not first.feasible(x[None])[0]:
                return
            else:
                search.submit(x)
            held[first.binary & (x > 1 - FEASIBILITY)] = 1.0
