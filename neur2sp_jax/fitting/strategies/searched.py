"""For LP recourse or a large first stage: labels surround the decisions that searches find."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from neur2sp_jax._base.errors import InputError
from neur2sp_jax.embedding.formulations.trust_region import trust_region
from neur2sp_jax.fitting import rounds, training
from neur2sp_jax.fitting.drawing import ANCHOR_SHARE, Drawing
from neur2sp_jax.fitting.labels import censoring
from neur2sp_jax.fitting.labels.dataset import Dataset, Samples
from neur2sp_jax.fitting.recipes import RECIPES, Recipe, linking_columns
from neur2sp_jax.fitting.sampling import infeasibility
from neur2sp_jax.fitting.sampling.descent import solve_cost
from neur2sp_jax.fitting.sampling.pairing import paired
from neur2sp_jax.fitting.sampling.regions import draw_regions
from neur2sp_jax.fitting.sampling.searches import Anchors, search_regions
from neur2sp_jax.fitting.schedule import Schedule
from neur2sp_jax.fitting.strategies import maxout
from neur2sp_jax.fitting.strategies.base import BATCH, by_scenario, context_width, epochs, in_rounds
from neur2sp_jax.fitting.strategies.sampled import dense_space, dense_training
from neur2sp_jax.fitting.trained import Labels, Trained, data_box
from neur2sp_jax.fitting.training import Sweep
from neur2sp_jax.learning.config import Training
from neur2sp_jax.learning.examples import Examples
from neur2sp_jax.learning.sweep.space import Space
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.problem.feasibility_cuts import FeasibilityCuts

if TYPE_CHECKING:
    from neur2sp_jax.fitting.job import Job

Head: TypeAlias = Callable[["Job", Labels, Sweep], Trained | None]

CAUTIONS = (0.3, 0.03, 0.1, 1.0, 0.005, 5.0)
"""The penalties that calibration tries, as in `trust_region`."""

_ROUNDS = 2  # Each trains a network, which takes nearly as long as its searches.
_FIRST_SHARE = 0.3  # Of the labels.
_FIRST_SEARCHES, _FEWEST_SEARCHES = 0.25, 4  # Those that no network guides achieve less.
_GUIDED_WORK, _GUIDED_SIZES = (
    15.0,
    (1.0, 3.5),
)  # Guided searches can afford sets nearer to real ones.
_LABEL_WORK, _STRETCH = 5.0, (0.3, 2.0)  # For each of `samples`, counted as by `solve_cost`.
_INTEGER_SHARE = 0.5  # Of the budget, where labels and searches solve MIPs at ten times the cost.
_CLEARLY_WORSE = 1.5  # A head with this many times the other's validation error is dropped.
_ACCURATE = 0.01  # With an error below this share of the labels' spread, no other head is tried.
_NEURONS, _QUOTA = 192, 20
_POOLED = 3  # The best decisions of each search that join the pool.
_OVERSAMPLING = 3
_TWO_COMPILATIONS = 15.0  # Seconds. A round trains one network, and the end several.


@dataclass(frozen=True, eq=False)
class Searched:
    """The network reads only linking variables, and pays for leaving the pool of good decisions."""

    recipe: Recipe
    problem: TwoStageProblem
    relaxed_slopes = True

    def schedule(self) -> Schedule:
        count = max(1, min(self.recipe.rounds, _ROUNDS))
        whole = 1.0 if self.problem.recourse.continuous else _INTEGER_SHARE
        if self.recipe.samples == RECIPES["fast"].samples:  # A count that a user chose stands.
            whole = float(np.clip(_LABEL_WORK / solve_cost(self.problem.recourse), *_STRETCH))
        first = _FIRST_SHARE * whole
        return in_rounds(self.recipe, first, (whole - first) / count, count)

    def first_round(self, drawing: Drawing, folder: Path) -> Samples:
        count = self._searches(later=False)
        regions = draw_regions(self.problem, count, drawing.rng)
        found = search_regions(
            drawing.evaluator, regions, [()] * count, folder, drawing.rng, drawing.deadline
        )
        if not found:
            drawing.deadline.check()
            raise InputError(
                f"{count} short searches found no decision for {self.problem.name} that has a "
                "recourse in their scenarios. Try `solve --improve=SECONDS`, which needs no "
                "fit, or pass --slack_penalty=COST to let rows be violated at a price."
            )
        return _around(drawing, found)

    def examples(self, dataset: Dataset) -> Examples:
        """No floors: these labels are all of good decisions, and their tails matter."""
        cap = np.inf if self.recipe.label_cap is None else self.recipe.label_cap
        return replace(censoring.cap(dataset, cap), inputs=linking_columns(self.problem))

    def space(self) -> Space:
        """One wide shape, with the scenario entering mostly linearly."""
        if self.recipe.model != "icnn":
            return dense_space(self.problem, self.recipe)
        return {
            "batch_size": BATCH,
            "learning_rate": {"log_uniform": [6e-3, 1.5e-2]},
            "slope_weight": {"log_uniform": [0.05, 0.3]},
            "hidden": _NEURONS,
            "embed1": 32,
            "embed2": 16,
            "embed3": context_width(self.problem),
        }

    def training(self, samples: int, effort: float) -> Training:
        recipe = self.recipe
        if recipe.model != "icnn":
            return dense_training(self.problem, recipe, samples, effort)
        # A sparse head starts from the labels' slopes, and so near its end.
        return by_scenario(recipe, epochs(recipe, recipe.steps / 4, samples, effort), 0.01, _QUOTA)

    def bounded(self, trained: Trained) -> list[Trained]:
        problem, examples = self.problem, trained.examples
        pool = np.unique(trained.dataset.samples.landmarks, axis=0)
        size = np.median(abs(examples.decisions) @ abs(problem.first_cost) + abs(examples.labels))
        around = (
            data_box(problem.first, examples),
            pool,
            problem.first,
            problem.first_cost,
            trained.network.reads,
        )
        return [
            replace(trained, pool=pool, domain=trust_region(*around, float(size), caution))
            for caution in CAUTIONS
        ]

    def contenders(self, job: "Job") -> list[Trained]:
        labels, last = job.first_labels(), training.last(job)
        convex = self.recipe.model == "icnn" and all(c.depth == 1 for c in last.configs.values())
        heads: list[Head] = [maxout.trained, _plain] if convex else [_plain]
        for turn in rounds.remaining(job, _TWO_COMPILATIONS):
            found = _trained(job, labels, heads, turn.sweep({0: last.configs[0]}))
            heads = [head for head, _ in found]
            guides = [bounded for _, one in found for bounded in self.bounded(one)]
            draw = functools.partial(self._guided, guides, turn.folder / "data")
            labels = turn.label(labels, draw)
        bounded = [self.bounded(one) for _, one in _trained(job, labels, heads, last)]
        return [one for alike in zip(*bounded, strict=True) for one in alike]

    def _searches(self, later: bool) -> int:
        """How many searches the first round runs, or each `later` one."""
        total, count = self.recipe.searches_for(self.problem), self.schedule().rounds
        if not count:
            return total
        share = (1 - _FIRST_SEARCHES) / count if later else _FIRST_SEARCHES
        share *= 1.0 if self.problem.recourse.continuous else _INTEGER_SHARE
        return max(1 if later else min(total, _FEWEST_SEARCHES), round(share * total))

    def _guided(self, guides: list[Trained], folder: Path, drawing: Drawing) -> Samples:
        """Searches in new regions, from a careful guide's decision or that of each other in turn.

        Both decisions are labelled, so the next network learns where this one was fooled.
        """
        rng, surrogates = drawing.rng, [guide.surrogate(self.problem) for guide in guides]
        scale = float(np.clip(_GUIDED_WORK / solve_cost(self.problem.recourse), *_GUIDED_SIZES))
        regions = draw_regions(self.problem, self._searches(later=True), rng, scale)
        turns = itertools.cycle(surrogates[1:])
        pairs = [(surrogates[0], next(turns)) for _ in regions]
        found = search_regions(drawing.evaluator, regions, pairs, folder, rng, drawing.deadline)
        if not found:
            known = guides[0].pool
            assert known is not None
            found = [Anchors(region, rng.permutation(known)) for region in regions]
        return _around(drawing, found, guides[0].cuts)


def _plain(job: "Job", labels: Labels, sweep: Sweep) -> Trained:
    folder = sweep.folder.with_name(f"{sweep.folder.name}-plain")
    return training.ranked(job, labels, replace(sweep, folder=folder))[0]


def _trained(
    job: "Job", labels: Labels, heads: list[Head], sweep: Sweep
) -> list[tuple[Head, Trained]]:
    """The heads that stay in the running, each with its network, the most accurate first."""
    found: list[tuple[Head, Trained]] = []
    spread = abs(labels.examples.labels - np.median(labels.examples.labels)).mean()
    for head in heads:
        if found and found[0][1].entry.validation_mae <= _ACCURATE * spread:
            break
        if found and sweep.deadline.passed:
            job.note_time_ran_out(sweep.folder)
        elif one := head(job, labels, sweep):
            found.append((head, one))
    found = found or [(_plain, _plain(job, labels, sweep))]
    found.sort(key=lambda pair: pair[1].entry.validation_mae)
    least = found[0][1].entry.validation_mae
    return [pair for pair in found if pair[1].entry.validation_mae <= _CLEARLY_WORSE * least]


def _around(
    drawing: Drawing, found: Sequence[Anchors], cuts: FeasibilityCuts | None = None
) -> Samples:
    """Samples near what searches `found`, avoiding what `cuts` exclude."""
    problem = drawing.evaluator.problem
    pool = np.unique(np.vstack([a.decisions[:_POOLED] for a in found]), axis=0)
    searched = sum(len(a.region.searched) for a in found)
    charged = min(searched, int(ANCHOR_SHARE * drawing.count))
    count = drawing.count - charged if drawing.recipe.single else drawing.count
    sizes = drawing.sizes(count if cuts is None else _OVERSAMPLING * count)
    known, inputs = np.vstack([a.decisions for a in found]), linking_columns(problem)
    decisions, scenarios = paired(problem.first, inputs, found, known, sizes, drawing.rng)
    if cuts is not None:  # Only later rounds have cuts, and their sets are of one.
        excluded = ~infeasibility.admitted(cuts, decisions, scenarios)
        kept = np.argsort(excluded, kind="stable")[:count]
        decisions, scenarios, sizes = decisions[kept], scenarios[kept], sizes[kept]
    solves = sum(a.solves for a in found)
    return Samples(decisions, scenarios, sizes, drawing.held_out(count), pool, charged, solves)
