"""A dive: round up a few variables at a time, and cut again, until the decision is whole."""

import numpy as np

from neur2sp_jax._base.tolerances import FEASIBILITY
from neur2sp_jax.exact.budget import Budget
from neur2sp_jax.exact.method import Heuristic

_SHARE = 0.25  # Of the fractional variables, rounded at each step.
_NOISE = 0.15


class Diving(Heuristic):
    """Each step submits one decision. It suits a large first stage whose relaxation is close."""

    name = "diving"

    def step(self, budget: Budget) -> None:
        search, rng = self._search, self._rng
        first, master = search.problem.first, search.master
        lower, upper = first.lower.copy(), first.upper.copy()
        result = master.solve(lower, upper, search.deadline)
        while result.x is not None and result.objective < search.cutoff:
            x = np.clip(result.x[: first.size], lower, upper)
            fractional = np.flatnonzero(first.integer & (abs(x - np.round(x)) > FEASIBILITY))
            if len(fractional):
                search.separate(x)
            elif search.tried(first.snapped(x)):
                return
            else:
                search.submit(x)
            lower = np.where(first.binary & (x > 1 - FEASIBILITY), 1.0, lower)
            order = np.argsort(
                -(x[fractional] % 1) * np.exp(_NOISE * rng.normal(size=len(fractional)))
            )
            chosen = fractional[order[: 1 + int(_SHARE * len(fractional))]]
            while True:
                raised = lower.copy()
                raised[chosen] = np.ceil(x[chosen])
                result = master.solve(raised, upper, search.deadline)
                if result.x is not None or not len(chosen):
                    lower = raised
                    break
                if len(chosen) == 1:
                    upper[chosen] = np.floor(x[chosen])
                chosen = chosen[: len(chosen) // 2]
