"""For a small first stage over integer recourse: sample it all, then label near optima."""

import contextlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import OutOfTime
from neur2sp_jax._base.progress import progress_bar
from neur2sp_jax.embedding.surrogate.domain import Domain
from neur2sp_jax.embedding.surrogate.network import Network
from neur2sp_jax.exact.extensive.form import entries_per_scenario, extensive_form, require_solvable
from neur2sp_jax.fitting.job import ANCHOR_SHARE, Drawing, Job, Sweep
from neur2sp_jax.fitting.labels.dataset import Dataset, Samples
from neur2sp_jax.fitting.recipes import samples_directly
from neur2sp_jax.fitting.sampling import infeasibility
from neur2sp_jax.fitting.sampling.sampler import DecisionSampler
from neur2sp_jax.fitting.trained import Labels, Rounds, Trained, data_box
from neur2sp_jax.learning.examples import Examples
from neur2sp_jax.minimise.decision import instant
from neur2sp_jax.minimise.model import perturbed_optimum
from neur2sp_jax.solvers import Session, Status

_FINALISTS = 3
_OPTIMA, _OPTIMUM_SETS, _COST_NOISE = 20, (100, 10, 100, 30, 3), 0.1
_HULL_POINTS = 200
_MAX_ANCHORS, _MAX_ENTRIES = 90, 200_000  # The entries are those of one extensive form.
_HOPELESS, _COMPETITIVE, _TAIL = 0.6, 0.3, 0.99  # Quantiles of the total cost.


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
        """Censor hopeless labels, so that the network need not fit them.

        Above a level of total cost a label becomes a floor: only a prediction below the level is an
        error. Capping it instead would make a convex target non-convex. A network must see the bad
        scenarios of good decisions, so once there is one, those that it rates well are spared.
        """
        recipe, decisions = self.job.recipe, dataset.samples.decisions
        if recipe.label_cap is not None:
            return dataset.examples(recipe.label_cap)
        paid = self.job.problem.first_stage_cost(decisions)
        totals, good = dataset.labels + paid, np.zeros(len(decisions), bool)
        level = outlier_level(totals)
        if rounds:
            predicted = self._rating(rounds[-1][0].network)(decisions)
            good = predicted <= np.quantile(predicted, _COMPETITIVE)
            explored = totals[: len(rounds[0][0].examples)]
            level = float(max(np.quantile(explored, _HOPELESS), np.quantile(totals[good], _TAIL)))
        elif recipe.single and not len(dataset.samples.landmarks):
            level = min(level, float(np.quantile(totals, _HOPELESS)))
        censored = (dataset.labels > level - paid) & ~good
        labels = np.where(censored, level - paid, dataset.labels)
        return replace(dataset.examples(), labels=labels, censored=censored)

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
        first, options, rng = self.job.problem.first, self.job.evaluator.options, drawing.rng
        anchors, solves = self._anchors(drawing) if anchored else (np.zeros((0, first.size)), 0)
        sampler = DecisionSampler.around(first, anchors, options, drawing.deadline)
        count = drawing.count - solves if drawing.recipe.single else drawing.count
        return self._with_scenarios(drawing, sampler.explore(rng, count, anchors), anchors, solves)

    def _anchors(self, drawing: Drawing) -> tuple[Array, int]:
        """The distinct optima of small extensive forms, and how many scenarios those had in all.

        Every other form has its first-stage costs perturbed, so few outcomes give many anchors.
        """
        problem, options, rng = self.job.problem, self.job.evaluator.options, drawing.rng
        first, deadline = problem.first, drawing.deadline
        budget = max(1, int(ANCHOR_SHARE * drawing.count))
        most = max(1, _MAX_ENTRIES // entries_per_scenario(problem))
        sizes = (1, 3, 10) if problem.recourse.continuous else (1, 2, 3)
        sessions = {size: Session(replace(options, gap=1e-3, work_limit=0.2)) for size in sizes}
        found, used, unbounded = [], 0, None
        with progress_bar("Finding anchors", _MAX_ANCHORS, deadline=deadline) as advance:
            for turn, key in zip(range(_MAX_ANCHORS), itertools.cycle(sizes), strict=False):
                size = min(key, most, budget - used)
                if size < 1 or deadline.passed:
                    break
                used += size
                model = extensive_form(problem, problem.sample(rng, size))
                cost = model.cost.copy()
                cost[: first.size] *= np.exp(_COST_NOISE * (turn % 2) * rng.normal(size=first.size))
                result = sessions[key].solve(replace(model, cost=cost), deadline=deadline)
                if result.x is not None:
                    found.append(first.snapped(result.x[: first.size]))
                elif result.status == Status.UNBOUNDED:  # A few scenarios can be, and all not.
                    unbounded = result
                else:
                    require_solvable(problem, result, options)
                advance(1)
        if not found and not np.isfinite(first.upper - first.lower).all():
            deadline.check()
            if unbounded is not None:
                require_solvable(problem, unbounded, options)
        return np.unique(np.reshape(found, (-1, first.size)), axis=0), used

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
        contexts = network.contexts(problem.sample(self.job.rng(1000), count=64))
        return lambda x: problem.first_stage_cost(x) + network.expected(x, *contexts)


def outlier_level(totals: Array) -> float:
    """A far fence: the median plus ten times its distance from the 10% quantile."""
    low, median = np.quantile(totals, (0.1, 0.5))
    return float(median + 10 * (median - low)) if median > low else np.inf
