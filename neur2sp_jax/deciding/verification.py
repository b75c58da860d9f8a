"""Chooses among the surrogate's best decisions by their true cost."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.clock import OutOfTime, Stopwatch
from neur2sp_jax.deciding.candidates import find_candidates, suspect_scenarios
from neur2sp_jax.deciding.choice import Choice
from neur2sp_jax.deciding.race import Race, race
from neur2sp_jax.exact.polish import polish_by_cuts as polish
from neur2sp_jax.exact.polish import polish_by_fixing
from neur2sp_jax.problem import ScenarioSet
from neur2sp_jax.recourse.evaluation import Evaluation, Evaluator

_POLISHED_SOLVES = 20_000  # Polish finishers until their evaluations have cost about this many.
_CANDIDATE_SHARE = 0.25  # Of the time left may go to finding candidates. The race needs the rest.


@dataclass(frozen=True, eq=False)
class Verdict:
    """The outcome of checking a choice on the true recourse.

    Attributes:
        best: The best decision with a recourse in every scenario. `None` if time ran out first.
        found_by: `surrogate` or `pool`, or `search` if a repair or polish changed the decision.
        candidates: A record of each decision that was raced, the first choice first.
        decisions: `best` and the candidates, `(K, n)`, from the best to the least promising.
    """

    best: Evaluation | None
    found_by: str
    candidates: tuple[dict[str, Any], ...]
    decisions: Array
    notes: tuple[str, ...]


def verify_choice(
    evaluator: Evaluator,
    choice: Choice,
    scenarios: ScenarioSet,
    count: int,
    rng: np.random.Generator,
    watch: Stopwatch,
) -> Verdict:
    """Race `count` candidates, then repair and polish. Never worse than a feasible `choice.x`."""
    deadline = evaluator.deadline.within(_CANDIDATE_SHARE * evaluator.deadline.left)
    decisions = find_candidates(choice, count, rng, deadline)
    with watch("race"):
        suspects = suspect_scenarios(choice.search.model.question, decisions)
        result = race(evaluator, decisions, scenarios, suspects, rng)
    starts = sorted(result.finishers.values(), key=lambda evaluation: evaluation.cost)
    with contextlib.suppress(OutOfTime):
        if 0 in result.infeasible:
            with watch("repair"):
                repaired = evaluator.evaluate(decisions[0], scenarios) if not starts else None
            starts += [repaired] if repaired else []
            starts.sort(key=lambda evaluation: evaluation.cost)
        if starts and (choice.search.dived or not evaluator.problem.first.binary.all()):
            with watch("polish"):
                starts.insert(0, _polished(evaluator, scenarios, starts))
    best, ranked = starts[0] if starts else None, decisions[_ranking(result)]
    if best is not None:
        ranked = np.vstack([best.x, ranked[(ranked != best.x).any(axis=1)]])
    return Verdict(
        best,
        _origin(choice, decisions, ranked[0]),
        tuple(_record(evaluator, choice, result, *pair) for pair in enumerate(decisions)),
        ranked,
        _notes(result, len(decisions)),
    )


def _polished(evaluator: Evaluator, scenarios: ScenarioSet, starts: list[Evaluation]) -> Evaluation:
    if evaluator.problem.recourse.continuous:
        return polish(evaluator, scenarios, starts[0])
    chosen = starts[: max(2, _POLISHED_SOLVES // (2 * len(scenarios)))]
    polished = (polish_by_fixing(evaluator, scenarios, start) for start in chosen)
    return min(polished, key=lambda evaluation: evaluation.cost)


def _ranking(result: Race) -> list[int]:
    """Finishers by cost, then the others by how long they lasted, then those without recourse."""

    def standing(index: int) -> tuple[bool, float, int]:
        cost = result.finishers[index].cost if index in result.finishers else np.inf
        return index in result.infeasible, cost, -int(result.seen[index])

    return sorted(range(len(result.seen)), key=standing)


def _origin(choice: Choice, decisions: Array, x: Array) -> str:
    if np.array_equal(x, choice.x):
        return choice.found_by
    if not (decisions == x).all(axis=1).any():
        return "search"
    enumerated = not choice.search.dived and choice.search.model.first.binary.all()
    return "pool" if not enumerated and (choice.members == x).all(axis=1).any() else "surrogate"


def _record(
    evaluator: Evaluator, choice: Choice, result: Race, index: int, x: Array
) -> dict[str, Any]:
    objective, finisher = evaluator.problem.objective, result.finishers.get(index)
    lacking = result.infeasible.get(index)
    return {
        "x": x,
        "predicted_objective": objective(float(choice.predicted(x))),
        "objective": None if finisher is None else objective(finisher.cost),
        "scenarios_solved": int(result.seen[index]),
        "infeasible_scenario": None if lacking is None else lacking + 1,
    }


def _notes(result: Race, count: int) -> tuple[str, ...]:
    notes = []
    if result.infeasible:
        first = ", the surrogate's first choice among them" if 0 in result.infeasible else ""
        notes.append(
            f"{len(result.infeasible)} of {count} candidates had no recourse in some scenario"
            f"{first}."
        )
    if result.stopped:
        notes.append(f"The time limit ended the race when {len(result.finishers)} had a true cost.")
    return tuple(notes)
