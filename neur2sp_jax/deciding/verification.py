"""Chooses among the surrogate's best decisions by their true cost."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.clock import Stopwatch
from neur2sp_jax.deciding.candidates import find_candidates, suspect_scenarios
from neur2sp_jax.deciding.choice import Choice
from neur2sp_jax.deciding.race import race
from neur2sp_jax.exact.polish import polish_by_cuts, polish_by_fixing
from neur2sp_jax.problem import ScenarioSet
from neur2sp_jax.recourse.evaluation import Evaluation, Evaluator

_POLISHED_SOLVES = 20_000  # Polish finishers until their evaluations have cost about this many.


@dataclass(frozen=True, eq=False)
class Verdict:
    """The best decision, and a record of each candidate."""

    best: Evaluation | None
    found_by: str
    candidates: tuple[dict[str, Any], ...]
    decisions: Array
    notes: tuple[str, ...] = ()


def verify_choice(
    evaluator: Evaluator,
    choice: Choice,
    scenarios: ScenarioSet,
    count: int,
    rng: np.random.Generator,
    watch: Stopwatch,
) -> Verdict:
    """Race, then polish. The result is never worse than `choice.x` on the whole set."""
    problem, model = evaluator.problem, choice.model
    decisions = find_candidates(
        model, scenarios, choice.domain, choice.x, count, choice.options, rng
    )
    with watch("race"):
        suspects = suspect_scenarios(model, scenarios, decisions)
        result = race(evaluator, decisions, scenarios, suspects, rng)
    finishers = sorted(result.finishers.values(), key=lambda evaluation: evaluation.cost)
    best = finishers[0]
    if problem.recourse.continuous and not problem.first.binary.all():
        with watch("polish"):
            best = polish_by_cuts(evaluator, scenarios, best)
    elif not problem.first.binary.all():
        with watch("polish"):
            starts = finishers[: max(2, _POLISHED_SOLVES // (2 * len(scenarios)))]
            polished = (polish_by_fixing(evaluator, scenarios, start) for start in starts)
            best = min(polished, key=lambda evaluation: evaluation.cost)
    records = tuple(
        {
            "x": x,
            "predicted_objective": problem.objective(float(model.predicted(x))),
            "objective": problem.objective(result.finishers[i].cost)
            if i in result.finishers
            else None,
            "scenarios_solved": int(result.seen[i]),
        }
        for i, x in enumerate(decisions)
    )
    return Verdict(best, choice.found_by, records, decisions)
