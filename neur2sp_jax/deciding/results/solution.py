"""The one result type."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax._base.errors import InputError, SolverError
from neur2sp_jax._base.storage import plain
from neur2sp_jax._base.tolerances import PROOF_GAP
from neur2sp_jax.deciding.results.auxiliary_variables import restored, with_cheapest_auxiliaries
from neur2sp_jax.deciding.results.display import describe
from neur2sp_jax.deciding.results.plans import Plans, Prices, Setting, import_pandas, scenario_label
from neur2sp_jax.problem import NEUTRAL, CVaR, ScenarioSet, Stage, TwoStageProblem
from neur2sp_jax.recourse.evaluation import EVALUATION_GAP, EVALUATION_WORK, Evaluation, Evaluator
from neur2sp_jax.recourse.oracle import solve_batch
from neur2sp_jax.recourse.statistics import spread
from neur2sp_jax.recourse.workers import WorkerSpec
from neur2sp_jax.solvers import SolverOptions, Status

_SLACK_TOLERANCE = 1e-6
_CLOSED_GAP = 1e-9  # Relative. Less than this between a solve's value and bound is rounding.
_WORST_SHOWN = 5
_STEP = 1e-3  # Relative. Well beyond a solver's feasibility tolerance, and still close by.
_NOTE_SECONDS = 1.0  # The note on scenarios of probability zero must not hold up a result.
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
        expected_excess: Given if there is no true cost. It is the `mean` and `worst` relative
            excess of such decisions, as judged by a short search on the `sets` that `fit` held out.
        cost_to_go, state_values: With a state: the learned cost of the state that is left, and its
            slope in each state variable. Both are predictions, and no part of `objective`.
        lower_bound: A proved bound on the optimum. For `sense` `maximize` it bounds from above.
        gap: The relative distance from `objective` to that bound.
        solver: The solver or solvers that were really used.
        seconds: The time of each step.
        scenarios: A description of the scenario set.
        unproven: By how much `objective` could improve if its `limited_solves`, the recourse
            problems that a limit stopped, were finished.
        slack_used: After `with_slack`, whether any row is violated, so that `objective` includes
            penalties. `slack_probability` is the probability of that.
        spread: The standard deviation and quantiles of `scenario_objectives`.
        worst_scenarios: The `scenario`, `probability` and `objective` of the worst few.
        confidence_interval: For `objective`, from fresh scenarios.
        gap_interval: `lower` and `upper` enclose the optimum for the whole distribution, and `gap`
            bounds this decision's relative distance to it, each with 95% confidence.
        vss, evpi: The saving over the mean-value plan, and the further one from perfect foresight.
        pooling_error: The error from aggregating the scenarios, at the first candidate.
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
    cost_to_go: float | None = None
    state_values: Mapping[str, float] | None = None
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
        """One row for each scenario, with its cost and recourse variables, solved when read.

        `solver` and `workers` default to those that evaluated this solution.
        """
        return Plans(*self._full(), solver, workers)

    def prices(self, *, solver: str | None = None, workers: WorkerSpec = None) -> Prices:
        """One row for each scenario, with each constraint's dual in the sign of the objective."""
        return Prices(*self._full(), solver, workers)

    def _repr_html_(self) -> str:
        return f"<div>{''.join(part.html() for part in describe(self.to_dict()))}</div>"

    def _full(self) -> tuple[Setting, Array]:
        """The setting, and the decision with any auxiliary variables."""
        if self._setting is None:
            raise InputError("This solution has no problem. Pass it to `evaluate` for its plans.")
        self._setting.problem.audit(self._setting.scenarios)  # A plain solve has built none.
        return self._setting.ordinary(), restored(self._setting.problem, self._require_x())

    def _require_x(self) -> Array:
        if self.x is None:
            raise InputError(f"No decision was found (status {self.status}). Allow more time.")
        return np.asarray(self.x, float)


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
    **details: Any,
) -> Solution:
    """A solution, with every field that follows from its true cost and its bound.

    Args:
        description: Of the scenario set.
        evaluator: Lends its options to `plans`. With it, a decision that has a `found_by` is
            checked for limits that scenarios of probability zero put on it.
        evaluation: The decision's true cost. It takes the place of `x` and `risk`.
        bound: A proved lower bound on the minimal cost.
        details: The fields that only the calling verb knows, such as `found_by` and `seconds`.
    """
    first, notes = problem.first, details.pop("notes", ())
    if evaluation is not None:
        evaluation = with_cheapest_auxiliaries(evaluation)
        x, risk = evaluation.x, evaluation.risk
        details |= _true_costs(evaluation, scenarios)
        if evaluator is not None and details.get("found_by"):
            notes = (*notes, *_zero_probability_notes(evaluator, scenarios, evaluation.x))
    if bound is not None and bound > -np.inf:
        details |= _proof(problem, evaluation, bound)
    if x is not None:
        details["first_stage_cost"] = problem.objective(float(problem.first_stage_cost(x)))
    if risk != NEUTRAL:
        details |= {"cvar_level": risk.level, "cvar_weight": risk.weight}
    if not first.own.all():
        raced = details.get("candidates", ())
        details["candidates"] = tuple({**c, "x": np.asarray(c["x"])[first.own]} for c in raced)
        x = None if x is None else x[first.own]
    return Solution(
        status=status,
        x=x,
        names=first.own_names,
        problem=problem.name,
        sense="maximize" if problem.maximize else "minimize",
        scenarios=description,
        notes=(*notes, *(evaluator.failures.notes() if evaluator else ())),
        _setting=_setting(problem, scenarios, evaluator, details.get("solver")),
        **details,
    )


def _setting(
    problem: TwoStageProblem, scenarios: ScenarioSet, evaluator: Evaluator | None, used: str | None
) -> Setting:
    if evaluator is None:
        solver = "highs" if used == "highs" else "auto"
        options = SolverOptions(solver, EVALUATION_GAP, EVALUATION_WORK)
        return Setting(problem, scenarios, options, 1)
    local = evaluator.workers.count if evaluator.workers.client is None else 1
    return Setting(problem, scenarios, evaluator.options, local)


def _true_costs(evaluation: Evaluation, scenarios: ScenarioSet) -> dict[str, Any]:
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
    return {
        "objective": problem.objective(evaluation.cost),
        "mean": problem.objective(mean),
        "cvar": None if evaluation.risk == NEUTRAL else tail,
        "unproven": 0.0 if closed else evaluation.cost - evaluation.bound,
        "limited_solves": int(outcomes.limited.sum()),
        "slack_used": None if slack is None else slack > 0,
        "slack_probability": slack,
        "spread": spread(totals, weights),
        "worst_scenarios": worst,
        "scenario_objectives": totals,
        "probabilities": weights,
    }


def _proof(problem: TwoStageProblem, found: Evaluation | None, bound: float) -> dict[str, float]:
    if found is None:
        return {"lower_bound": problem.objective(bound)}
    if found.gap(bound) < -PROOF_GAP:
        raise SolverError(
            f"The proved bound, {problem.objective(bound):.10g}, is beyond the true objective of a "
            f"decision, {problem.objective(found.cost):.10g}, so a solver lost accuracy. Tighten "
            "any very large coefficient, or try the other `solver`."
        )
    bound = min(bound, found.cost)  # What is left above the cost is rounding.
    return {"lower_bound": problem.objective(bound), "gap": found.gap(bound)}


def _zero_probability_notes(
    evaluator: Evaluator, scenarios: ScenarioSet, x: Array
) -> tuple[str, ...]:
    """A note, unless scenarios of probability zero have a recourse at each decision next to `x`."""
    unweighted = scenarios.values[scenarios.probabilities == 0]
    if not len(unweighted):
        return ()
    probe = dataclasses.replace(evaluator, deadline=Deadline.after(_NOTE_SECONDS))
    for neighbour in _neighbours(evaluator.problem.first, x):
        outcomes = solve_batch(probe.batch(neighbour[None], unweighted))
        if outcomes.failed.any():
            verb = "limits" if (outcomes.status == Status.INFEASIBLE).any() else "may limit"
            return (
                f"The probability of {len(unweighted):,} of the scenarios is zero. Such a scenario "
                f"adds no cost, but it must still have a recourse, and that {verb} this decision. "
                "Remove it if it cannot happen.",
            )
    return ()


def _neighbours(first: Stage, x: Array) -> list[Array]:
    """`x` with one variable moved a step up or down, within its bounds."""
    steps = np.where(first.integer, 1.0, _STEP * np.where(x == 0, abs(x).max() or 1.0, abs(x)))
    ends = [np.clip(x + sign * steps, first.lower, first.upper) for sign in (-1, 1)]
    places = np.arange(len(x))
    return [np.where(places == j, end, x) for end in ends for j in np.flatnonzero(end != x)]
