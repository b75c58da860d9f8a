"""What can be said about a problem without solving it, or how it differs from a fitted one."""

from collections.abc import Sequence
from typing import Any

from neur2sp_jax._base.naming import listed
from neur2sp_jax.problem import Stage, TwoStageProblem
from neur2sp_jax.problem.hessians import curved

_CASES = {
    1: "both stages are continuous, so the recourse cost is convex",
    2: "the recourse is continuous, so its cost is convex although the first stage has integers",
    3: "the recourse has integers, so its cost need not be convex; `diagnose` tests it",
    4: "the recourse has no matrices, so only its calls can tell; `diagnose` tests it",
}


def convexity_case(problem: TwoStageProblem) -> int:
    """Which of the paper's three cases applies, or 4 for a function that is not proved convex."""
    if not (problem.recourse.has_matrices or problem.recourse.has_duals):
        return 4
    if not problem.recourse.continuous:
        return 3
    return 2 if problem.first.integer.any() else 1


def inspect_problem(problem: TwoStageProblem) -> dict[str, Any]:
    """Sizes, random entries and the convexity case."""
    case, outcomes = convexity_case(problem), problem.distribution.outcomes
    recourse = problem.recourse
    targets = recourse.targets if recourse.has_matrices else {}
    quadratic = {  # How many variables of each stage have a quadratic cost.
        "first_stage": int(curved(problem.first.hessian, problem.first.size).sum()),
        "second_stage": int(
            curved(recourse.hessian if targets else None, problem.second.size).sum()
        ),
    }
    return {
        "problem": problem.name,
        "sense": "maximize" if problem.maximize else "minimize",
        "first_stage": _sizes(problem.first),
        "second_stage": _sizes(problem.second) if targets else "a function",
        **({"quadratic": quadratic} if problem.quadratic else {}),
        "random_values": len(problem.scenario_names),
        "random_entries": {kind: len(t) for kind, t in targets.items() if len(t)},
        "outcomes": float(min(outcomes, 10**308)) if outcomes and outcomes >= 2**53 else outcomes,
        "convexity_case": case,
        "convexity": _CASES[case],
        "fingerprint": problem.recourse.fingerprint,
        "names": problem.first.own_names,
        "scenario_names": problem.scenario_names,
        "input_names": problem.input_names,
        **({"known": problem.known.names} if problem.known else {}),
        **({"state": problem.state, "discount": problem.discount} if problem.state else {}),
    }


def _sizes(stage: Stage) -> dict[str, int]:
    return {
        "variables": stage.size,
        "binary": int(stage.binary.sum()),
        "integer": int((stage.integer & ~stage.binary).sum()),
        "continuous": int((~stage.integer).sum()),
        "rows": stage.rows,
    }


def difference(
    problem: TwoStageProblem, variables: Sequence[str], values: Sequence[str], maximize: bool
) -> str:
    """The difference and its remedy, for a fit to these `variables` and random `values`."""
    if maximize != problem.maximize:
        return "One minimises and the other maximises. Fit a new one."
    for what, fitted, own in (
        ("first-stage variables", variables, problem.first.names),
        ("random values", values, problem.scenario_names),
    ):
        theirs, ours = set(fitted), set(own)
        only = {
            "the problem": [name for name in own if name not in theirs],
            "the surrogate": [name for name in fitted if name not in ours],
        }
        if found := [f"only {owner} has {listed(names)}" for owner, names in only.items() if names]:
            return f"Their {what} differ: {', and '.join(found)}. Fit a new one."
        if tuple(fitted) != own:
            return f"Their {what} are in another order. Restore the order, or fit a new one."
    if not problem.recourse.has_matrices:
        return (
            "The function's source, the values that it reads or its `version` changed. Fit again."
        )
    if problem.slack_columns:
        return "This one has slack, whose penalty is part of the recourse. Fit with that penalty."
    return (
        "Their variables and random values agree, but a fixed number of the second stage does "
        "not: a right-hand side, a bound, a cost or a coefficient. If that changes from day to "
        "day, as a stock or a price does, make it a column of the distribution, list it in "
        "known=[...], and fit once for all days. Otherwise fit a new one."
    )
