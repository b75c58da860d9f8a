"""For LP recourse or a large first stage: labels surround the decisions that searches find."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.tolerances import CANCELLATION
from neur2sp_jax.embedding.formulations.trust_region import trust_region
from neur2sp_jax.fitting.job import ANCHOR_SHARE, Drawing, Job, Sweep
from neur2sp_jax.fitting.labels.dataset import Dataset, Samples
from neur2sp_jax.fitting.recipes import INTEGER_SHARE
from neur2sp_jax.fitting.sampling import infeasibility
from neur2sp_jax.fitting.sampling.pairing import paired
from neur2sp_jax.fitting.sampling.regions import draw_regions
from neur2sp_jax.fitting.sampling.searches import Anchors, search_regions
from neur2sp_jax.fitting.schedule import affordable_share, solve_cost
from neur2sp_jax.fitting.strategies import maxout
from neur2sp_jax.fitting.trained import Labels, Rounds, Trained, data_box
from neur2sp_jax.learning.examples import Examples
from neur2sp_jax.minimise.effort import LOCAL, SETTLED, THOROUGH
from neur2sp_jax.minimise.region import Region
from neur2sp_jax.problem.feasibility_cuts import FeasibilityCuts

CAUTIONS = (0.3, 0.03, 0.1, 1.0, 0.005, 5.0, 0.001)
"""The penalties that calibration tries, as in `trust_region`. The least comes last."""

_FIRST_SEARCHES, _FEWEST_SEARCHES = 0.25, 4  # Those that no network guides achieve less.
_LEAST_SHARE = 0.5  # Of the searches, for a large model.
_GUIDED_WORK, _GUIDED_SIZES = 15.0, (1.0, 3.5)  # Guided searches can afford larger sets.
_CLEARLY_WORSE = 1.5  # A head with this many times the other's validation error is dropped.
_ACCURATE = 0.01  # With an error below this share of the labels' spread, no other head is tried.
_KEPT = 3  # The best decisions of each search that join the pool.
_OVERSAMPLING = 3


@dataclass(frozen=True, eq=False)
class Searched:
    """The network reads only linking variables, and pays for leaving the pool of good decisions."""

    job: Job

    def draw(self, drawing: Drawing, rounds: Rounds) -> Samples:
        if rounds:
            return self._guided(drawing, [each for one in rounds[-1] for each in self.bounded(one)])
        problem, count = self.job.problem, self._searches(later=False)
        regions = draw_regions(problem, count, drawing.rng, recent=self.job.recent)
        if found := search_regions(self.job, regions, [()] * count, drawing):
            return self._around(drawing, found)
        drawing.deadline.check()
        raise InputError(
            f"{count} short searches found no decision for {problem.name} that has a recourse in "
            "their scenarios. Try `solve(improve=SECONDS)`, which needs no fit, or use "
            "`with_slack` to let rows be violated at a penalty."
        )

    def examples(self, dataset: Dataset, rounds: Rounds) -> Examples:
        """No floors: these labels are all of good decisions, and their tails matter."""
        return replace(dataset.examples(self.job.recipe.label_cap), inputs=self._linking_columns)

    def train(self, labels: Labels, sweep: Sweep, rounds: Rounds) -> list[Trained]:
        """A network for each head that the last round kept: with maxout units, or without."""
        job, heads = self.job, [_plain]
        if not job.recipe.single:  # The paper's recipe has one head and one sweep.
            return job.train(labels, sweep)
        if rounds:
            heads = [maxout.trained if one.network.maxout else _plain for one in rounds[-1]]
        elif job.recipe.model == "icnn" and all(c.depth == 1 for c in sweep.configs.values()):
            heads = [maxout.trained, _plain]
        if sweep.effort < 1:  # A network that only guides searches needs no choice of settings.
            sweep = replace(sweep, configs={0: sweep.configs[0]})
        found: list[Trained] = []
        accurate = _ACCURATE * maxout.deviation(labels.examples.labels)
        for head in heads:
            if found and (not found[0].neurons or found[0].entry.validation_mae <= accurate):
                break
            if found and affordable_share(job.problem) < 1:
                break
            if found and sweep.deadline.passed:
                job.note_time_ran_out(sweep.folder)
            else:
                found += head(job, labels, sweep)
        found = sorted(found or _plain(job, labels, sweep), key=lambda t: t.entry.validation_mae)
        worst = _CLEARLY_WORSE * found[0].entry.validation_mae
        return [one for one in found if one.entry.validation_mae <= worst]

    def bounded(self, trained: Trained) -> list[Trained]:
        first, costs = self.job.problem.first, self.job.problem.first_cost
        examples, pool = trained.examples, np.unique(trained.dataset.samples.landmarks, axis=0)
        size = float(np.median(abs(examples.decisions) @ abs(costs) + abs(examples.labels)))
        box = data_box(first, examples)
        if box and not trained.neurons and trained.entry.validation_mae <= CANCELLATION * size:
            # Cuts that match every label are likely to hold some way beyond the labels too.
            wide = Region.of(first, box).widened(first)
            box = replace(box, lower=wide.lower[box.columns], upper=wide.upper[box.columns])
        # Neurons ignore a variable that no label varied, so the penalty covers all linking ones.
        read = trained.network.reads
        read[self.job.problem.recourse.technology.indices] = True
        around = box, pool, first, costs, read, size
        cautions = CAUTIONS if self.job.recipe.single else CAUTIONS[:1]
        return [replace(trained, pool=pool, domain=trust_region(*around, c)) for c in cautions]

    @property
    def _linking_columns(self) -> Array:
        """The first-stage variables that the recourse depends on, or all if it depends on none."""
        columns = np.unique(self.job.problem.recourse.technology.indices)
        return columns if len(columns) else np.arange(self.job.problem.first.size)

    def _searches(self, later: bool) -> int:
        """How many searches the first round runs, or each `later` one."""
        total, count = self.job.recipe.searches_for(self.job.problem), self.job.schedule.rounds
        if not self.job.searches_given:
            total = round(total * max(_LEAST_SHARE, affordable_share(self.job.problem)))
        if not count:
            return total
        share = (1 - _FIRST_SEARCHES) / count if later else _FIRST_SEARCHES
        share *= 1.0 if self.job.problem.recourse.continuous else INTEGER_SHARE
        return max(1 if later else min(total, _FEWEST_SEARCHES), round(share * total))

    def _guided(self, drawing: Drawing, guides: list[Trained]) -> Samples:
        """Searches in new regions, from a careful guide's decision or that of each other in turn.

        Both decisions are labelled, so the next network learns where this one was fooled.
        """
        problem, rng = self.job.problem, drawing.rng
        effort = THOROUGH if affordable_share(problem) == 1 else SETTLED
        careful = replace(guides[0], effort=LOCAL.name).surrogate(problem)  # It hardly moves.
        others = [replace(guide, effort=effort.name).surrogate(problem) for guide in guides[1:]]
        scale = float(np.clip(_GUIDED_WORK / solve_cost(problem.recourse), *_GUIDED_SIZES))
        regions = draw_regions(problem, self._searches(later=True), rng, scale, self.job.recent)
        turns = itertools.cycle(others)
        pairs = [(careful, next(turns)) for _ in regions]
        found = search_regions(self.job, regions, pairs, drawing)
        if not found:
            known = guides[0].pool
            assert known is not None
            found = [Anchors(region, rng.permutation(known)) for region in regions]
        return self._around(drawing, found, guides[0].cuts)

    def _around(
        self, drawing: Drawing, found: Sequence[Anchors], cuts: FeasibilityCuts | None = None
    ) -> Samples:
        """Samples near what searches `found`, avoiding what `cuts` exclude."""
        first, inputs = self.job.problem.first, self._linking_columns
        pool = np.unique(np.vstack([a.decisions[:_KEPT] for a in found]), axis=0)
        searched = sum(len(a.region.searched) for a in found)
        charged = min(searched, int(ANCHOR_SHARE * drawing.count))
        count = drawing.count - charged if drawing.recipe.single else drawing.count
        # A large model gets too few labels to spend any on decisions that no solve could return.
        large = drawing.recipe.single and affordable_share(self.job.problem) < 1
        sizes = drawing.sizes(count if cuts is None or large else _OVERSAMPLING * count)
        known = np.vstack([a.decisions for a in found])
        decisions, scenarios = paired(first, inputs, found, known, sizes, drawing.rng, large)
        if cuts is not None:  # Only later rounds have cuts, and their sets are of one.
            excluded = ~infeasibility.admitted(cuts, decisions, scenarios)
            kept = np.argsort(excluded, kind="stable")[:count]
            decisions, scenarios, sizes = decisions[kept], scenarios[kept], sizes[kept]
        solves = sum(a.solves for a in found)
        return Samples(decisions, scenarios, sizes, drawing.held_out(count), pool, charged, solves)


def _plain(job: Job, labels: Labels, sweep: Sweep) -> list[Trained]:
    folder = sweep.folder.with_name(f"{sweep.folder.name}-plain")
    return job.train(labels, replace(sweep, folder=folder))
