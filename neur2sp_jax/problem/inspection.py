"""What can be said about a problem without solving it."""

from typing import Any

from neur2sp_jax.problem import Stage, TwoStageProblem
from neur2sp_jax.problem.hessians import curved

_CASES = {
    1: "both stages are continuous, so the recourse cost is convex",
    2: "the recourse is continuous, so its cost is convex although the first stage has integers",
    3: "the recourse has integers, so its cost need not be convex; `diagnose` tests it",
}


def convexity_case(problem: TwoStageProblem) -> int:
    """Which of the paper's three cases applies."""
    if not problem.recourse.continuous:
        return 3
    return 2 if problem.first.integer.any() else 1


def inspect_problem(problem: TwoStageProblem) -> dict[str, Any]:
    """Sizes, random entries and the convexity case."""
    case, outcomes = convexity_case(problem), problem.distribution.outcomes
    return {
        "problem": problem.name,
        "sense": "maximize" if problem.maximize else "minimize",
        "first_stage": _sizes(problem.first),
        "second_stage": _sizes(problem.second),
        **({"quadratic": _quadratic(problem)} if problem.quadratic else {}),
        "random_values": len(problem.scenario_names),
        "random_entries": {kind: len(t) for kind, t in problem.recourse.targets.items() if len(t)},
        "outcomes": outcomes
        if outcomes is None or outcomes < 2**53
        else float(min(outcomes, 10**308)),
        "convexity_case": case,
        "convexity": _CASES[case],
        "fingerprint": problem.recourse.fingerprint,
        "names": problem.first.own_names,
        "scenario_names": problem.scenario_names,
        "input_names": problem.input_names,
        **({"known": problem.known.names} if problem.known else {}),
    }


def _quadratic(problem: TwoStageProblem) -> dict[str, int]:
    """How many variables of each stage have a quadratic cost."""
    return {
        "first_stage": int(curved(problem.first.hessian, problem.first.size).sum()),
        "second_stage": int(curved(problem.recourse.hessian, problem.second.size).sum()),
    }


def _sizes(stage: Stage) -> dict[str, int]:
    return {
        "variables": stage.size,
        "binary": int(stage.binary.sum()),
        "integer": int((stage.integer & ~stage.binary).sum()),
        "continuous": int((~stage.integer).sum()),
        "rows": stage.rows,
    }
