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
from neur2sp_jax.fitting.sampling.regions import draw_regions
from neur2sp_jax.fitting.trained import Labels, Rounds, Trained, data_box
from neur2sp_jax.learning.examples import Examples
from neur2sp_jax.problem import ScenarioSet, TwoStageProblem
from neur2sp_jax.problem.feasibility_cuts import FeasibilityCuts

_REGIONS, _DAYS, _SOLVED_DRAWS = 6, 24, 400
_USUAL_COPIES = 5  # The mean over the entire distribution counts as so many other regions.
_RUNNERS_UP = 16  # Integer decisions that are nearly the best.
_RANGE_DRAWS = (100, 1000, 5000)
_LAST_SHARE = 0.25  # The first round's last calls surround its centre, and show the usual step.
_BRANCHED, _CAUTION = 24, 0.03  # With more integers than this, a solve dives from the pool.
_MOST_CUTS, _SEED_POINTS, _TRUST_IN_FEASIBLE = 12, 20, 30.0


@dataclass(frozen=True, eq=False)
class Called:
    """The ICNN is trained first. Unless the calls look convex, a ReLU network competes with it."""

    job: Job

    def draw(self, drawing: Drawing, rounds: Rounds) -> Samples:
        if not rounds:
            return sampling.explored(self.job, drawing, self._project)
        from scipy.spatial.distance import cdist

        problem, rng, project = self.job.problem, drawing.rng, self._project
        optima, homes = self._optima(drawing, rounds[-1])
        explored = rounds[0][0].dataset.samples.decisions
        spread = explored[-max(8, int(_LAST_SHARE * len(explored))) :].std(axis=0)
        # Fresh draws keep the mean unbiased. Each then meets the optimum for draws like itself.
        count = -(-drawing.count // (sampling.DECISIONS * sampling.SCENARIOS))
        values = problem.sample(rng, count * sampling.SCENARIOS).values
        units, local = (
            np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), np.inf),
            homes.any(1),
        )
        chosen = rng.integers(len(optima), size=len(values))
        nearest = cdist(values / units, np.where(local[:, None], homes / units, np.inf)).argmin(1)
        chosen = np.where(local[chosen], nearest, chosen)
        blocks = []
        for own in rng.permutation(np.argsort(chosen, kind="stable").reshape(count, -1)):
            x = optima[chosen[own[0]]]
            steps = np.maximum(spread, project.spread_at(x))
            blocks.append((sampling.around(x, steps, project, rng), values[own]))
        return sampling.as_samples(blocks, drawing.count, np.unique(optima, axis=0), drawing)

    def _optima(self, drawing: Drawing, guides: list[Trained]) -> tuple[Array, Array]:
        """Decisions for all kinds of scenario sets, and each set's mean if it is a local one."""
        problem, found = self.job.problem, list[tuple[Array, Array]]()
        surrogates = [self.bounded(one)[0].surrogate(problem) for one in guides]
        regions = draw_regions(problem, _DAYS if problem.known else _REGIONS, drawing.rng)
        nowhere = np.zeros(len(problem.scenario_names))
        with contextlib.suppress(OutOfTime):
            for region in regions:
                asked = region.problem, ScenarioSet(region.values[:_SOLVED_DRAWS]), region.risk
                optima = (decided(self.job, one, *asked, drawing.deadline) for one in surrogates)
                home = region.values.mean(axis=0) if region.local else nowhere
                copies = 1 if region.local or not region.risk.neutral else _USUAL_COPIES
                found += [(x, home) for x in optima if x is not None] * copies
        if problem.first.integer.any() or not found:  # A near miss is then a different plan.
            known = np.unique(guides[0].examples.decisions, axis=0)
            later = surrogates[0].predict(known, regions[0].values[:64]) * problem.sign
            best = known[np.argsort(problem.first_stage_cost(known) + later)[:_RUNNERS_UP]]
            found += [(x, nowhere) for x in best]
        return np.array([x for x, _ in found]), np.array([home for _, home in found])

    def examples(self, dataset: Dataset, rounds: Rounds) -> Examples:
        problem, examples = self.job.problem, dataset.examples(self.job.recipe.label_cap)
        own, slopes = np.flatnonzero(problem.first.own), examples.decision_slopes
        given = slopes is not None and np.isfinite(slopes).all()
        examples = replace(examples, inputs=own, decision_slopes=slopes if given else None)
        return contrasts.with_floors(examples, problem.first_stage_cost(examples.decisions))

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
        return found + rival.train(labels, replace(sweep, configs=configs, folder=folder))

    def bounded(self, trained: Trained) -> list[Trained]:
        """The corrected network, in the box of its labels and within any cuts that they suggest."""
        problem, examples, dataset = self.job.problem, trained.examples, trained.dataset
        first, pool = problem.first, np.unique(dataset.samples.landmarks, axis=0)
        curved = ~first.binary & (examples.decision_slopes is None)
        network = contrasts.refitted(trained.network, examples, pool, curved)
        domain, dives = data_box(first, examples), first.integer.sum() > _BRANCHED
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
