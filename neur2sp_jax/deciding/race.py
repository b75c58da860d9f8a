"""Races decisions on common scenarios, dropping clear losers early."""

from dataclasses import dataclass, replace

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.problem import ScenarioSet
from neur2sp_jax.recourse.evaluation import Evaluation, Evaluator
from neur2sp_jax.recourse.outcomes import Outcomes, join

RACE_WORK = 0.15
"""The work limit on a recourse MIP during the race. The leader and the first choice get more."""

_FIRST_DRAW = 16
_STANDARD_ERRORS = 3.0
_COSTLY_STANDARD_ERRORS, _COSTLY_SHARE = 1.5, 0.01  # Once this share of solves hits the limit.
_FULL_RETRIES = 4  # Per 100 scenarios. More stopped solves share the work of this many.


@dataclass(frozen=True, eq=False)
class Race:
    """The finishers' evaluations by position, and how many scenarios each decision saw."""

    finishers: dict[int, Evaluation]
    seen: Array


def race(
    evaluator: Evaluator,
    decisions: Array,
    scenarios: ScenarioSet,
    suspects: Array,
    rng: np.random.Generator,
) -> Race:
    """Evaluate `decisions` on ever more scenarios. The first one always finishes.

    The scenarios in `suspects` are solved first and counted exactly. They should be those in which
    the decisions may differ most, such as rare shortages, which a random sample would miss.
    """
    work = min(evaluator.options.work_limit or np.inf, RACE_WORK)
    quick = replace(evaluator, options=replace(evaluator.options, work_limit=work))
    weights, count = scenarios.probabilities, len(scenarios)
    priority = np.log(np.maximum(weights, 1e-300)) + rng.gumbel(size=count)
    priority[suspects] = np.inf
    order = np.argsort(-priority, kind="stable")
    first_costs = decisions @ evaluator.problem.first_cost
    totals = np.full((len(decisions), count), np.nan)
    parts: list[list[Outcomes]] = [[] for _ in decisions]
    alive, done, costly = np.arange(len(decisions)), 0, False
    while done < count:
        drawn = max(_FIRST_DRAW, int(1.5 * (done - len(suspects))))
        end = count if len(alive) == 1 else min(count, len(suspects) + drawn)
        chosen = order[done:end]
        batch = quick.batch(decisions[alive], scenarios.values[chosen])
        outcomes = quick.solve(batch, np.tile(chosen, len(alive)))
        for place, index in enumerate(alive):
            parts[index].append(
                outcomes.take(slice(place * len(chosen), (place + 1) * len(chosen)))
            )
            totals[index, done:end] = first_costs[index] + parts[index][-1].values
        done = end
        if done < count:
            costly = costly or bool(outcomes.limited.mean() > _COSTLY_SHARE)
            margin = _COSTLY_STANDARD_ERRORS if costly else _STANDARD_ERRORS
            losing = _clear_losers(totals[alive, :done], weights[order], len(suspects), margin)
            alive = alive[~losing | (alive == 0)]
    finishers = {
        index: evaluator.evaluation(
            decisions[index], scenarios, join(parts[index]).take(np.argsort(order))
        )
        for index in alive.tolist()
    }
    seen = (~np.isnan(totals)).sum(axis=1)
    return Race(_sharpened(evaluator, scenarios, finishers), seen)


def _clear_losers(totals: Array, weights: Array, exact: int, margin: float) -> Array:
    """Rows whose paired difference from the leader exceeds `margin` standard errors."""
    done = totals.shape[1]
    rest = weights[done:]
    estimates = totals @ weights[:done] + rest.sum() * totals[:, exact:].mean(axis=1)
    leader = estimates.argmin()
    spread = (totals - totals[leader])[:, exact:].std(axis=1, ddof=1)
    error = spread * np.sqrt(rest.sum() ** 2 / (done - exact) + rest @ rest)
    return estimates - estimates[leader] > margin * error + 1e-9


def _sharpened(
    evaluator: Evaluator, scenarios: ScenarioSet, finishers: dict[int, Evaluation]
) -> dict[int, Evaluation]:
    """Give the stopped solves more work: the leader's, and the first choice's if it could win."""
    result, limit = dict(finishers), evaluator.options.work_limit
    leader = min(finishers, key=lambda index: finishers[index].cost)
    for index in dict.fromkeys((leader, 0)):
        x, old = finishers[index].x, finishers[index].outcomes
        stopped = np.flatnonzero(old.limited)
        if not len(stopped) or finishers[index].bound > result[leader].cost:
            continue
        share = float(np.clip(_FULL_RETRIES * max(1, len(old) / 100) / len(stopped), 0.1, 1))
        patient = replace(
            evaluator, options=replace(evaluator.options, work_limit=limit and share * limit)
        )
        new = patient.solve(patient.batch(x[None], scenarios.values[stopped]), stopped)
        rows = np.arange(len(old))
        better = new.values <= old.values[stopped] + 1e-9 * abs(new.values)
        rows[stopped[better]] = len(old) + np.flatnonzero(better)
        result[index] = evaluator.evaluation(x, scenarios, join([old, new]).take(rows))
    return result
