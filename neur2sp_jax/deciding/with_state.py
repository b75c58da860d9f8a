"""`solve` for a problem with a state. The cost-to-go guides it, and is in no true cost."""

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline, Stopwatch
from neur2sp_jax._base.errors import InfeasibleError, RecourseError
from neur2sp_jax._base.naming import listed
from neur2sp_jax.cost_to_go.augmented import augmented, network_for
from neur2sp_jax.cost_to_go.cutting_planes import CostToGo, Epigraphs, PeriodSolver
from neur2sp_jax.cost_to_go.period_model import next_state_columns
from neur2sp_jax.cost_to_go.periods import FORM_SIZE, INSTANT_SCENARIOS, is_small, representatives
from neur2sp_jax.deciding.instance import Instance
from neur2sp_jax.deciding.results.auxiliary_variables import full_decision
from neur2sp_jax.deciding.results.solution import Solution, make_solution
from neur2sp_jax.embedding.surrogate.file import Surrogate
from neur2sp_jax.embedding.surrogate.network import Network
from neur2sp_jax.embedding.surrogate.quality import FitWarning
from neur2sp_jax.exact.extensive import form
from neur2sp_jax.problem import CVaR, ScenarioSet, TwoStageProblem
from neur2sp_jax.problem.hessians import costs_at
from neur2sp_jax.recourse.evaluation import Evaluation, Evaluator
from neur2sp_jax.recourse.explaining import explaining
from neur2sp_jax.solvers import SolverOptions

MYOPIC = (
    "No cost-to-go was used, so this decision is myopic: it ignores what the state that it leaves "
    "is worth. Fit the problem, and solve it with that surrogate."
)

Opener: TypeAlias = Callable[[TwoStageProblem], contextlib.AbstractContextManager[Evaluator]]

_GAP, _SEARCH_SECONDS, _FEW_SCENARIOS = 1e-5, 5.0, 8
_TOLERANCE = 1e-6  # Of how much the cost-to-go bends over the range in which it does.


@dataclass(frozen=True, eq=False)
class PeriodRequest:
    """What `solve` was asked.

    Attributes:
        effort: Its arguments that buy a true cost, where any of them is set.
        solve: `solve` with all its other arguments, for a problem without a state.
    """

    risk: CVaR
    solver: str
    deadline: Deadline
    watch: Stopwatch
    effort: dict[str, Any]
    solve: Callable[..., Solution]
    evaluator: Opener


def myopic_notes(problem: TwoStageProblem) -> tuple[str, ...]:
    """Warn that a problem with a state is being decided without its cost-to-go."""
    if problem.state:
        warnings.warn(MYOPIC, FitWarning, stacklevel=4)
    return (MYOPIC,) if problem.state else ()


def solve_period(
    instance: Instance, surrogate: Surrogate | None, request: PeriodRequest
) -> Solution:
    """A small period is solved directly, and any other as an ordinary problem."""
    day, chosen, effort = instance.problem, instance.scenarios, request.effort
    network, details = network_for(day, surrogate), dict[str, Any](risk=request.risk)
    notes = instance.notes + (myopic_notes(day) if network is None else ())
    inner = surrogate.period if surrogate and surrogate.state else surrogate
    direct = is_small(day) and not inner and (request.risk.neutral or not day.quadratic)
    if direct and (network or not effort):  # Only a search proves a myopic decision optimal.
        most = FORM_SIZE // form.entries_per_scenario(day) if effort else INSTANT_SCENARIOS
        few = _fewer(chosen, max(most, 1))
        with request.watch("solve"):
            x, states = _directly(day, few, network, request, details)
    else:
        if not (inner or effort.get("improve") or effort.get("certify")):
            effort = {"improve": _SEARCH_SECONDS, "patient": False}
        own = _fewer(chosen, len(chosen)) if network else chosen
        found = request.solve(augmented(day, surrogate), inner, own.given, **effort)
        notes += tuple(note for note in found.notes if note not in notes)
        if network is None:
            return replace(found, notes=notes, scenarios=instance.description)
        status = "feasible" if found.status == "optimal" else found.status
        details |= {"status": status, "found_by": found.found_by, "solver": found.solver}
        x = None if found.x is None else full_decision(day, found.x)
        few = _fewer(chosen, _FEW_SCENARIOS)
        states = None if x is None or effort else _states_after(day, surrogate, x, few, request)
    if effort and x is not None:
        with request.watch("verify"), explaining(day, chosen):
            details["evaluation"] = own_cost(day, surrogate, x, chosen, request.evaluator)
        few, states = chosen, _next_states(details["evaluation"])
    if network is not None and states is not None and few.given is not None:
        details |= predictions(day, network, few.given.values, few.probabilities, states)
    details |= {"description": instance.description, "seconds": request.watch.read()}
    found = make_solution(day, chosen, x=x, notes=notes, **details)
    return replace(found, _setting=found._setting and replace(found._setting, surrogate=surrogate))


def _directly(
    day: TwoStageProblem,
    few: ScenarioSet,
    network: Network | None,
    request: PeriodRequest,
    details: dict[str, Any],
) -> tuple[Array | None, Array | None]:
    """Solve the extensive form, for the decision and each scenario's next state.

    Both are `None` if time runs out. The rest of the result joins the `details`.
    """
    assert day.derivation is not None and few.given is not None
    count, weights, first, risk = len(few), few.probabilities, day.first.size, request.risk
    options = SolverOptions(request.solver, _GAP, light=True)
    model = form.extensive_form(day, few).with_columns(weights, -np.inf)
    heights, data = np.arange(-count, 0) + len(model.cost), day.recourse.realise(few.values)
    if not risk.neutral:
        costs = sp.block_diag(list(data.cost[:, None]))
        costs = sp.hstack([sp.csr_array((count, first)), costs, sp.eye_array(count)], "csr")
        model = form.with_tail(model, costs, weights, risk)
    today = np.array([day.derivation.today[name] for name in day.state])
    cost = CostToGo.of(network, few.given.values, len(today))
    cost = replace(cost, levels=cost.levels - cost(today)[0].mean())
    states, tolerance = next_state_columns(day, count), _TOLERANCE * cost.weights.sum()
    epigraphs = Epigraphs(cost, heights, states, today, tolerance)
    result = PeriodSolver(options, request.deadline).solve(model, epigraphs)
    try:
        with explaining(day, few):
            form.require_solvable(day, result, options)
    except InfeasibleError as error:
        state = listed(f"{name}={value:g}" for name, value in zip(day.state, today, strict=True))
        raise InfeasibleError(f"No decision is feasible from the state {state}. {error}") from None
    details["status"] = "time_limit" if result.x is None else "feasible"
    if result.x is None:
        return None, None
    x, plans = day.first.snapped(result.x[:first]), form.plans_of(day, count, result.x)
    totals = day.first_stage_cost(x) + costs_at(data.cost, data.hessians, plans)
    details["predicted_objective"] = day.objective(float(risk.value(totals, weights)))
    details |= {"found_by": "surrogate" if network else "extensive", "solver": result.solver}
    return x, result.x[states]


def own_cost(
    day: TwoStageProblem,
    surrogate: Surrogate | None,
    x: Array,
    scenarios: ScenarioSet,
    opened: Opener,
) -> Evaluation:
    """A period's own true cost and plans, where the recourse heeds any cost-to-go."""
    valued = augmented(day, surrogate)
    scenarios = valued.read(scenarios) if day.state else scenarios
    with opened(valued) as evaluator:
        found = evaluator.evaluate(x, scenarios, solutions=True)
    outcomes = found.outcomes
    assert outcomes.solutions is not None
    later = outcomes.solutions @ valued.second.predicted
    plans = outcomes.solutions[:, np.isin(valued.second.names, day.second.names)]
    own = replace(outcomes, values=outcomes.values - later, bounds=outcomes.bounds - later)
    return replace(found, problem=day, outcomes=replace(own, solutions=plans))


def predictions(
    day: TwoStageProblem, network: Network, rows: Array, probabilities: Array, states: Array
) -> dict[str, Any]:
    """`cost_to_go` and `state_values`, for each scenario's user's values and next state."""
    values, slopes = CostToGo.of(network, rows, len(day.state))(states)
    worth = dict(zip(day.state, (day.sign * probabilities @ slopes).tolist(), strict=True))
    return {"cost_to_go": day.sign * float(probabilities @ values), "state_values": worth}


def _next_states(found: Evaluation) -> Array:
    plans = found.outcomes.solutions
    assert plans is not None
    both = np.hstack([np.tile(found.x, (len(plans), 1)), plans])
    return both[:, next_state_columns(found.problem, 1)[0]]


def _states_after(
    day: TwoStageProblem, surrogate: Any, x: Array, few: ScenarioSet, request: PeriodRequest
) -> Array | None:
    """Each scenario's next state, if it has a recourse. One of the first stage needs no solve."""
    columns = next_state_columns(day, len(few))
    if (columns < len(x)).all():
        return x[columns]
    with contextlib.suppress(RecourseError):
        return _next_states(own_cost(day, surrogate, x, few, request.evaluator))
    return None


def _fewer(scenarios: ScenarioSet, most: int) -> ScenarioSet:
    """Equal scenarios as one, and then at most so many that stand for all."""
    assert scenarios.given is not None
    return scenarios.take(*representatives(scenarios.given.values, scenarios.probabilities, most))
