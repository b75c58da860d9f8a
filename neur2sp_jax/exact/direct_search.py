"""A search that needs only true costs, for a recourse without matrices. It proves nothing.

Subgradients give cutting planes within a trust region. Without them, integer variables take unit
moves, and an evolution strategy moves all variables together. Decisions always meet on common
scenarios, and only one with a true cost in every scenario can become the best.
"""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import NEVER, Deadline, OutOfTime
from neur2sp_jax._base.tolerances import PROOF_GAP
from neur2sp_jax.exact.evolution import Evolution, Projection
from neur2sp_jax.problem import NEUTRAL, ScenarioSet, TwoStageProblem
from neur2sp_jax.problem.moves import Moves
from neur2sp_jax.recourse.evaluation import Evaluation, Evaluator
from neur2sp_jax.recourse.failures import require_labels
from neur2sp_jax.recourse.outcomes import Batch, Outcomes
from neur2sp_jax.recourse.race import challenge
from neur2sp_jax.recourse.workers import Workers
from neur2sp_jax.solvers import LinearModel, Session, SolverOptions

_FIRST_DRAW, _DRAW_GROWTH = 4, 1.2  # A generation meets ever more scenarios, and in the end all.
_IDLE_GENERATIONS, _STALLED = 12, 1e-5
_GROUPS, _KEPT_POINTS, _MASTER_WORK = 20, 60, 1.0
_RIVALS, _PAIRS = 16, 200
_WIDER, _RESTARTS = 3.0, 4  # A search that has stalled starts again with so many wider spreads.
_PLAN_CALLS = 100  # For each variable, and for two more.
_WORST = 1e290


class DirectSearch:
    """Searches until the evaluator's deadline, or until it would pass so many `calls`."""

    def __init__(
        self, evaluator: Evaluator, scenarios: ScenarioSet, seed: int, calls: float = np.inf
    ) -> None:
        self._evaluator = replace(evaluator, workers=_Metered(evaluator.workers, calls))
        self._scenarios, self._rng = scenarios, np.random.default_rng(seed)
        problem = evaluator.problem
        self._project = Projection(problem.first, problem.first_cost, evaluator.options.solver)
        self.best: Evaluation | None = None

    def run(self, starts: Sequence[Array | Evaluation], patient: bool) -> Iterator[Evaluation]:
        """Yield ever better decisions. The first start gets its true cost whatever the deadline."""
        with contextlib.suppress(OutOfTime):
            starts, spread = (starts, None) if starts else self._surveyed()
            for start in starts:
                deadline = self._evaluator.deadline if start is not starts[0] else NEVER
                found = start if isinstance(start, Evaluation) else self._evaluated(start, deadline)
                yield from self._offered(found)
            x, stalls = starts[0].x if isinstance(starts[0], Evaluation) else starts[0], 0
            while not stalls or patient or (self.best is None and stalls < _RESTARTS):
                self._evaluator.deadline.check()
                before, x = self.best, self.best.x if self.best else x
                if spread is None:
                    spread = self._project.spread_at(x) * _WIDER ** (stalls % _RESTARTS)
                yield from self._descended(x, spread)
                stalls, spread = 0 if self._gained(before) else stalls + 1, None
                if stalls >= _RESTARTS and (
                    self._evaluator.problem.recourse.has_duals or self._evaluator.deadline == NEVER
                ):
                    return

    def _surveyed(self) -> tuple[list[Array], Array]:
        count = 2 * Evolution.size_for(self._project.first)
        points, spreads = self._project.survey(count, self._rng)
        best = int(self._sampled(points, _FIRST_DRAW).argmin())
        return [points[best]], spreads[best]

    def _descended(self, x: Array, spread: Array) -> Iterator[Evaluation]:
        before, first = self.best, self._project.first
        if before and before.outcomes.decision_slopes is None and not first.integer.all():
            before = self.best = self._evaluated(x) or before  # It may well have subgradients.
        slopes = before.outcomes.decision_slopes if before else None
        if before and slopes is not None and np.isfinite(slopes).all():
            yield from self._cutting_planes(before, spread)
            if self._gained(before) or self._evaluator.problem.recourse.has_duals:
                return
        if self.best and first.integer.any():
            yield from self._integer_moves(self.best)
        yield from self._evolved(self.best.x if self.best else x, spread)

    def _cutting_planes(self, best: Evaluation, radius: Array) -> Iterator[Evaluation]:
        """The box-step method, with a cut for each group of scenarios. A CVaR has one group."""
        evaluator, first, count = self._evaluator, self._project.first, len(self._scenarios)
        problem, groups = evaluator.problem, min(count, _GROUPS) if evaluator.risk.neutral else 1
        members = np.arange(count) % groups == np.arange(groups)[:, None]
        model = LinearModel.of_stage(first, problem.first_cost, first.convex_hessian)
        session, seen = Session(SolverOptions(evaluator.options.solver, 1e-5, _MASTER_WORK)), [best]

        def cut(at: Evaluation) -> tuple[Array, Array]:
            """Each group's slope, and its value at the best decision."""
            mix = members * at.risk.weights(at.outcomes.values, at.probabilities)
            slopes = mix @ np.nan_to_num(at.outcomes.decision_slopes)  # type: ignore[arg-type]
            return slopes, mix @ at.outcomes.values + slopes @ (best.x - at.x)

        while True:
            slopes, levels = map(np.concatenate, zip(*map(cut, [best, *seen]), strict=True))
            # Where the cost is not convex, a cut may pass above the best decision's own.
            levels = np.minimum(levels, np.tile(levels[:groups], len(seen) + 1))
            reach = np.where(first.own, np.maximum(radius, first.integer), np.inf)
            box = np.maximum(first.lower, best.x - reach), np.minimum(first.upper, best.x + reach)
            rows = np.hstack([-slopes, np.tile(np.eye(groups), (len(seen) + 1, 1))])
            master = replace(model, lower=box[0], upper=box[1]).with_columns(
                np.ones(groups), -np.inf
            )
            result = session.solve(
                master.with_rows(rows, levels - slopes @ best.x), deadline=evaluator.deadline
            )
            if result.x is None or (hope := best.cost - result.objective) < PROOF_GAP * best.scale:
                return
            x = first.attained(first.snapped(result.x[: first.size]))
            if any(np.array_equal(x, one.x) for one in seen) or not first.feasible(x[None])[0]:
                return
            trial = self._evaluated(x)
            if trial is None and (reach == first.integer)[first.own & (x != best.x)].all():
                return
            ratio = (best.cost - trial.cost) / hope if trial else -np.inf
            radius = radius * (1.5 if ratio > 0.5 else 1.0 if ratio > -0.5 else 0.7)
            seen = [*seen, trial][-_KEPT_POINTS:] if trial else seen
            for best in self._offered(trial):
                yield best

    def _integer_moves(self, best: Evaluation) -> Iterator[Evaluation]:
        """Take the first unit move that pays, or else a pair of them, until none does."""
        first, origin = self._project.first, None
        while origin is not best:
            origin, finder = best, Moves(first, (first.lower, first.upper), best.x)
            moves = finder.basic()
            if moves.shape[0] > 1:
                one, other = np.array(list(itertools.combinations(range(moves.shape[0])[:60], 2))).T
                pairs = self._rng.permutation(len(one))[:_PAIRS]
                moves = moves[self._rng.permutation(moves.shape[0])]
                moves = sp.vstack([moves, finder.paired(moves[one[pairs]], moves[other[pairs]])])
            points = first.attained(best.x + moves.toarray())
            points = points[first.feasible(points)]
            for start in range(0, len(points), _RIVALS):
                for best in self._challenged(points[start : start + _RIVALS]):
                    yield best
                if best is not origin:
                    break

    def _evolved(self, x: Array, spread: Array) -> Iterator[Evaluation]:
        evolution, count = (
            Evolution(self._project, x, np.diag(spread), self._rng),
            1.0 * _FIRST_DRAW,
        )
        idle, mark = 0, self.best
        while idle < _IDLE_GENERATIONS:
            points, full = evolution.ask(), count >= len(self._scenarios)
            costs = self._sampled(points, int(count))
            evolution.tell(costs)
            if not full:  # On a sample, the new centre is often better than the luckiest member.
                yield from self._challenged(np.array([evolution.nearest(), points[costs.argmin()]]))
            elif costs.min() < (self.best.cost if self.best else _WORST):
                yield from self._offered(self._evaluated(points[costs.argmin()]))
            count *= 1.0 if full else _DRAW_GROWTH
            idle, mark = (0, self.best) if self._gained(mark) else (idle + full, mark)

    def _sampled(self, points: Array, count: int) -> Array:
        """Each decision's cost on `count` draws, which weigh as the best decision's risk does."""
        evaluator, scenarios = self._evaluator, self._scenarios
        if count < len(scenarios):
            best, weights = self.best, scenarios.probabilities
            weights = best.risk.weights(best.outcomes.values, weights) if best else weights
            drawn = self._rng.choice(scenarios.values, count, p=weights / weights.sum())
            evaluator, scenarios = replace(evaluator, risk=NEUTRAL), ScenarioSet(drawn)
        return compared(evaluator, points, scenarios)

    def _challenged(self, points: Array) -> Iterator[Evaluation]:
        if self.best is None:
            yield from self._offered(self._evaluated(points[0]))
        elif len(points := points[(points != self.best.x).any(axis=1)]):
            winners = challenge(self._evaluator, self.best, points, self._scenarios, self._rng)[0]
            yield from self._offered(winners[0] if winners else None)

    def _evaluated(self, x: Array, deadline: Deadline | None = None) -> Evaluation | None:
        evaluator = replace(self._evaluator, deadline=deadline or self._evaluator.deadline)
        outcomes = _outcomes(evaluator, x[None], self._scenarios)
        return None if outcomes.failed.any() else evaluator.evaluation(x, self._scenarios, outcomes)

    def _offered(self, found: Evaluation | None) -> Iterator[Evaluation]:
        if found and (self.best is None or found.cost < self.best.cost):
            self.best = found
            yield found

    def _gained(self, before: Evaluation | None) -> bool:
        return self.best is not None and (before is None or before.gap(self.best.cost) > _STALLED)


class _Metered(Workers):
    """Other workers, which ask for subgradients and make at most so many calls."""

    def __init__(self, workers: Workers, calls: float) -> None:
        super().__init__()
        self._workers, self._left = workers, calls

    def solve(self, batch: Batch) -> Outcomes:
        self._left -= len(batch)
        if self._left < 0:
            raise OutOfTime
        return self._workers.solve(replace(batch, subgradients=True))


def compared(evaluator: Evaluator, points: Array, scenarios: ScenarioSet) -> Array:
    """Each decision's total cost. Those that lack a recourse come last, by how often they do."""
    values = _outcomes(evaluator, points, scenarios).values.reshape(len(points), -1)
    later = evaluator.risk.value(np.nan_to_num(values), scenarios.probabilities)
    lacking = np.isnan(values).sum(axis=1)
    return np.where(lacking, _WORST * lacking, evaluator.problem.first_stage_cost(points) + later)


def _outcomes(evaluator: Evaluator, points: Array, scenarios: ScenarioSet) -> Outcomes:
    batch = replace(evaluator.batch(points, scenarios.values), subgradients=True)
    outcomes = evaluator.attempt(batch)
    require_labels(evaluator.problem, batch, outcomes, evaluator.folder, evaluator.failures)
    return outcomes


def mean_value_by_calls(
    problem: TwoStageProblem, scenarios: ScenarioSet, options: SolverOptions, deadline: Deadline
) -> Array | None:
    """A short search's decision for the average scenario, in which counts and seeds are rounded."""
    values, mean = scenarios.values, scenarios.probabilities @ scenarios.values
    average = ScenarioSet([np.where((values % 1 == 0).all(axis=0), mean.round(), mean)])
    evaluator = Evaluator(problem, options, deadline=deadline)
    search = DirectSearch(evaluator, average, 0, _PLAN_CALLS * (problem.first.own.sum() + 2))
    found = list(search.run([], patient=False))
    return found[-1].x if found else None
