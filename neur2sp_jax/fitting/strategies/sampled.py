"""For a small first stage over integer recourse: sample it all, then label near optima."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import OutOfTime
from neur2sp_jax.embedding.surrogate.domain import Domain
from neur2sp_jax.embedding.surrogate.network import Network
from neur2sp_jax.fitting import rounds, training
from neur2sp_jax.fitting.drawing import ANCHOR_SHARE, Drawing
from neur2sp_jax.fitting.labels import censoring
from neur2sp_jax.fitting.labels.dataset import Dataset, Samples
from neur2sp_jax.fitting.recipes import Recipe, samples_directly
from neur2sp_jax.fitting.sampling import infeasibility
from neur2sp_jax.fitting.sampling.anchors import find_anchors
from neur2sp_jax.fitting.sampling.sampler import DecisionSampler
from neur2sp_jax.fitting.schedule import Schedule
from neur2sp_jax.fitting.strategies.base import BATCH, by_scenario, context_width, epochs, in_rounds
from neur2sp_jax.fitting.trained import Trained, data_box
from neur2sp_jax.learning.config import Training
from neur2sp_jax.learning.examples import Examples
from neur2sp_jax.learning.sweep.space import Space
from neur2sp_jax.minimise.decision import instant
from neur2sp_jax.minimise.model import perturbed_optimum
from neur2sp_jax.problem import TwoStageProblem

if TYPE_CHECKING:
    from neur2sp_jax.fitting.job import Job

_FIRST_SHARE, _SPARED_SHARE = 0.3, 0.1  # Of the samples. Calibration spends what is spared.
_OPTIMA, _OPTIMUM_SETS, _COST_NOISE = 20, (100, 10, 100, 30, 3), 0.1
_RATING_SCENARIOS = 64
_HULL_POINTS = 200


@dataclass(frozen=True, eq=False)
class Sampled:
    """Hopeless labels become floors, and non-binary decisions stay in a box or a hull."""

    recipe: Recipe
    problem: TwoStageProblem
    relaxed_slopes = False

    def schedule(self) -> Schedule:
        later = (1 - _FIRST_SHARE - _SPARED_SHARE) / max(1, self.recipe.rounds)
        return in_rounds(self.recipe, _FIRST_SHARE, later, self.recipe.rounds)

    def first_round(self, drawing: Drawing, folder: Path) -> Samples:
        problem, evaluator, deadline = self.problem, drawing.evaluator, drawing.deadline
        informative = problem.recourse.continuous or not problem.first.binary.all()
        anchored = not samples_directly(problem.first) or (self.recipe.single and informative)
        samples, pilot = _explored(drawing, anchored), slice(infeasibility.PILOT)
        if not len(infeasibility.without_recourse(evaluator, samples, pilot, deadline)[0]):
            return samples
        samples = samples if anchored else _explored(drawing, anchored=True)
        return infeasibility.piloted(evaluator, samples, drawing.rng, deadline)

    def examples(self, dataset: Dataset) -> Examples:
        if self.recipe.label_cap is not None:
            return censoring.cap(dataset, self.recipe.label_cap)
        paid = self.problem.first_stage_cost(dataset.samples.decisions)
        totals = dataset.labels + paid
        level = censoring.outlier_level(totals)
        if self.recipe.single and not len(dataset.samples.landmarks):
            level = min(level, float(np.quantile(totals, censoring.HOPELESS_QUANTILE)))
        return censoring.censor(dataset, paid, level)

    def space(self) -> Space:
        return dense_space(self.problem, self.recipe)

    def training(self, samples: int, effort: float) -> Training:
        return dense_training(self.problem, self.recipe, samples, effort)

    def bounded(self, trained: Trained) -> list[Trained]:
        """The box and, if there are continuous variables, the hull of the latest optima."""
        first, points = self.problem.first, trained.dataset.samples.landmarks[-_HULL_POINTS:]
        domains = [data_box(first, trained.examples)]
        if self.recipe.rounds and not first.integer.all() and len(points) > 1:
            domains.append(Domain.hull(points, np.flatnonzero(~first.binary)))
        return [replace(trained, domain=domain) for domain in domains]

    def contenders(self, job: "Job") -> list[Trained]:
        if not self.recipe.rounds:
            return self.bounded(training.sweep(job))
        configs, labels = self.recipe.draw(self.problem), job.first_labels()
        explored = len(labels.examples)
        for turn in rounds.remaining(job):
            best = training.ranked(job, labels, turn.sweep(configs))
            labels = turn.label(labels, functools.partial(self._near_optima, job, best))
            if self.recipe.label_cap is None:
                examples = _censored(job, labels.dataset.usable, best[0].network, explored)
                labels = replace(labels, examples=examples)
        best = training.ranked(job, labels, training.last(job))
        return [bounded for one in best for bounded in self.bounded(one)]

    def _near_optima(self, job: "Job", best: list[Trained], drawing: Drawing) -> Samples:
        """Neighbours of the networks' optima under perturbed costs."""
        problem, options, rng = self.problem, job.evaluator.options, drawing.rng
        domains, cuts, optima = [one.domain for one in self.bounded(best[0])], best[0].cuts, []
        for turn in range(min(_OPTIMA, max(3, drawing.count // 10))):
            if drawing.deadline.passed:
                break
            scenarios = problem.sample(rng, _OPTIMUM_SETS[turn % len(_OPTIMUM_SETS)])
            one = replace(best[turn % len(best)], domain=domains[turn % len(domains)])
            noise = _COST_NOISE * rng.random() * (turn >= len(best))
            with contextlib.suppress(OutOfTime):
                optima.append(
                    perturbed_optimum(
                        problem, one.network, scenarios, one.domain, noise, options, rng
                    )
                    if cuts is None
                    else instant(
                        problem, one.surrogate(problem), scenarios, options, drawing.deadline
                    ).x
                )
        samples, cost = best[0].dataset.usable.samples, _rating(job, best[0].network)
        known = samples.decisions
        found = np.array([x for x in optima if x is not None] or [known[cost(known).argmin()]])
        anchors = np.vstack([samples.landmarks, found])
        sampler = DecisionSampler.around(problem.first, anchors, options, drawing.deadline)
        decisions = sampler.near(rng, drawing.count, found, known, cost)
        drawn = drawing.with_scenarios(decisions, np.unique(found, axis=0))
        if cuts is None:
            return drawn
        return infeasibility.steered(job.evaluator, drawn, cuts, rng, drawing.deadline)


def dense_space(problem: TwoStageProblem, recipe: Recipe) -> Space:
    """Small networks of one shape, so that the whole sweep is one compiled program.

    A ReLU head is narrow because its MIP holds a copy for every scenario.
    """
    wide = _learns_many_slopes(problem)
    return {
        "batch_size": BATCH,
        "learning_rate": {"log_uniform": [4e-3, 2e-2]},
        "l1": {"log_uniform": [2e-6, 1e-4]},
        "l2": {"log_uniform": [1e-6, 1e-4]},
        "slope_weight": {"log_uniform": [0.5, 2.0]} if problem.recourse.continuous else 0.0,
        "hidden": 16 if recipe.model == "relu" else 128 if wide or problem.first.size > 32 else 64,
        "embed1": 32,
        "embed2": 16,
        "embed3": context_width(problem) if wide else 16,
    }


def dense_training(
    problem: TwoStageProblem, recipe: Recipe, samples: int, effort: float
) -> Training:
    """The settings that go with `dense_space`."""
    quick = _learns_many_slopes(problem) or problem.first.size <= 10
    steps = recipe.steps / (2 if quick else 1)
    return by_scenario(recipe, epochs(recipe, steps, samples, effort), huber=0.3)


def _learns_many_slopes(problem: TwoStageProblem) -> bool:
    """Each label then carries many numbers, which feed a wider network in fewer steps."""
    return problem.recourse.continuous and problem.first.size > 16


def _explored(drawing: Drawing, anchored: bool) -> Samples:
    problem, options, rng = drawing.evaluator.problem, drawing.evaluator.options, drawing.rng
    anchors, solves = np.zeros((0, problem.first.size)), 0
    if anchored:
        budget = max(1, int(ANCHOR_SHARE * drawing.count))
        anchors, solves = find_anchors(problem, budget, options, rng, drawing.deadline)
    sampler = DecisionSampler.around(problem.first, anchors, options, drawing.deadline)
    count = drawing.count - solves if drawing.recipe.single else drawing.count
    return drawing.with_scenarios(sampler.explore(rng, count, anchors), anchors, solves)


def _rating(job: "Job", network: Network) -> Callable[[Array], Array]:
    """The predicted total cost of decisions under the training distribution."""
    contexts = network.contexts(job.problem.sample(job.rng(1000), _RATING_SCENARIOS))
    return lambda x: job.problem.first_stage_cost(x) + network.expected(x, *contexts)


def _censored(job: "Job", dataset: Dataset, network: Network, explored: int) -> Examples:
    """Censor only decisions that the network also expects to be hopeless."""
    decisions = dataset.samples.decisions
    paid = job.problem.first_stage_cost(decisions)
    totals, predicted = dataset.labels + paid, _rating(job, network)(decisions)
    level = censoring.competitive_level(totals, predicted, explored)
    spared = predicted <= np.quantile(predicted, censoring.COMPETITIVE_QUANTILE)
    return censoring.censor(dataset, paid, level, spared)
