"""Under pure CVaR only the worst scenarios count, so most passes need to solve only those.

The other scenarios keep their cuts from the last full pass. Those still lie below their costs,
so the cuts are valid, and a decision that they cannot rule out gets a full pass.
"""

from dataclasses import replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax.exact.benders.subproblems import Subproblems
from neur2sp_jax.exact.extensive.form import entries_per_scenario
from neur2sp_jax.exact.options import SearchOptions
from neur2sp_jax.problem import ScenarioSet
from neur2sp_jax.problem.cuts import Cuts
from neur2sp_jax.recourse.cuts.optimality_cuts import Separation
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.solvers import Status

_FEWEST_ENTRIES = 200_000  # A pass over fewer is too quick to be worth saving.
_MARGIN = 1.7  # Times the tail's probability, since the order of the scenarios shifts.
_LARGEST_SHARE = 0.6


class TailPasses:
    """Close it to end its threads."""

    def __init__(
        self, evaluator: Evaluator, scenarios: ScenarioSet, options: SearchOptions
    ) -> None:
        self._evaluator, self._scenarios, self._options = evaluator, scenarios, options
        costly = len(scenarios) * entries_per_scenario(evaluator.problem) >= _FEWEST_ENTRIES
        branching = evaluator.problem.first.integer.any() and evaluator.problem.recourse.has_duals
        self._applies = costly and branching and evaluator.risk.weight == 1
        self._applies &= options.uses("tail passes")
        self._chosen = np.zeros(len(scenarios), bool)
        self._subproblems: Subproblems | None = None
        self._full: Separation | None = None

    def learn(self, x: Array, full: Separation) -> None:
        """Take a full pass, and choose more scenarios if its tail is not among those chosen."""
        if not self._applies:
            return
        risk, scenarios, values = self._evaluator.risk, self._scenarios, full.cuts.at(x)
        needed = wanted = full.outcomes.status == Status.INFEASIBLE
        if np.isfinite(values).all():
            wider = replace(risk, level=max(0.0, 1 - _MARGIN * (1 - risk.level)))
            needed, wanted = (
                r.tail_weights(values, scenarios.probabilities) > 0 for r in (risk, wider)
            )
            self._full = full
        if (needed & ~self._chosen).any():
            self.close()
            self._chosen |= wanted
            self._applies = self._chosen.mean() <= _LARGEST_SHARE

    def separate(self, x: Array, near: Array | None, deadline: Deadline) -> Separation | None:
        """A pass over the chosen scenarios, if that is worthwhile and they all have a recourse."""
        if not self._applies or (full := self._full) is None:
            return None
        places = np.flatnonzero(self._chosen)
        if self._subproblems is None:
            sample = ScenarioSet(self._scenarios.values[places])
            self._subproblems = Subproblems(self._evaluator, sample, places[:0], self._options)
        found = self._subproblems.separate(x, near, deadline)
        if (found.outcomes.status != Status.OPTIMAL).any():
            return None
        cuts = Cuts(full.cuts.levels.copy(), full.cuts.gradients.copy())
        cuts.levels[places], cuts.gradients[places] = found.cuts.levels, found.cuts.gradients
        unknown = np.full(len(cuts), np.nan)
        outcomes = replace(full.outcomes, values=unknown, bounds=unknown)
        return replace(full, cuts=cuts, outcomes=outcomes)

    def close(self) -> None:
        """End the threads."""
        if self._subproblems is not None:
            self._subproblems.close()
        self._subproblems = None
