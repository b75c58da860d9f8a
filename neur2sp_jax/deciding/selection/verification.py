"""Chooses among the surrogate's best decisions by their true cost."""

import contextlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline, OutOfTime, Stopwatch
from neur2sp_jax._base.tolerances import PROOF_GAP
from neur2sp_jax.deciding.selection.candidates import (
    find_candidates,
    predicted_totals,
    suspect_scenarios,
)
from neur2sp_jax.deciding.selection.choice import Choice
from neur2sp_jax.exact.extensive.vss_evpi import mean_value_decision
from neur2sp_jax.exact.search import polish, polish_by_fixing, repair
from neur2sp_jax.fitting.sampling.descent import descend
from neur2sp_jax.fitting.schedule import solve_cost
from neur2sp_jax.problem import ScenarioSet, TwoStageProblem
from neur2sp_jax.recourse.evaluation import Evaluation, Evaluator
from neur2sp_jax.recourse.race import RACE_WORK, Race, hurried, race

_POLISHED_SOLVES = 20_000  # Polish finishers until their evaluations have cost about this many.
_CANDIDATE_SHARE = 0.25  # Of the time left may go to finding candidates. The race needs the rest.
_MEAN_VALUE_WORK, _MEAN_VALUE_GAP, _GRACE_SECONDS = 1.0, 1e-4, 0.5
_SHARED_LIMITS = 2  # A holder's stopped solves share the work of so many, when it is challenged.
_STRIDES = (0.03, 0.07, 0.12, 0.2, 0.3, 0.45)  # Shares of a variable's range,
_FAR = 2.0  # or of so many times the decision's size, if that is less.
_COMPASS_WORK, _FINISHED = 20_000, 6
_DESCENT_WORK = {True: 5000, False: 10_000}  # With and without duals.
_AFTER_DIVE, _AFTER_DESCENT = 0.35, 0.6  # Of the polish's effort, as part of its work is done.


@dataclass(frozen=True, eq=False)
class Verdict:
    """The outcome of checking a choice on the true recourse.

    Attributes:
        best: The best decision with a recourse in every scenario. `None` if none was found.
        found_by: `surrogate`, `pool` or `mean_value`, or `search` after a repair or polish.
        candidates: A record of each decision that was raced, the first choice first.
    """

    best: Evaluation | None
    found_by: str
    candidates: tuple[dict[str, Any], ...]
    notes: tuple[str, ...]


def verify_choice(
    evaluator: Evaluator,
    choice: Choice,
    scenarios: ScenarioSet,
    count: int,
    rng: np.random.Generator,
    watch: Stopwatch,
    soon: Deadline | None = None,
) -> Verdict:
    """Race `count` candidates, then repair, descend and polish. The result is never worse than
    `choice.x` or the mean-value plan. If a search follows `soon`, only the first choice may take
    longer, and nothing is polished."""
    problem, last = evaluator.problem, evaluator.deadline
    evaluator, decisions = replace(evaluator, deadline=soon or last), choice.x[None]
    with evaluator.failures.tolerated("search for candidates"):
        deadline = evaluator.deadline.within(_CANDIDATE_SHARE * evaluator.deadline.left)
        decisions = find_candidates(choice, count, rng, deadline)
    with watch("race"):
        asked = choice.search.problem
        totals = predicted_totals(asked, decisions)
        guesses = totals if asked.predictor.network.maxout else None  # Others only add noise.
        suspects = suspect_scenarios(totals, scenarios)
        result = race(evaluator, decisions, scenarios, suspects, rng, guesses, last)
    matrices = problem.recourse.has_matrices  # Without them, `verified` has its own polish.
    average = _mean_value(evaluator, scenarios, _GRACE_SECONDS if soon else 0) if matrices else None
    holders = list(filter(None, [result.finishers.get(0), average]))
    starts = sorted(filter(None, [*result.finishers.values(), average]), key=_cost)
    polishes = matrices and soon is None and _polishes(problem, choice)
    with contextlib.suppress(OutOfTime):
        if matrices and 0 in result.infeasible and not (starts and polishes):
            with watch("repair"):
                repaired = repair(evaluator, scenarios, choice.x)
            starts = sorted(filter(None, [*starts, repaired]), key=_cost)
        effort = _AFTER_DIVE if choice.search.dived else 1.0
        if matrices and starts and choice.search.searchable:
            with watch("polish"):
                work = _DESCENT_WORK[problem.recourse.has_duals]
                descent = descend(hurried(evaluator), choice.search.reduced, starts[0], work)
            starts[0], effort = descent.path[-1], _AFTER_DESCENT * descent.unspent
        if starts and polishes and effort:
            with watch("polish"):
                starts.insert(0, _polished(evaluator, scenarios, starts, effort))
    best, doubts = starts[0] if starts else None, tuple[str, ...]()
    if best and holders:
        best, doubts = surer(evaluator, scenarios, min(holders, key=_cost), best)
    records = tuple(_record(evaluator, choice, result, *pair) for pair in enumerate(decisions))
    origin = _origin(choice, decisions, best.x if best else choice.x)
    if origin == "search" and best and average and np.array_equal(best.x, average.x):
        origin = "mean_value"
    return Verdict(best, origin, records, _notes(result, best) + doubts)


def surer(
    evaluator: Evaluator, scenarios: ScenarioSet, holder: Evaluation, rival: Evaluation
) -> tuple[Evaluation, tuple[str, ...]]:
    """The `rival` if it is proved to be no worse than the `holder`, which otherwise stays.

    A stopped solve overstates a cost, so the decision that got more work can seem the better one.
    The holder then gets more work too. A note says if that leaves the comparison open.
    """
    stopped, limit = np.flatnonzero(holder.outcomes.limited), evaluator.options.work_limit
    if not len(stopped) or np.array_equal(holder.x, rival.x):
        return min(rival, holder, key=_cost), ()
    if holder.bound < rival.cost < holder.cost and not evaluator.deadline.passed:
        work = limit and min(limit, max(2 * RACE_WORK, limit * _SHARED_LIMITS / len(stopped)))
        batch = evaluator.limited(work).batch(holder.x[None], scenarios.values[stopped])
        again = evaluator.workers.solve(batch)
        holder = replace(holder, outcomes=holder.outcomes.bettered(stopped, again))
    if not holder.bound < rival.cost < holder.cost:
        return min(rival, holder, key=_cost), ()
    return holder, (
        f"Another decision reached {evaluator.problem.objective(rival.cost):.8g}, but stopped "
        "recourse solves leave it open which is better. Give more time or a higher `work_limit`.",
    )


def _cost(evaluation: Evaluation) -> float:
    return evaluation.cost


def _mean_value(evaluator: Evaluator, scenarios: ScenarioSet, grace: float) -> Evaluation | None:
    """The mean-value plan's true cost, if it has one and there is time."""
    brief = replace(evaluator.options, gap=_MEAN_VALUE_GAP, work_limit=_MEAN_VALUE_WORK)
    late = replace(hurried(evaluator), deadline=evaluator.deadline.shifted(grace))
    with evaluator.failures.tolerated("mean-value plan"):
        soon = late.deadline.within(late.deadline.left / 2)
        x = None if soon.passed else mean_value_decision(late.problem, scenarios, brief, soon)
        return None if x is None else _true_cost(late, x, scenarios)
    return None


def _polishes(problem: TwoStageProblem, choice: Choice) -> bool:
    """Whether polishing repays its time.

    Under integer recourse it does not for a binary first stage, nor after a dive among integers,
    where it doubled the time for 0.2%. A binary one without a pool had its best decisions listed.
    """
    first, dived = problem.first, choice.search.dived
    if problem.recourse.has_duals:
        return dived or len(choice.members) > 0 or not first.binary.all()
    return not (first.integer if dived else first.binary).all()


def _polished(
    evaluator: Evaluator, scenarios: ScenarioSet, starts: list[Evaluation], effort: float
) -> Evaluation:
    if evaluator.problem.recourse.has_duals:
        return polish(evaluator, scenarios, starts[0], effort)
    chosen = starts[: max(2, _POLISHED_SOLVES // (2 * len(scenarios)))]
    polished = (polish_by_fixing(evaluator, scenarios, start) for start in chosen)
    return _over_jumps(evaluator, scenarios, min(polished, key=_cost))


def _over_jumps(evaluator: Evaluator, scenarios: ScenarioSet, best: Evaluation) -> Evaluation:
    """A compass search, where true costs are cheap enough.

    Integer recourse makes the cost jump, and fixing its integers never crosses a jump. So steps of
    several lengths are taken along each continuous variable, and the best of them are polished.
    """
    first, work = evaluator.problem.first, 0.0
    spans = np.minimum(first.upper - first.lower, _FAR * (abs(best.x).max() or 1.0))
    moved, lengths = np.flatnonzero(~first.integer & (spans > 0)), np.outer(_STRIDES, (1, -1))
    each = lengths.size * len(moved) * solve_cost(evaluator.problem.recourse)
    with contextlib.suppress(OutOfTime):
        while 0 < (work := work + each * max(best.outcomes.solver_calls, 1)) <= _COMPASS_WORK:
            axes = spans * (np.arange(first.size) == moved[:, None])
            steps = np.vstack([length * axes for length in lengths.ravel()])
            points = np.unique(first.attained(first.snapped(best.x + steps)), axis=0)
            points = points[first.feasible(points) & (points != best.x).any(axis=1)]
            ends = sorted(
                filter(None, (_true_cost(evaluator, x, scenarios) for x in points)), key=_cost
            )
            ends = [polish_by_fixing(evaluator, scenarios, end) for end in ends[:_FINISHED]]
            if (end := min([best, *ends], key=_cost)).cost >= best.cost - PROOF_GAP * best.scale:
                break
            best = end
    return best


def _true_cost(evaluator: Evaluator, x: Array, scenarios: ScenarioSet) -> Evaluation | None:
    outcomes = evaluator.workers.solve(evaluator.batch(x[None], scenarios.values))
    return None if outcomes.failed.any() else evaluator.evaluation(x, scenarios, outcomes)


def _origin(choice: Choice, decisions: Array, x: Array) -> str:
    if np.array_equal(x, choice.x):
        return choice.found_by
    if not (decisions == x).all(axis=1).any():
        return "search"
    enumerated = not choice.search.dived and choice.search.problem.first.binary.all()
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


def _notes(result: Race, best: Evaluation | None) -> tuple[str, ...]:
    notes, count = [], len(result.seen)
    if result.infeasible:
        first = ", the surrogate's first choice among them" if 0 in result.infeasible else ""
        notes.append(
            f"{len(result.infeasible)} of {count} candidates had no recourse in some scenario"
            f"{first}."
        )
    if result.stopped:
        notes.append(f"The time limit ended the race when {len(result.finishers)} had a true cost.")
    elif best is None:
        notes.append("No decision with a recourse in every scenario was found. Try `improve`.")
    return tuple(notes)
