"""The one result type."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from neur2sp_jax.arrays import Array
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.recourse.evaluation import Evaluation
from neur2sp_jax.recourse.statistics import spread
from neur2sp_jax.storage import plain

_SLACK_TOLERANCE = 1e-6
_PER_SCENARIO = ("scenario_objectives", "probabilities")


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """A decision and what is known about it, in the user's sign. `None` means not applicable.

    Attributes:
        status: `optimal` only if proved for the true problem; else `feasible`, `time_limit` or
            `interrupted`.
        x, names: The first-stage decision.
        objective: Its true expected objective on the scenario set, from solving the recourse.
        first_stage_cost: The part of `objective` that is paid now.
        mean, cvar: The two parts of a risk-averse `objective`, as true costs.
        found_by: `surrogate`, `pool`, `mean_value`, `extensive` or `search`.
        predicted_objective: The surrogate's estimate of that.
        lower_bound: A proved bound on the optimum. For `sense` `maximize` it bounds from above.
        gap: The relative distance from `objective` to that bound.
        solver: The solver or solvers that were really used.
        seconds: The time of each stage.
        scenarios: Which scenario set this is about.
        unproven: How much better than `objective` this decision may be, as `limited_solves` of its
            recourse problems were stopped by a limit.
        slack_used: For an elastic problem, whether `objective` includes penalties, which arise with
            `slack_probability`.
        spread: The standard deviation and quantiles of `scenario_objectives`.
        confidence_interval: For the expected objective, from fresh scenarios.
        vss, evpi: The value of this decision over the mean-value one, and of perfect information.
        pooling_error: How far the solved model was from the network, at the first choice.
        candidates: The decisions that were raced, the surrogate's first choice first.
        history: `seconds`, `objective` and `bound` at each improvement.
        notes: Warnings and remarks.
    """

    status: str
    x: Array | None
    names: tuple[str, ...]
    objective: float | None = None
    first_stage_cost: float | None = None
    mean: float | None = None
    cvar: float | None = None
    found_by: str | None = None
    predicted_objective: float | None = None
    lower_bound: float | None = None
    gap: float | None = None
    solver: str | None = None
    seconds: Mapping[str, float] = field(default_factory=dict)
    problem: str = ""
    sense: str = "minimize"
    scenarios: str = ""
    unproven: float | None = None
    limited_solves: int | None = None
    slack_used: bool | None = None
    slack_probability: float | None = None
    spread: Mapping[str, float] | None = None
    confidence_interval: Mapping[str, float] | None = None
    vss: float | None = None
    evpi: float | None = None
    pooling_error: float | None = None
    candidates: tuple[Mapping[str, Any], ...] = field(default=(), repr=False)
    history: tuple[Mapping[str, Any], ...] = field(default=(), repr=False)
    notes: tuple[str, ...] = ()
    scenario_objectives: Array | None = field(default=None, repr=False)
    probabilities: Array | None = field(default=None, repr=False)

    def to_dict(self, *, per_scenario: bool = False) -> dict[str, Any]:
        """The fields as JSON values. The two per-scenario arrays are left out unless asked for."""
        names = (item.name for item in dataclasses.fields(self))
        return plain({n: getattr(self, n) for n in names if per_scenario or n not in _PER_SCENARIO})


def describe(
    problem: TwoStageProblem, evaluation: Evaluation | None = None, bound: float | None = None
) -> dict[str, Any]:
    """The fields that follow from a problem, a true cost and a lower bound on the minimal cost."""
    sense = "maximize" if problem.maximize else "minimize"
    fields: dict[str, Any] = {"names": problem.first.names, "problem": problem.name, "sense": sense}
    if bound is not None and bound > float("-inf"):
        bound = bound if evaluation is None else min(bound, evaluation.cost)
        fields["lower_bound"] = problem.objective(bound)
        if evaluation is not None:
            fields["gap"] = evaluation.gap(bound)
    if evaluation is None:
        return fields
    outcomes, weights = evaluation.outcomes, evaluation.probabilities
    totals = problem.sign * (evaluation.first_cost + outcomes.values) + problem.constant
    exact = evaluation.gap(evaluation.bound) <= 1e-9
    fields |= {
        "x": evaluation.x,
        "objective": problem.objective(evaluation.cost),
        "unproven": 0.0 if exact else evaluation.cost - evaluation.bound,
        "limited_solves": int(outcomes.limited.sum()),
        "spread": spread(totals, weights),
        "scenario_objectives": totals,
        "probabilities": weights,
    }
    if problem.slack_columns:
        chance = float(weights @ (outcomes.slack > _SLACK_TOLERANCE))
        fields |= {"slack_used": chance > 0, "slack_probability": chance}
    return fields
