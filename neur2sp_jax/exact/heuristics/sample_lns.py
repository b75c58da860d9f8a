"""LNS on the extensive form of a sample."""

import numpy as np

from neur2sp_jax.exact.extensive import entries_per_scenario, extensive_form
from neur2sp_jax.exact.heuristics.lns import LNS, MASTER_ROWS, MOST_ENTRIES, SubMIP
from neur2sp_jax.exact.method import SearchView
from neur2sp_jax.problem import ScenarioSet


class SampleLNS(LNS):
    """The extensive form of a few scenarios, which sees structure that weak cuts hide."""

    name, needs_root = "LNS on a sample", False

    def __init__(self, search: SearchView, rng: np.random.Generator) -> None:
        most = min(
            len(search.scenarios), max(1, MOST_ENTRIES // entries_per_scenario(search.problem))
        )
        super().__init__(search, rng, 3, most)

    @staticmethod
    def applies(search: SearchView) -> bool:
        problem = search.problem
        return bool(problem.first.integer.any() or not problem.recourse.continuous)

    def propose(self) -> SubMIP | None:
        search, centre = self._search, self._centre()
        model = extensive_form(search.problem, self._sample())
        feasibility_cuts = search.master.feasibility_cuts(centre, MASTER_ROWS)
        model = model.with_rows(feasibility_cuts.rows(len(centre)), feasibility_cuts.levels)
        share = 1.0 if search.best is None else self._rng.choice([0.15, 0.3, 0.6, 1.0])
        free = self._neighbourhoods.draw(centre, max(10, round(share * self._first.integer.sum())))
        restriction = self._around(model, centre, free)
        return None if restriction is None else SubMIP(restriction)

    def _sample(self) -> ScenarioSet:
        """One scenario from each stratum of cost, under the weights that the risk gives them."""
        search, count = self._search, self.size.count
        scenarios, weights = search.scenarios, search.scenarios.probabilities
        order = self._rng.permutation(len(scenarios))
        if search.best is not None:
            costs = search.best.outcomes.values
            order, weights = np.argsort(costs), search.evaluator.risk.weights(costs, weights)
        places = np.searchsorted(
            np.cumsum(weights[order]), (np.arange(count) + self._rng.random(count)) / count
        )
        chosen, repeats = np.unique(order[np.minimum(places, len(order) - 1)], return_counts=True)
        return ScenarioSet(scenarios.values[chosen], repeats / count)
