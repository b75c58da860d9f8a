"""Plain SDDP (Pereira and Pinto, 1991) for `hydro`, in its periodic form, as a baseline.

It takes the months as independent, and keeps one set of cuts for each month of the year.
"""

import time
from collections import Counter

import highspy
import numpy as np

from experiments.studies import hydro

YEARS = 5
"""The length of a forward pass."""

_STATES = np.arange(len(hydro.STATE), dtype=np.int32)
_UNIT = 1e4  # Of the cost-to-go's variable.


def _inflows(month: dict) -> tuple[float, ...]:
    return tuple(month[f"inflow_{region}"] for region in _STATES)


class Sddp:
    """A model for each month, whose last column is its cost-to-go, from the months of `history`."""

    def __init__(self, history: list[dict]) -> None:
        self.models = [hydro.build(m | dict.fromkeys(hydro.STATE, 0.0)) for m in history[:12]]
        self.outcomes = [Counter(map(_inflows, history[month::12])) for month in range(12)]
        self.cuts = 0
        for model in self.models:
            model.addVariable(obj=hydro.DISCOUNT * _UNIT)

    def solve(self, month: int, water: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The cost with the cost-to-go, its slope in the `water` at hand, and the water kept."""
        model = self.models[month]
        model.changeRowsBounds(len(_STATES), _STATES, water, water)
        model.run()
        if model.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            model.clearSolver()
            model.run()
        assert model.getModelStatus() == highspy.HighsModelStatus.kOptimal
        found, count = model.getSolution(), len(_STATES)
        slopes, kept = np.array(found.row_dual[:count]), np.array(found.col_value[:count])
        return model.getObjectiveValue(), slopes, kept

    def train(self, seconds: float, seed: int = 0) -> None:
        """Alternate forward and backward passes. Each starts where the last one ended."""
        rng, end, stored = np.random.default_rng(seed), time.monotonic() + seconds, hydro.START
        while time.monotonic() < end:
            path = []
            for month in list(range(12)) * YEARS:
                inflows = rng.choice(list(self.outcomes[month].elements()))
                stored = self.solve(month, stored + inflows)[2]
                path.append((month, stored))
            for month, state in reversed(path):
                self._add_cut(month, state)
            self.cuts += YEARS

    def decide(self, known: dict) -> np.ndarray:
        """The water to keep."""
        stored = np.array([known[name] for name in hydro.STATE])
        return self.solve(int(known["month"]) - 1, stored + _inflows(known))[2]

    def _add_cut(self, month: int, state: np.ndarray) -> None:
        following, model = (month + 1) % 12, self.models[month]
        outcomes = self.outcomes[following]
        costs, slopes, _ = zip(
            *(self.solve(following, state + one) for one in outcomes), strict=True
        )
        cost, slope = (np.average(v, 0, list(outcomes.values())) / _UNIT for v in (costs, slopes))
        columns = np.append(_STATES, model.getNumCol() - 1).astype(np.int32)
        model.addRow(cost - slope @ state, np.inf, len(columns), columns, np.append(-slope, 1))
