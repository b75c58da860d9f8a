"""Races decisions on common scenarios, dropping clear losers and those without a recourse."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline, OutOfTime
from neur2sp_jax._base.tolerances import PROOF_GAP, ROUNDING
from neur2sp_jax.problem import ScenarioSet
from neur2sp_jax.recourse.evaluation import Evaluation, Evaluator
from neur2sp_jax.recourse.failures import require_values
from neur2sp_jax.recourse.outcomes import Outcomes, join
from neur2sp_jax.solvers import Status

RACE_WORK = 0.15
"""The work limit on a recourse MIP during the race. The leader and the first choice get more."""

_FIRST_DRAW, _FIRST_GUIDED_DRAW, _FIRST_CHALLENGE_DRAW = 16, 6, 3
_CHALLENGE_STANDARD_ERRORS = 0.5  # Most neighbours lose, and there are many more to try.
_STANDARD_ERRORS = 3.0
_COSTLY_STANDARD_ERRORS, _COSTLY_SHARE = 1.5, 0.01  # Once this share of solves hits the limit.
_FULL_RETRIES = 4  # Per 100 scenarios. More stopped solves share the work of this many,
_LEAST_SHARE = 0.03  # down to this share of the limit each.
_LAST_RETRIES, _LAST_SHARE = 2, 0.4  # Then so many per 100 scenarios get this share.
_MOST_GAIN = 1.25  # What a rival may gain from more work, relative to the leader.


@dataclass(frozen=True, eq=False)
class Race:
    """By position: the finishers' evaluations, how many scenarios each decision saw, and for
    those without a recourse a scenario that shows it. `stopped` if the deadline ended the race."""

    finishers: dict[int, Evaluation]
    seen: Array
    infeasible: dict[int, int]
    stopped: bool


class _Table:
    """What is known so far of each decision in each scenario. No pair is solved twice.

    If the first decision is a `holder`, already evaluated, the others race against it alone.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        decisions: Array,
        scenarios: ScenarioSet,
        guesses: Array | None = None,
        holder: Evaluation | None = None,
    ) -> None:
        self.evaluator, self.guesses, self.holder = evaluator, guesses, holder
        self.decisions, self.scenarios = decisions, scenarios
        self.unsolved: set[int] = set()
        self.totals = np.full((len(decisions), len(scenarios)), np.nan)
        self.seen = np.zeros(self.totals.shape, bool)
        self.infeasible: dict[int, int] = {}
        self.costly = False
        self._parts: list[list[tuple[Array, Outcomes]]] = [[] for _ in decisions]
        if holder is not None:
            self.totals[0], self.seen[0] = holder.first_cost + holder.outcomes.values, True
            self._parts[0].append((np.arange(len(scenarios)), holder.outcomes))

    def fill(self, alive: Array, chosen: Array) -> Array:
        """Solve the `alive` decisions in the `chosen` scenarios. Returns those with a recourse."""
        rows, columns = np.nonzero(~self.seen[np.ix_(alive, chosen)])
        if self.holder is not None:  # Neighbours in one scenario start warm from each other.
            rows, columns = (part[np.argsort(columns, kind="stable")] for part in (rows, columns))
        if len(rows):
            self._solve(alive[rows], chosen[columns])
        return self.feasible(alive)

    def feasible(self, among: Array) -> Array:
        """Those decisions that are not known to lack a recourse, and that no solver failed on."""
        return among[~np.isin(among, [*self.infeasible, *self.unsolved])]

    def finishers(self) -> dict[int, Evaluation]:
        """The decisions that have a cost in every scenario."""
        found, evaluation = {}, self.evaluator.evaluation
        for index in np.flatnonzero(~np.isnan(self.totals).any(axis=1)).tolist():
            numbers, parts = zip(*self._parts[index], strict=True)
            outcomes = join(parts).take(np.argsort(np.concatenate(numbers)))
            found[index] = evaluation(self.decisions[index], self.scenarios, outcomes)
        return found

    def _solve(self, rows: Array, numbers: Array) -> None:
        evaluator, x = self.evaluator, self.decisions[rows]
        values = self.scenarios.values[numbers]
        batch = replace(evaluator.batch(x[:1], values), decisions=x)
        outcomes = evaluator.attempt(batch)
        lacking = outcomes.status == Status.INFEASIBLE
        unbounded = outcomes.status == Status.UNBOUNDED
        parts = batch.part(unbounded), outcomes.take(unbounded)
        require_values(evaluator.problem, *parts, evaluator.folder, numbers[unbounded])
        if lost := set(rows[outcomes.failed & ~lacking].tolist()):
            evaluator.failures.add("candidate", count=len(lost))
            self.unsolved |= lost
        self.infeasible |= dict(zip(rows[lacking].tolist(), numbers[lacking].tolist(), strict=True))
        self.totals[rows, numbers] = evaluator.problem.first_stage_cost(x) + outcomes.values
        self.seen[rows, numbers] = True
        self.costly = self.costly or bool(outcomes.limited.mean() > _COSTLY_SHARE)
        for index in np.unique(rows):
            own = np.flatnonzero(rows == index)
            self._parts[index].append((numbers[own], outcomes.take(own)))


def hurried(evaluator: Evaluator) -> Evaluator:
    """The evaluator with the race's work limit."""
    return evaluator.limited(min(evaluator.options.work_limit or np.inf, RACE_WORK))


def race(
    evaluator: Evaluator,
    decisions: Array,
    scenarios: ScenarioSet,
    suspects: Array,
    rng: np.random.Generator,
    guesses: Array | None = None,
    first_deadline: Deadline | None = None,
) -> Race:
    """Evaluate `decisions` on ever more scenarios. The first one finishes if it has a recourse.

    The scenarios in `suspects` are solved first and counted exactly. They should be those in which
    the decisions may differ most, such as rare shortages, which a random sample would miss.
    `guesses` of each total in each scenario act as control variates: where they follow the truth,
    a few solves settle a comparison, and the time goes to those that stay in doubt. The first
    decision may have a later deadline than the rest.
    """
    table, stopped = _Table(hurried(evaluator), decisions, scenarios, guesses), False
    noise = rng.gumbel(size=len(scenarios))
    noise[suspects] = np.inf
    try:
        table.evaluator = replace(table.evaluator, deadline=first_deadline or evaluator.deadline)
        table.fill(np.zeros(1, int), np.arange(len(scenarios)))  # In hand, if time runs out.
        table.evaluator = replace(table.evaluator, deadline=evaluator.deadline)
        (_race_means if evaluator.risk.neutral else _race_tails)(table, noise)
    except OutOfTime:
        stopped = True
    finishers = _sharpened(evaluator, scenarios, table.finishers())
    return Race(finishers, table.seen.sum(axis=1), table.infeasible, stopped)


def challenge(
    evaluator: Evaluator,
    best: Evaluation,
    points: Array,
    scenarios: ScenarioSet,
    rng: np.random.Generator,
) -> tuple[list[Evaluation], int]:
    """Those of `points` that beat `best`, the best first, and the solves that this took.

    Each meets ever more scenarios until it looks worse.
    """
    table = _Table(evaluator, np.vstack([best.x, points]), scenarios, holder=best)
    weights = evaluator.risk.weights(best.outcomes.values, scenarios.probabilities)
    _heat(table, np.arange(len(points) + 1), weights, rng.gumbel(size=len(weights)))
    evaluator.deadline.check()
    enough = best.cost - PROOF_GAP * best.scale
    winners = (one for one in table.finishers().values() if one.cost < enough)
    return sorted(winners, key=lambda one: one.cost), int(table.seen[1:].sum())


def _race_means(table: _Table, noise: Array) -> None:
    """All against all. Whoever lost to a decision that then lacks a recourse runs again."""
    everyone, lacking = np.arange(len(table.decisions)), -1
    while lacking < len(table.infeasible) + len(table.unsolved):
        lacking = len(table.infeasible) + len(table.unsolved)
        _heat(table, table.feasible(everyone), table.scenarios.probabilities, noise)


def _race_tails(table: _Table, noise: Array) -> None:
    """Each in turn against the best so far, whose cost is known in every scenario.

    The leader's measure is its mean under its own tail weights, and any rival's measure is at least
    its mean under those weights. So a rival that loses on that mean loses on the measure. The
    leader's tail is counted exactly, and only the rest is sampled.
    """
    risk, probabilities = table.evaluator.risk, table.scenarios.probabilities
    for rival in range(1, len(table.decisions)):
        complete = np.flatnonzero(~np.isnan(table.totals).any(axis=1))
        if not len(complete):
            _heat(table, np.array([rival]), probabilities, noise)
            continue
        leader = complete[risk.value(table.totals[complete], probabilities).argmin()]
        costs, certain = table.totals[leader], noise.copy()
        certain[risk.tail_weights(costs, probabilities) > 0] = np.inf
        _heat(table, np.array([leader, rival]), risk.weights(costs, probabilities), certain)


def _heat(table: _Table, alive: Array, weights: Array, noise: Array) -> None:
    """Race on the mean under `weights`. Scenarios whose `noise` is infinite are counted exactly."""
    order = np.argsort(-(np.log(np.maximum(weights, np.finfo(float).tiny)) + noise), kind="stable")
    exact, done, count = int(np.isinf(noise).sum()), 0, len(order)
    first, growth = _FIRST_DRAW if table.guesses is None else _FIRST_GUIDED_DRAW, 1.5
    guesses = np.zeros(table.totals.shape) if table.guesses is None else table.guesses[:, order]
    if held := table.holder is not None:
        first, growth = _FIRST_CHALLENGE_DRAW, 2
    while done < count and len(alive):
        drawn = max(first, int(growth * (done - exact)))
        end = count if len(alive) == 1 else min(count, exact + drawn)
        alive, done = table.fill(alive, order[done:end]), end
        if done < count and len(alive):
            margin = _COSTLY_STANDARD_ERRORS if table.costly else _STANDARD_ERRORS
            totals = table.totals[np.ix_(alive, order[:done])]
            excess, error = _excesses(totals, guesses[alive], weights[order], exact, held)
            tie = ROUNDING * abs(totals).mean()  # It is no gain over a holder, and no clear loss.
            limit = _CHALLENGE_STANDARD_ERRORS * error - tie if held else margin * error + tie
            alive = alive[(excess <= limit) | table.seen[alive].all(axis=1)]


def _excesses(
    totals: Array, guesses: Array, weights: Array, exact: int, over_first: bool
) -> tuple[Array, Array]:
    """Each row's paired difference from the leader, or from the first, and its standard error."""
    done = totals.shape[1]
    rest, misses = weights[done:], (totals - guesses[:, :done])[:, exact:]
    estimates = (
        totals @ weights[:done] + guesses[:, done:] @ rest + rest.sum() * misses.mean(axis=1)
    )
    leader = 0 if over_first else estimates.argmin()
    spread = (misses - misses[leader]).std(axis=1, ddof=1)
    error = spread * np.sqrt(rest.sum() ** 2 / (done - exact) + rest @ rest)
    return estimates - estimates[leader], error


def _sharpened(
    evaluator: Evaluator, scenarios: ScenarioSet, finishers: dict[int, Evaluation]
) -> dict[int, Evaluation]:
    """Give the stopped solves more work: the leader's, and the first choice's if it could win.

    Work removes much the same share of each decision's doubt, so the leader's gain foretells it.
    """
    result = dict(finishers)
    if not finishers:
        return result
    leader = min(finishers, key=lambda index: finishers[index].cost)
    before, first = finishers[leader], finishers.get(0)
    with evaluator.failures.tolerated("retry of stopped solves"), contextlib.suppress(OutOfTime):
        result[leader] = after = _retried(evaluator, scenarios, before)
        doubt = before.cost - before.bound
        share = min(1.0, _MOST_GAIN * (before.cost - after.cost) / doubt) if doubt > 0 else 1.0
        if first and leader and first.cost - share * (first.cost - first.bound) <= after.cost:
            result[0] = _retried(evaluator, scenarios, first)
    return result


def _retried(evaluator: Evaluator, scenarios: ScenarioSet, start: Evaluation) -> Evaluation:
    """Share a budget among the stopped solves. If it was thin, the most doubtful then get more."""
    hundreds, stopped = max(1, len(scenarios) / 100), np.flatnonzero(start.outcomes.limited)
    share = float(np.clip(_FULL_RETRIES * hundreds / max(1, len(stopped)), _LEAST_SHARE, 1))
    found = _solved_again(evaluator, scenarios, start, stopped, share)
    outcomes = found.outcomes
    doubt = (outcomes.values - outcomes.bounds) * outcomes.limited * scenarios.probabilities
    worst = np.argsort(-doubt, kind="stable")[: int(_LAST_RETRIES * hundreds)]
    worst = worst[(doubt[worst] > PROOF_GAP * found.scale) & (2 * share < _LAST_SHARE)]
    return _solved_again(evaluator, scenarios, found, worst, _LAST_SHARE)


def _solved_again(
    evaluator: Evaluator, scenarios: ScenarioSet, start: Evaluation, chosen: Array, share: float
) -> Evaluation:
    if not len(chosen):
        return start
    limit = evaluator.options.work_limit
    patient = evaluator.limited(limit and share * limit)
    again = patient.solve(patient.batch(start.x[None], scenarios.values[chosen]), chosen)
    return replace(start, outcomes=start.outcomes.bettered(chosen, again))
