"""For a small first stage over integer recourse: sample it all, then label near optima."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import OutOfTime
from neur2sp_jax.embedding.surrogate.domain import Domain
from neur2sp_jax.embedding.surrogate.network import Network
from neur2sp_jax.fitting.job import ANCHOR_SHARE, Drawing, Job, Sweep
from neur2sp_jax.fitting.labels import censoring
from neur2sp_jax.fitting.labels.dataset import Dataset, Samples
from neur2sp_jax.fitting.recipes import samples_directly
from neur2sp_jax.fitting.sampling import infeasibility
from neur2sp_jax.fitting.sampling.anchors import find_anchors
from neur2sp_jax.fitting.sampling.sampler import DecisionSampler
from neur2sp_jax.fitting.trained import Labels, Rounds, Trained, data_box
from neur2sp_jax.learning.examples import Examples
from neur2sp_jax.minimise.decision import instant
from neur2sp_jax.minimise.model import perturbed_optimum

_FINALISTS = 3
_OPTIMA, _OPTIMUM_SETS, _COST_NOISE = 20, (100, 10, 100, 30, 3), 0.1
_RATING_SCENARIOS = 64
_HULL_POINTS = 200


@dataclass(frozen=True, eq=False)
class Sampled:
    """Hopeless labels become floors, and non-binary decisions stay in a box or a hull."""

    job: Job

    def draw(self, drawing: Drawing, rounds: Rounds) -> Samples:
        if rounds:
            return self._near_optima(drawing, rounds[-1])
        problem, evaluator, deadline = self.job.problem, self.job.evaluator, drawing.deadline
        informative = problem.recourse.continuous or not problem.first.binary.all()
        anchored = not samples_directly(problem.first) or (drawing.recipe.single and informative)
        samples, pilot = self._explored(drawing, anchored), slice(infeasibility.PILOT)
        if not len(infeasibility.without_recourse(evaluator, samples, pilot, deadline)[0]):
            return samples
        samples = samples if anchored else self._explored(drawing, anchored=True)
        return infeasibility.piloted(evaluator, samples, drawing.rng, deadline)

    def examples(self, dataset: Dataset, rounds: Rounds) -> Examples:
        """Once there is a network, only decisions that it too expects to be hopeless get floors."""
        recipe, decisions = self.job.recipe, dataset.samples.decisions
        if recipe.label_cap is not None:
            return censoring.cap(dataset, recipe.label_cap)
        paid = self.job.problem.first_stage_cost(decisions)
        totals = dataset.labels + paid
        if rounds:
            predicted = self._rating(rounds[-1][0].network)(decisions)
            good = predicted <= np.quantile(predicted, censoring.COMPETITIVE_QUANTILE)
            level = censoring.competitive_level(totals, good, len(rounds[0][0].examples))
            return censoring.censor(dataset, paid, level, good)
        level = censoring.outlier_level(totals)
        if recipe.single and not len(dataset.samples.landmarks):
            level = min(level, float(np.quantile(totals, censoring.HOPELESS_QUANTILE)))
        return censoring.censor(dataset, paid, level)

    def train(self, labels: Labels, sweep: Sweep, rounds: Rounds) -> list[Trained]:
        return self.job.train(labels, sweep, _FINALISTS if self.job.recipe.rounds else 1)

    def bounded(self, trained: Trained) -> list[Trained]:
        """The box and, if there are continuous variables, the hull of the latest optima."""
        first, points = self.job.problem.first, trained.dataset.samples.landmarks[-_HULL_POINTS:]
        domains = [data_box(first, trained.examples)]
        if self.job.recipe.rounds and not first.integer.all() and len(points) > 1:
            domains.append(Domain.hull(points, np.flatnonzero(~first.binary)))
        return [replace(trained, domain=domain) for domain in domains]

    def _explored(self, drawing: Drawing, anchored: bool) -> Samples:
        problem, options, rng = self.job.problem, self.job.evaluator.options, drawing.rng
        anchors, solves = np.zeros((0, problem.first.size)), 0
        if anchored:
            budget = max(1, int(ANCHOR_SHARE * drawing.count))
            anchors, solves = find_anchors(problem, budget, options, rng, drawing.deadline)
        sampler = DecisionSampler.around(problem.first, anchors, options, drawing.deadline)
        count = drawing.count - solves if drawing.recipe.single else drawing.count
        return self._with_scenarios(drawing, sampler.explore(rng, count, anchors), anchors, solves)

    def _near_optima(self, drawing: Drawing, best: list[Trained]) -> Samples:
        """Neighbours of the networks' optima under perturbed costs."""
        problem, options = self.job.problem, self.job.evaluator.options
        rng, deadline = drawing.rng, drawing.deadline
        domains, cuts, optima = [one.domain for one in self.bounded(best[0])], best[0].cuts, []
        for turn in range(min(_OPTIMA, max(3, drawing.count // 10))):
            if deadline.passed:
                break
            scenarios = problem.sample(rng, _OPTIMUM_SETS[turn % len(_OPTIMUM_SETS)])
            one = replace(best[turn % len(best)], domain=domains[turn % len(domains)])
            noise = _COST_NOISE * rng.random() * (turn >= len(best))
            with contextlib.suppress(OutOfTime):
                if cuts is None:
                    x = perturbed_optimum(
                        problem, one.network, scenarios, one.domain, noise, options, rng
                    )
                else:
                    x = instant(problem, one.surrogate(problem), scenarios, options, deadline).x
                optima.append(x)
        samples, cost = best[0].dataset.usable.samples, self._rating(best[0].network)
        known = samples.decisions
        found = np.array([x for x in optima if x is not None] or [known[cost(known).argmin()]])
        anchors = np.vstack([samples.landmarks, found])
        sampler = DecisionSampler.around(problem.first, anchors, options, deadline)
        decisions = sampler.near(rng, drawing.count, found, known, cost)
        drawn = self._with_scenarios(drawing, decisions, np.unique(found, axis=0))
        if cuts is None:
            return drawn
        return infeasibility.steered(self.job.evaluator, drawn, cuts, rng, deadline)

    def _with_scenarios(
        self, drawing: Drawing, decisions: Array, anchors: Array, solves: int = 0
    ) -> Samples:
        """Give each decision fresh scenarios, and hold some out."""
        sizes, held_out = drawing.sizes(len(decisions)), drawing.held_out(len(decisions))
        scenarios = self.job.problem.sample(drawing.rng, int(sizes.sum())).values
        return Samples(decisions, scenarios, sizes, held_out, anchors, solves)

    def _rating(self, network: Network) -> Callable[[Array], Array]:
        """The predicted total cost of decisions under the training distribution."""
        problem = self.job.problem
        contexts = network.contexts(problem.sample(self.job.rng(1000), _RATING_SCENARIOS))
        return lambda x: problem.first_stage_cost(x) + network.expected(x, *contexts)
