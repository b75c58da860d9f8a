"""Draws a round's samples: over the whole first stage if it is small, else around searches."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.clock import Deadline
from neur2sp_jax.data import infeasibility
from neur2sp_jax.data.anchors import find_anchors
from neur2sp_jax.data.dataset import Samples
from neur2sp_jax.data.pairing import paired
from neur2sp_jax.data.regions import draw_regions
from neur2sp_jax.data.sampler import DecisionSampler
from neur2sp_jax.data.searches import Anchors, search_regions
from neur2sp_jax.errors import InputError
from neur2sp_jax.exact.extensive import require_first_stage
from neur2sp_jax.fitting.recipes import Recipe, linking_columns, samples_directly
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.recourse.feasibility import FeasibilityCuts

_ANCHOR_SHARE = 0.2  # Of a round's budget, at most.
_POOLED = 3  # The best decisions of each search that join the pool.
_OVERSAMPLING = 3


@dataclass(frozen=True, eq=False)
class Drawing:
    """One round's `count` samples, with the generator that they come from."""

    evaluator: Evaluator
    recipe: Recipe
    count: int
    rng: np.random.Generator
    deadline: Deadline

    def first_round(self, folder: Path, searches: int) -> Samples:
        """The samples that come before any network. Searches are kept in `folder`."""
        problem = self.evaluator.problem
        require_first_stage(problem, self.evaluator.options)
        if searches:
            regions = draw_regions(problem, searches, self.rng)
            starts = [None] * searches
            found = search_regions(self.evaluator, regions, starts, folder, self.rng, self.deadline)
            if not found:
                self.deadline.check()
                raise InputError(
                    f"{searches} short searches found no decision for {problem.name} that has a "
                    "recourse in their scenarios. Try `solve --improve=SECONDS`, which needs no "
                    "fit, or pass --slack_penalty=COST to let rows be violated at a price."
                )
            return self.around(found)
        informative = problem.recourse.continuous or not problem.first.binary.all()
        anchored = not samples_directly(problem.first) or (self.recipe.single and informative)
        samples = self._explore(anchored)
        pilot = slice(infeasibility.PILOT)
        if not len(
            infeasibility.without_recourse(self.evaluator, samples, pilot, self.deadline)[0]
        ):
            return samples
        samples = samples if anchored else self._explore(anchored=True)
        return infeasibility.piloted(self.evaluator, samples, self.rng, self.deadline)

    def with_scenarios(self, decisions: Array, landmarks: Array, solves: int = 0) -> Samples:
        """Give each decision fresh scenarios, and hold some out."""
        sizes, held_out = self._sizes(len(decisions)), self._held_out(len(decisions))
        scenarios = self.evaluator.problem.sample(self.rng, int(sizes.sum())).values
        return Samples(decisions, scenarios, sizes, held_out, landmarks, solves)

    def around(
        self,
        found: Sequence[Anchors],
        others: Sequence[Anchors] = (),
        cuts: FeasibilityCuts | None = None,
    ) -> Samples:
        """Samples near what searches `found` and near `others`, avoiding what `cuts` exclude."""
        problem, anchors = self.evaluator.problem, [*found, *others]
        none = np.zeros((0, problem.first.size))
        pool = np.unique(np.vstack([none, *(a.decisions[:_POOLED] for a in found)]), axis=0)
        searched = sum(len(a.region.searched) for a in found)
        charged = min(searched, int(_ANCHOR_SHARE * self.count))
        count = self.count - charged if self.recipe.single else self.count
        sizes = self._sizes(count if cuts is None else _OVERSAMPLING * count)
        known = np.vstack([a.decisions for a in anchors])
        inputs = linking_columns(problem)
        decisions, scenarios = paired(problem.first, inputs, anchors, known, sizes, self.rng)
        if cuts is not None:  # Only later rounds have cuts, and their sets are of one.
            excluded = ~infeasibility.admitted(cuts, decisions, scenarios)
            kept = np.argsort(excluded, kind="stable")[:count]
            decisions, scenarios, sizes = decisions[kept], scenarios[kept], sizes[kept]
        solves = sum(a.solves for a in found)
        return Samples(decisions, scenarios, sizes, self._held_out(count), pool, charged, solves)

    def _explore(self, anchored: bool) -> Samples:
        problem, options = self.evaluator.problem, self.evaluator.options
        anchors, solves = np.zeros((0, problem.first.size)), 0
        if anchored:
            budget = max(1, int(_ANCHOR_SHARE * self.count))
            anchors, solves = find_anchors(problem, budget, options, self.rng, self.deadline)
        sampler = DecisionSampler.around(problem.first, anchors, options, self.deadline)
        count = self.count - solves if self.recipe.single else self.count
        return self.with_scenarios(sampler.explore(self.rng, count, anchors), anchors, solves)

    def _sizes(self, count: int) -> Array:
        return self.rng.integers(1, self.recipe.max_set_size + 1, count)

    def _held_out(self, count: int) -> Array:
        return self.rng.permutation(count) < max(1, round(self.recipe.validation_share * count))
