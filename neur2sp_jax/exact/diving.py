"""A dive: round up a few variables at a time, and cut again, until the decision is whole."""

import numpy as np

from neur2sp_jax.exact.engine import Engine
from neur2sp_jax.tolerances import FEASIBILITY

_SHARE = 0.25  # Of the fractional variables, rounded at each step.
_NOISE = 0.15


def dive(engine: Engine, rng: np.random.Generator) -> None:
    """Suggest one decision. It suits a large first stage whose relaxation is close."""
    first, master = engine.problem.first, engine.master
    lower, upper = first.lower.copy(), first.upper.copy()
    result = master.solve(lower, upper, engine.deadline)
    while result.x is not None and result.objective < engine.cutoff:
        x = np.clip(result.x[: first.size], lower, upper)
        fractional = np.flatnonzero(first.integer & (abs(x - np.round(x)) > FEASIBILITY))
        if len(fractional):
            engine.cut_at(x)
        elif engine.tried(first.snapped(x)):
            return
        else:
            engine.suggest(x, "search")
        lower = np.where(first.binary & (x > 1 - FEASIBILITY), 1.0, lower)
        order = np.argsort(-(x[fractional] % 1) * np.exp(_NOISE * rng.normal(size=len(fractional))))
        chosen = fractional[order[: 1 + int(_SHARE * len(fractional))]]
        while True:
            raised = lower.copy()
            raised[chosen] = np.ceil(x[chosen])
            result = master.solve(raised, upper, engine.deadline)
            if result.x is not None or not len(chosen):
                lower = raised
                break
            if len(chosen) == 1:
                upper[chosen] = np.floor(x[chosen])
            chosen = chosen[: len(chosen) // 2]
