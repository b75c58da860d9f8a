"""The steps after the surrogate's first choice. Each takes where things stand, and moves it on."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline, Stopwatch
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.progress import activity
from neur2sp_jax.deciding.selection.choice import Choice
from neur2sp_jax.deciding.selection.verification import verify_choice
from neur2sp_jax.exact.benders.incumbent import Milestone
from neur2sp_jax.exact.direct_search import DirectSearch
from neur2sp_jax.exact.scheduler import Goal
from neur2sp_jax.exact.timed_search import SearchOutcome, Start, search
from neur2sp_jax.problem import ScenarioSet, TwoStageProblem
from neur2sp_jax.recourse.evaluation import Evaluation, Evaluator
from neur2sp_jax.recourse.function.caller import repeats


@dataclass(frozen=True, eq=False)
class SolveState:
    """The best decision so far, and what is known about it. `best` is its true cost."""

    status: str = "feasible"
    x: Array | None = None
    best: Evaluation | None = None
    found_by: str | None = None
    bound: float | None = None
    candidates: tuple[Mapping[str, Any], ...] = ()
    history: tuple[Mapping[str, Any], ...] = ()
    notes: tuple[str, ...] = ()
    solvers: frozenset[str] = frozenset()

    @classmethod
    def of(cls, choice: Choice, notes: tuple[str, ...], *, checked: bool) -> "SolveState":
        """The first choice. Its caveats go without saying if it is about to be `checked`."""
        return cls(
            "time_limit" if choice.stopped else "feasible",
            choice.x,
            found_by=choice.found_by,
            notes=notes + choice.notes + (() if checked else choice.caveats),
            solvers=frozenset({choice.solver} - {""}),
        )


def verified(
    state: SolveState,
    evaluator: Evaluator,
    choice: Choice,
    scenarios: ScenarioSet,
    count: int,
    seed: int,
    watch: Stopwatch,
    soon: Deadline | None = None,
) -> SolveState:
    """The best of `count` candidates. If the deadline allows no true cost, there is none yet."""
    with watch("verify"), activity("Verifying", evaluator.deadline):
        verdict = verify_choice(
            evaluator, choice, scenarios, count, np.random.default_rng(seed), watch, soon
        )
        best, found_by = verdict.best, verdict.found_by
        if best and soon is None and not evaluator.problem.recourse.has_matrices:
            calls = count * len(scenarios)  # A search gets those that the race has spared.
            calls -= repeats(calls) + sum(one["scenarios_solved"] for one in verdict.candidates)
            path = list(DirectSearch(evaluator, scenarios, seed, calls).run([best], patient=False))
            best, found_by = path[-1], "search" if len(path) > 1 else found_by
    return replace(
        state,
        status="time_limit" if evaluator.deadline.passed else state.status,
        x=state.x if best is None else best.x,
        best=best,
        found_by=found_by,
        candidates=verdict.candidates,
        notes=state.notes + verdict.notes,
        solvers=state.solvers | (best.outcomes.solvers if best else frozenset()),
    )


def improved(
    state: SolveState,
    evaluator: Evaluator,
    scenarios: ScenarioSet,
    goals: Sequence[Goal],
    seed: int,
    elapsed: float,
) -> SolveState:
    """Search from the decision so far, or the mean-value one, `elapsed` seconds into the call."""
    problem, matrices = evaluator.problem, evaluator.problem.recourse.has_matrices
    starts = [] if state.x is None else [Start(state.x, str(state.found_by), state.best)]
    found = searched(evaluator, scenarios, starts, goals, seed)
    if found.best is None and found.status == "feasible":
        raise InputError(
            f"The search found no decision of {problem.name} with a recourse in every scenario, "
            "and there may be none. Check the data"
            + ", or use `with_slack` to let rows be violated at a price" * matrices
            + "."
        )
    history = tuple(
        {
            "seconds": elapsed + at.seconds,
            "bound": problem.objective(at.bound) if matrices else None,
            "objective": problem.objective(at.cost),
        }
        for at in found.history
    )
    return replace(
        state,
        status=found.status,
        x=found.best.x if found.best else None,
        best=found.best,
        found_by=found.found_by,
        bound=found.bound,
        history=history,
        notes=state.notes + _notes(problem, found),
        solvers=state.solvers | found.solvers,
    )


def searched(
    evaluator: Evaluator,
    scenarios: ScenarioSet,
    starts: Sequence[Start],
    goals: Sequence[Goal],
    seed: int,
) -> SearchOutcome:
    """The search that suits the recourse. Without matrices it has no bound, and one goal."""
    if evaluator.problem.recourse.has_matrices:
        return search(evaluator, scenarios, starts, goals, seed)
    goal, watch, history, status = goals[0], Stopwatch(), [], "interrupted"
    direct = DirectSearch(replace(evaluator, deadline=goal.deadline), scenarios, seed)
    with contextlib.suppress(KeyboardInterrupt), activity("Improving", goal.deadline):
        for found in direct.run([one.evaluation or one.x for one in starts], goal.patient):
            history.append(Milestone(watch.read()["total"], bound=-np.inf, cost=found.cost))
        status = "feasible" if direct.best or not goal.deadline.passed else "time_limit"
    if (best := direct.best) is None:
        return SearchOutcome(status, None, None, -np.inf, (), frozenset(), {})
    found_by = next((one.source for one in starts if np.array_equal(one.x, best.x)), "search")
    return SearchOutcome(status, best, found_by, -np.inf, tuple(history), best.outcomes.solvers, {})


def _notes(problem: TwoStageProblem, found: SearchOutcome) -> tuple[str, ...]:
    if found.best is None:
        return (
            "The search ended before it found a decision with a recourse in every scenario. "
            "Give it more time.",
        )
    if found.status == "optimal" or problem.recourse.has_duals or not problem.recourse.has_matrices:
        return ()
    linked = problem.recourse.technology.indices
    if not problem.first.integer[linked].all():
        return (
            "With integer recourse, cuts give only its LP relaxation's bound over continuous "
            "decisions, and just the extensive form can do better. So the gap may stay open even "
            "at an optimal decision.",
        )
    if not problem.first.binary[linked].all():
        return (
            "With integer recourse, every integer decision that its LP relaxation cannot rule out "
            "must be solved for a proof. With general integers there may be too many, so the gap "
            "may stay open even at an optimal decision.",
        )
    return ()
