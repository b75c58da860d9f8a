"""Where only the right-hand sides are random, one scenario's duals give a cut for every other.

The cut keeps its gradient, and its level moves linearly with the scenario's values. So one matrix
product finds each scenario's best cut among thousands, with no solve (Higle and Sen, 1991).
A dual pool serves any scenario set, so what was learnt on a sample carries over to the full set.
"""

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.problem import Recourse
from neur2sp_jax.problem.cuts import Cuts, DualObjective

_PRODUCTS_PER_ENTRY = 250  # So many multiplications take a small part of a solve's time per entry.
_PRODUCTS_PER_SCORE = 30  # What storing and comparing a product is worth.
_MOST_VALUES, _SCORES_AT_ONCE = 2_000_000, 500_000
_MOST_SOURCES = 1000


def can_share(recourse: Recourse) -> bool:
    """Whether only right-hand sides are random, and none of a row that is just a bound."""
    lengths = np.diff(recourse.matrix.indptr)
    return recourse.polyhedral and all(
        not len(targets)
        or (kind in ("row_lower", "row_upper") and (lengths[targets.rows] > 1).all())
        for kind, targets in recourse.targets.items()
    )


class DualPool:
    """The latest distinct duals, as cuts over the decision and the scenario's values."""

    def __init__(self, recourse: Recourse, scenarios: Array) -> None:
        # Measured from the smallest values, a cut keeps its digits beside a huge scenario.
        self._origin = np.take_along_axis(scenarios, abs(scenarios).argmin(axis=0)[None], 0)[0]
        self._objective = DualObjective.of(recourse)
        self.sources = min(_MOST_SOURCES, _MOST_VALUES // max(1, recourse.matrix.shape[0]))
        """How many scenarios of a pass should give their duals."""
        self._size = recourse.technology.shape[1]
        self._cuts = Cuts(np.zeros(0), np.zeros((0, self._size + len(self._origin))))
        entries = recourse.matrix.nnz + sum(recourse.matrix.shape)
        afforded = _PRODUCTS_PER_ENTRY * entries // (len(self._origin) + _PRODUCTS_PER_SCORE)
        self._room = 1 + min(afforded, _MOST_VALUES // self._cuts.gradients.shape[1])

    def __len__(self) -> int:
        return len(self._cuts)

    def add(self, cuts: Cuts, duals: Array, scenarios: Array) -> None:
        """Keep the `cuts` that these `duals` gave in these `scenarios`."""
        effects = self._objective.scenario_gradients(duals)
        levels = cuts.levels - (effects * (scenarios - self._origin)).sum(axis=1)
        new = Cuts(levels, np.hstack([cuts.gradients, effects]))
        every = Cuts.joined([new.take(np.isfinite(levels)), self._cuts])
        # Cuts that agree to eleven digits at one arbitrary point count as the same.
        keys = every.at(np.cos(np.arange(every.gradients.shape[1])))
        firsts = np.unique(np.frexp(keys)[0].round(11), return_index=True)[1]
        self._cuts = every.take(np.sort(firsts)[: self._room])

    def best_cuts(self, x: Array, scenarios: Array) -> Cuts:
        """Each scenario's highest cut at `x`. Only the choice is made in single precision."""
        levels = self._cuts.levels
        gradients, effects = np.hsplit(self._cuts.gradients, [self._size])
        table = np.column_stack([effects, levels + gradients @ x])
        table -= table[table[:, -1].argmax()]
        table = (table / (abs(table).max() or 1.0)).T.astype(np.float32)
        found, step = [], max(1, _SCORES_AT_ONCE // len(self))
        for start in range(0, len(scenarios), step):
            offsets = scenarios[start : start + step] - self._origin
            padded = np.column_stack([offsets, np.ones(len(offsets))]).astype(np.float32)
            best = (padded @ table).argmax(axis=1)
            found.append(
                Cuts(levels[best] + (effects[best] * offsets).sum(axis=1), gradients[best])
            )
        return Cuts.joined(found)
