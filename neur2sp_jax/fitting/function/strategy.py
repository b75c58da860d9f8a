"""For a recourse without matrices: rounds of calls around the optima of the networks so far."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import OutOfTime
from neur2sp_jax.embedding.formulations.trust_region import trust_region
from neur2sp_jax.embedding.surrogate.domain import ScenarioRange
from neur2sp_jax.embedding.surrogate.file import Surrogate
from neur2sp_jax.exact.evolution import Projection
from neur2sp_jax.fitting.function import contrasts, sampling
from neur2sp_jax.fitting.function.choosing import decided
from neur2sp_jax.fitting.job import Drawing, Job, Sweep
from neur2sp_jax.fitting.labels.dataset import Dataset, Samples
from neur2sp_jax.fitting.sampling.regions import ScenarioGroup, draw_regions
from neur2sp_jax.fitting.trained import Labels, Rounds, Trained, data_box
from neur2sp_jax.learning.examples import Examples
from neur2sp_jax.problem import ScenarioSet, TwoStageProblem
from neur2sp_jax.problem.feasibility_cuts import FeasibilityCuts

_REGIONS, _DAYS, _SOLVED_DRAWS = 6, 24, 400
_USUAL_COPIES = 7  # The mean over the entire distribution counts as so many other regions.
_RUNNERS_UP = 16  # Integer decisions that are nearly the best.
_ROAMING = 0.25  # Of the blocks look for other minima, if the cost is not convex.
_RANGE_DRAWS = (100, 1000, 5000)
_LAST_SHARE = 0.25  # The first round's last calls surround its centre, and show the usual step.
_STRAYS = 0.01  # This share of the labels at either end is too thin to guide a decision.
_BRANCHED, _CAUTION = 24, 0.03  # With more integers than this, a solve dives from the pool.
_MOST_CUTS, _SEED_POINTS, _TRUST_IN_FEASIBLE = 12, 20, 30.0


@dataclass(frozen=True, eq=False)
class Called:
    """The ICNN is trained first. Unless the calls look convex, a ReLU network competes with it."""

    job: Job

    def draw(self, drawing: Drawing, rounds: Rounds) -> Samples:
        if not rounds:
            return sampling.explored(self.job, drawing, self._project)
        problem, rng, project = self.job.problem, drawing.rng, self._project
        found, explored = self._optima(drawing, rounds[-1]), rounds[0][0].dataset.samples.decisions
        spread = explored[-max(8, int(_LAST_SHARE * len(explored))) :].std(axis=0)
        earlier, blocks = rounds[-1][0].dataset.samples.landmarks, []
        roams = rounds[-1][-1].network.kind == "relu"
        count = -(-drawing.count // (sampling.DECISIONS * sampling.SCENARIOS))
        for values in np.split(problem.sample(rng, count * sampling.SCENARIOS).values, count):
            x, region = found[rng.integers(len(found))]
            # Without known values, only draws from the entire distribution keep the mean unbiased.
            values = region.draw(rng, len(values)) if problem.known else values
            trend = (not problem.known) * (x - earlier[rng.integers(len(earlier))])
            steps = np.maximum(spread, project.spread_at(x))
            points = sampling.around(x, steps, trend, project, rng)
            if roams and rng.random() < _ROAMING:
                box = explored.min(axis=0), explored.max(axis=0)
                points[1:] = project(rng.uniform(*box, points[1:].shape), steps, rng)
            blocks.append((points, values))
        landmarks = np.unique([x for x, _ in found], axis=0)
        return sampling.as_samples(blocks, drawing.count, landmarks, drawing)

    def _optima(self, drawing: Drawing, guides: list[Trained]) -> list[tuple[Array, ScenarioGroup]]:
        """Decisions for all kinds of scenario sets, each as often as it is to be sampled."""
        problem, found = self.job.problem, list[tuple[Array, ScenarioGroup]]()
        surrogates = [self.bounded(one)[0].surrogate(problem) for one in guides]
        regions = draw_regions(problem, _DAYS if problem.known else _REGIONS, drawing.rng)
        with contextlib.suppress(OutOfTime):
            for region in regions:
                asked = region.problem, ScenarioSet(region.values[:_SOLVED_DRAWS]), region.risk
                optima = (decided(self.job, one, *asked, drawing.deadline) for one in surrogates)
                copies = 1 if region.local or not region.risk.neutral else _USUAL_COPIES
                found += [(x, region) for x in optima if x is not None] * copies
        if problem.first.binary.any() or not found:  # A near miss is then a different plan.
            known = np.unique(guides[0].examples.decisions, axis=0)
            later = surrogates[0].predict(known, regions[0].values[:64]) * problem.sign
            best = known[np.argsort(problem.first_stage_cost(known) + later)[:_RUNNERS_UP]]
            found += [(x, regions[0]) for x in best]
        return found

    def examples(self, dataset: Dataset, rounds: Rounds) -> Examples:
        """An ICNN is spared what the hinges explain, which `bounded` puts back."""
        examples, regression = self._labelled(dataset, self.job.recipe.model)
        plain = examples.decision_slopes is not None or self.job.recipe.model != "icnn"
        return examples if plain else replace(examples, labels=examples.labels - regression.shape())

    def _labelled(self, dataset: Dataset, kind: str) -> tuple[Examples, contrasts.ContrastModel]:
        first, examples = self.job.problem.first, dataset.examples(self.job.recipe.label_cap)
        slopes = examples.decision_slopes
        slopes = slopes if slopes is not None and np.isfinite(slopes).all() else None
        examples = replace(examples, inputs=np.flatnonzero(first.own), decision_slopes=slopes)
        examples = replace(examples, source=examples.fingerprint)
        paid = self.job.problem.first_stage_cost(examples.decisions)
        examples = contrasts.with_floors(examples, paid)
        curved = ~first.binary & (slopes is None and kind == "icnn")
        return examples, contrasts.ContrastModel(examples, dataset.samples.landmarks, curved)

    def train(self, labels: Labels, sweep: Sweep, rounds: Rounds) -> list[Trained]:
        job, usable, last = self.job, labels.dataset.usable, sweep.effort == 1
        count = len(sweep.configs) if last else 1  # A guide needs no choice of settings.
        found = job.train(labels, replace(sweep, configs=dict(list(sweep.configs.items())[:count])))
        pairs = usable.samples.decisions, usable.samples.scenarios
        broken = contrasts.broken_chords(*pairs, usable.outcomes.values)
        doubtful = broken.any() or (last and not len(broken))
        if not (doubtful and job.recipe.either_head) or job.problem.recourse.has_duals:
            return found
        rival = replace(job, recipe=replace(job.recipe, model="relu"))
        configs = dict(list(rival.recipe.draw(job.problem).items())[:1])
        folder = sweep.folder.with_name(f"{sweep.folder.name}-relu")
        if sweep.deadline.passed and not folder.exists():
            job.note_time_ran_out(sweep.folder)
            return found
        labels = replace(labels, examples=Called(rival).examples(usable, rounds))
        return found + rival.train(labels, replace(sweep, configs=configs, folder=folder))

    def bounded(self, trained: Trained) -> list[Trained]:
        """The corrected network, in the box of its labels and within any cuts that they suggest."""
        problem, dataset = self.job.problem, trained.dataset
        examples, regression = self._labelled(dataset.usable, trained.network.kind)
        first, pool = problem.first, np.unique(dataset.samples.landmarks, axis=0)
        network = regression.refitted(trained.network)
        exact = examples.decisions[~examples.censored]
        corners = np.quantile(exact, (_STRAYS, 1 - _STRAYS), axis=0, method="nearest")
        inside = np.vstack([corners, pool])
        domain = data_box(
            first, replace(examples, decisions=inside, censored=inside[:, 0] > np.inf)
        )
        dives = first.integer.sum() > _BRANCHED
        if dives and network.kind == "icnn":
            size = np.median(
                abs(examples.decisions) @ abs(problem.first_cost) + abs(examples.labels)
            )
            settings = problem.first_cost, network.reads, float(size), _CAUTION
            domain = trust_region(domain, pool, first, *settings)
        kept = pool if dives or network.kind == "relu" else None
        cuts = separating_cuts(dataset, first.own)
        own = dataset, examples, cuts, trained.folder, trained.entry
        return [_Corrected(*own, network, domain, kept)]

    @cached_property
    def _project(self) -> Projection:
        problem = self.job.problem
        return Projection(problem.first, problem.first_cost, self.job.evaluator.options.solver)


class _Corrected(Trained):
    def surrogate(
        self, problem: TwoStageProblem, info: Mapping[str, Any] | None = None
    ) -> Surrogate:
        """Blocks meet few scenarios, so further draws of the same distribution set their range."""
        surrogate, seen = super().surrogate(problem, info), self.dataset.samples.scenarios
        if info is None:
            return surrogate
        drawn = (problem.test_set(size).values for size in _RANGE_DRAWS)
        return replace(surrogate, scenario_range=ScenarioRange.of(np.vstack([seen, *drawn])))


def separating_cuts(dataset: Dataset, read: Array) -> FeasibilityCuts | None:
    """Linear cuts that keep every pair with a recourse, and exclude many of those without one.

    A function gives no proof, so each cut is a linear classifier, moved up to the nearest pair that
    has a recourse. It starts from the neighbours of the furthest pair that is not yet excluded.
    """
    from scipy.optimize import minimize

    if not dataset.infeasible.any():
        return None
    points = np.hstack([dataset.samples.decisions * read, dataset.samples.scenarios])
    mean, units = points.mean(axis=0), np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), 1)
    points = np.column_stack([(points - mean) / units, np.ones(len(points))])
    good, bad, cuts = points[~dataset.outcomes.failed], points[dataset.infeasible], []

    def loss(normal: Array, chosen: Array) -> tuple[float, Array]:
        inside, outside = np.maximum(1 + good @ normal, 0), np.maximum(1 - chosen @ normal, 0)
        ridge = 1e-4 * np.append(normal[:-1], 0.0)
        value = _TRUST_IN_FEASIBLE * inside @ inside + outside @ outside + ridge @ normal
        return value / 2, _TRUST_IN_FEASIBLE * inside @ good - outside @ chosen + ridge

    for _ in range(_MOST_CUTS):
        if not len(bad):
            break
        seed = bad[(bad**2).sum(axis=1).argmax()]
        chosen, normal = bad[np.argsort(((bad - seed) ** 2).sum(axis=1))[:_SEED_POINTS]], 0 * seed
        for _ in range(4):  # A cut that comes close to further pairs is fitted to those too.
            normal = minimize(loss, normal, (chosen,), "L-BFGS-B", jac=True).x
            chosen = bad[bad @ normal > -1]
        normal[-1] -= (good @ normal).max()
        cuts += [normal] if (bad @ normal > 0).any() else []
        bad = bad[(bad @ normal <= 0) & (bad != seed).any(axis=1)]
    table, size = np.reshape(cuts, (-1, points.shape[1])), len(read)
    slopes = table[:, :-1] / units
    affine = slopes[:, :size], -slopes[:, size:], slopes @ mean - table[:, -1]
    return FeasibilityCuts(*affine, np.zeros((0, 3), int), np.zeros(0))
