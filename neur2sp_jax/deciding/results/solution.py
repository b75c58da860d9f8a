"""The one result type."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypedDict, Unpack

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError, SolverError
from neur2sp_jax._base.storage import plain
from neur2sp_jax._base.tolerances import PROOF_GAP
from neur2sp_jax.deciding.results.auxiliary_variables import (
    full_decision,
    with_cheapest_auxiliaries,
)
from neur2sp_jax.deciding.results.display import describe
from neur2sp_jax.deciding.results.plans import Plans, Setting, import_pandas, scenario_label
from neur2sp_jax.deciding.results.prices import Prices
from neur2sp_jax.deciding.results.zero_probability import zero_probability_notes
from neur2sp_jax.problem import NEUTRAL, CVaR, ScenarioSet, Stage, TwoStageProblem
from neur2sp_jax.recourse.evaluation import EVALUATION_GAP, EVALUATION_WORK, Evaluation, Evaluator
from neur2sp_jax.recourse.statistics import spread
from neur2sp_jax.recourse.workers import WorkerSpec
from neur2sp_jax.solvers import SolverOptions

_SLACK_TOLERANCE = 1e-6
_CLOSED_GAP = 1e-9  # Relative. Less than this between a solve's value and bound is rounding.
_WORST_SHOWN = 5
_PER_SCENARIO = ("scenario_objectives", "probabilities")


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """A decision and what is known about it, in the user's sign. `None` means not applicable.

    Attributes:
        status: `optimal` only if proved for the true problem; else `feasible`, `time_limit` or
            `interrupted`.
        x, names: The first-stage decision.
        objective: Its true objective on the scenario set, from solving the recourse: the mean, or
            the mix with CVaR that `cvar_level` and `cvar_weight` describe.
        first_stage_cost: The part of `objective` that is paid now, with any constant.
        mean, cvar: The two parts of a risk-averse `objective`, as true costs.
        found_by: `surrogate`, `pool`, `mean_value`, `extensive` or `search`.
        predicted_objective: The surrogate's estimate of `objective`.
        expected_excess: Without a true cost: the `mean` and `worst` share by which the surrogate's
            decisions trailed a short search, on the `sets` that `fit` held out.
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
        worst_scenarios: The `scenario`, `probability` and `objective` of the worst few.
        confidence_interval: For `objective`, from fresh scenarios.
        gap_interval: `lower` and `upper` enclose the optimum for the whole distribution, and `gap`
            bounds this decision's relative distance to it, each with 95% confidence.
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
    cvar_level: float | None = None
    cvar_weight: float | None = None
    found_by: str | None = None
    predicted_objective: float | None = None
    expected_excess: Mapping[str, float] | None = None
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
    worst_scenarios: tuple[Mapping[str, Any], ...] = field(default=(), repr=False)
    confidence_interval: Mapping[str, float] | None = None
    gap_interval: Mapping[str, float] | None = None
    vss: float | None = None
    evpi: float | None = None
    pooling_error: float | None = None
    candidates: tuple[Mapping[str, Any], ...] = field(default=(), repr=False)
    history: tuple[Mapping[str, Any], ...] = field(default=(), repr=False)
    notes: tuple[str, ...] = ()
    scenario_objectives: Array | None = field(default=None, repr=False)
    probabilities: Array | None = field(default=None, repr=False)
    _setting: Setting | None = field(default=None, repr=False)

    def to_dict(self, *, per_scenario: bool = False) -> dict[str, Any]:
        """The fields as JSON values. The two per-scenario arrays are left out unless asked for."""
        hidden = ("_setting", *(() if per_scenario else _PER_SCENARIO))
        names = (item.name for item in dataclasses.fields(self) if item.name not in hidden)
        return plain({name: getattr(self, name) for name in names})

    def decision(self) -> dict[str, float]:
        """The first-stage values by name."""
        return dict(zip(self.names, (self._require_x() + 0.0).tolist(), strict=True))

    def to_frame(self) -> Any:
        """The decision as a pandas data frame, with the columns `name` and `value`."""
        return import_pandas().DataFrame(self.decision().items(), columns=["name", "value"])

    def plans(self, *, solver: str | None = None, workers: WorkerSpec = None) -> Plans:
        """Each scenario's cost and second-stage values, a row a scenario, solved as they are read.

        `solver` and `workers` default to those that priced this solution.
        """
        return Plans(*self._whole(), solver, workers)

    def prices(self, *, solver: str | None = None, workers: WorkerSpec = None) -> Prices:
        """Each scenario's duals by row name, in the user's sign, read as `plans` are."""
        return Prices(*self._whole(), solver, workers)

    def _repr_html_(self) -> str:
        return f"<div>{''.join(part.html() for part in describe(self.to_dict()))}</div>"

    def _whole(self) -> tuple[Setting, Array]:
        """The setting, and the decision with any helper variables."""
        if self._setting is None:
            raise InputError("This solution has no problem. Pass it to `evaluate` for its plans.")
        self._setting.problem.audit(self._setting.scenarios)  # A plain solve has built none.
        problem, x = self._setting.problem, self._require_x()
        return self._setting, x if problem.first.own.all() else full_decision(problem, x)

    def _require_x(self) -> Array:
        if self.x is None:
            raise InputError(f"No decision was found (status {self.status}). Allow more time.")
        return np.asarray(self.x, float)


class Details(TypedDict, total=False):
    """The fields of a `Solution` that only the verb that made it knows."""

    found_by: str | None
    predicted_objective: float | None
    expected_excess: Mapping[str, float] | None
    solver: str | None
    seconds: Mapping[str, float]
    confidence_interval: Mapping[str, float] | None
    gap_interval: Mapping[str, float] | None
    vss: float | None
    evpi: float | None
    pooling_error: float | None
    candidates: tuple[Mapping[str, Any], ...]
    history: tuple[Mapping[str, Any], ...]
    notes: tuple[str, ...]


def make_solution(
    problem: TwoStageProblem,
    scenarios: ScenarioSet,
    *,
    status: str,
    description: str = "",
    evaluator: Evaluator | None = None,
    evaluation: Evaluation | None = None,
    x: Array | None = None,
    bound: float | None = None,
    risk: CVaR = NEUTRAL,
    **details: Unpack[Details],
) -> Solution:
    """A solution, with every field that follows from its true cost and its bound.

    Args:
        description: Of the scenario set.
        evaluator: Lends its options to `plans`. With it, a decision that has a `found_by` is
            checked for limits that scenarios of probability zero put on it.
        evaluation: The decision's true cost. It takes the place of `x` and `risk`.
        bound: A proved lower bound on the minimal cost.
    """
    if evaluation is not None:
        evaluation = with_cheapest_auxiliaries(evaluation)
        x, risk = evaluation.x, evaluation.risk
        if evaluator is not None and details.get("found_by"):
            limits = zero_probability_notes(evaluator, scenarios, evaluation.x)
            details["notes"] = (*details.get("notes", ()), *limits)
    if evaluator is not None:
        details["notes"] = (*details.get("notes", ()), *evaluator.failures.notes())
    solution = Solution(
        status=status,
        x=x,
        names=problem.first.names,
        first_stage_cost=None
        if x is None
        else problem.objective(float(problem.first_stage_cost(x))),
        cvar_level=None if risk == NEUTRAL else risk.level,
        cvar_weight=None if risk == NEUTRAL else risk.weight,
        problem=problem.name,
        sense="maximize" if problem.maximize else "minimize",
        scenarios=description,
        _setting=_setting(problem, scenarios, evaluator, details.get("solver")),
        **details,
    )
    if evaluation is not None:
        solution = _priced(solution, evaluation, scenarios)
    if bound is not None and bound > -np.inf:
        solution = _bounded(solution, problem, evaluation, bound)
    return solution if problem.first.own.all() else _without_helpers(solution, problem.first)


def _without_helpers(solution: Solution, first: Stage) -> Solution:
    return dataclasses.replace(
        solution,
        names=first.own_names,
        x=None if solution.x is None else solution.x[first.own],
        candidates=tuple({**c, "x": np.asarray(c["x"])[first.own]} for c in solution.candidates),
    )


def _setting(
    problem: TwoStageProblem, scenarios: ScenarioSet, evaluator: Evaluator | None, used: str | None
) -> Setting:
    if evaluator is None:
        solver = "highs" if used == "highs" else "auto"
        return Setting(
            problem, scenarios, SolverOptions(solver, EVALUATION_GAP, EVALUATION_WORK), 1
        )
    local = evaluator.workers.count if evaluator.workers.client is None else 1
    return Setting(problem, scenarios, evaluator.options, local)


def _priced(solution: Solution, evaluation: Evaluation, scenarios: ScenarioSet) -> Solution:
    problem, outcomes, weights = evaluation.problem, evaluation.outcomes, evaluation.probabilities
    costs = evaluation.first_cost + outcomes.values
    totals = problem.sign * costs + problem.constant
    tail = problem.objective(float(evaluation.risk.tail(costs, weights)))
    mean = evaluation.first_cost + float(NEUTRAL.value(outcomes.values, weights))
    order = np.argsort(-costs, kind="stable")
    worst = tuple(
        {
            "scenario": scenario_label(scenarios, index),
            "probability": float(weights[index]),
            "objective": float(totals[index]),
        }
        for index in order[weights[order] > 0][:_WORST_SHOWN].tolist()
    )
    closed = evaluation.gap(evaluation.bound) <= _CLOSED_GAP
    slack = float(weights @ (outcomes.slack > _SLACK_TOLERANCE)) if problem.slack_columns else None
    return dataclasses.replace(
        solution,
        objective=problem.objective(evaluation.cost),
        mean=problem.objective(mean),
        cvar=None if evaluation.risk == NEUTRAL else tail,
        unproven=0.0 if closed else evaluation.cost - evaluation.bound,
        limited_solves=int(outcomes.limited.sum()),
        slack_used=None if slack is None else slack > 0,
        slack_probability=slack,
        spread=spread(totals, weights),
        worst_scenarios=worst,
        scenario_objectives=totals,
        probabilities=weights,
    )


def _bounded(
    solution: Solution, problem: TwoStageProblem, evaluation: Evaluation | None, bound: float
) -> Solution:
    if evaluation is None:
        return dataclasses.replace(solution, lower_bound=problem.objective(bound))
    if evaluation.gap(bound) < -PROOF_GAP:
        raise SolverError(
            f"The proved bound, {problem.objective(bound):.10g}, is beyond the true objective of a "
            f"decision, {solution.objective:.10g}, so a solver lost accuracy. Tighten any very "
            "large coefficient, or try the other `solver`."
        )
    bound = min(bound, evaluation.cost)  # What is left above the cost is rounding.
    return dataclasses.replace(
        solution, lower_bound=problem.objective(bound), gap=evaluation.gap(bound)
    )
