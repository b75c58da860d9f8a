"""Decides a small period by solving its extensive form, which needs no model of its recourse."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax.cost_to_go.cutting_planes import CostToGo, Epigraphs, PeriodSolver
from neur2sp_jax.cost_to_go.period_model import next_state_columns
from neur2sp_jax.embedding.surrogate.network import Network
from neur2sp_jax.exact.extensive.form import (
    entries_per_scenario,
    extensive_form,
    require_solvable,
    with_tail,
)
from neur2sp_jax.problem import CVaR, ScenarioSet, TwoStageProblem
from neur2sp_jax.problem.hessians import costs_at
from neur2sp_jax.solvers import SolverOptions

INSTANT_SCENARIOS = 48
"""An instant answer rests on at most so many scenarios, which stand for all."""

MOST_ENTRIES = 100_000
"""The size of an extensive form that is still solved directly."""

_MOST_INTEGERS = 200
_TOLERANCE = 1e-6  # Of how much the cost-to-go bends over the range in which it does.


@dataclass(frozen=True, eq=False)
class PeriodDecision:
    """A first-stage decision, with each scenario's own cost and next state."""

    x: Array
    costs: Array
    states: Array
    solver: str


def is_small(problem: TwoStageProblem) -> bool:
    """Whether a period's extensive form is solved about as fast as a surrogate's model."""
    first, known = problem.first, problem.known
    count = 1 if known is not None and known.revealed.all() else INSTANT_SCENARIOS
    entries = first.matrix.nnz + first.size + first.rows + count * entries_per_scenario(problem)
    integers = first.integer.sum() + count * problem.second.integer.sum()
    return bool(entries <= MOST_ENTRIES and integers <= _MOST_INTEGERS)


def decide(
    problem: TwoStageProblem,
    scenarios: ScenarioSet,
    network: Network | None,
    risk: CVaR,
    options: SolverOptions,
    deadline: Deadline,
) -> PeriodDecision | None:
    """Minimise the `risk` of a period's cost plus its cost-to-go. `None` if time runs out."""
    assert problem.derivation is not None and scenarios.given is not None
    count, weights, first = len(scenarios), scenarios.probabilities, problem.first.size
    model = extensive_form(problem, scenarios).with_columns(weights, -np.inf)
    heights = np.arange(-count, 0) + len(model.cost)
    data = problem.recourse.realise(scenarios.values)
    if not risk.neutral:
        costs = sp.block_diag(list(data.cost[:, None]))
        costs = sp.hstack([sp.csr_array((count, first)), costs, sp.eye_array(count)], "csr")
        model = with_tail(model, costs, weights, risk)
    today = np.array([problem.derivation.today[name] for name in problem.state])
    cost = CostToGo.of(network, scenarios.given.values, len(today))
    cost = replace(cost, levels=cost.levels - cost(today)[0].mean())
    states, tolerance = next_state_columns(problem, count), _TOLERANCE * cost.weights.sum()
    epigraphs = Epigraphs(cost, heights, states, today, tolerance)
    result = PeriodSolver(options, deadline).solve(model, epigraphs)
    require_solvable(problem, result, options)
    if result.x is None:
        return None
    x, plans = problem.first.snapped(result.x[:first]), result.x[first : heights[0]]
    later = costs_at(data.cost, data.hessians, plans.reshape(count, -1))
    return PeriodDecision(x, problem.first_stage_cost(x) + later, result.x[states], result.solver)
