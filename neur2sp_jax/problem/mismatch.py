"""Says how a problem differs from the one that a surrogate was fitted to."""

from collections.abc import Sequence

from neur2sp_jax._base.naming import listed
from neur2sp_jax.problem.two_stage import TwoStageProblem

_KNOWN = (
    "If that changes from day to day, as a stock or a price does, make it a column of the "
    "distribution, list it in known=[...], and fit once for all days. Otherwise fit a new one."
)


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
    if problem.slack_columns:
        return "This one has slack, whose penalty is part of the recourse. Fit with that penalty."
    return (
        "Their variables and random values agree, but a fixed number of the second stage does "
        f"not: a side, a bound, a cost or a coefficient. {_KNOWN}"
    )
