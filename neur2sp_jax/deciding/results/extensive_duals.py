"""The duals of the extensive form, found one scenario at a time.

A good decision sits at a kink of the recourse cost, where a scenario's own duals are not unique:
a plant that is just large enough earns nothing or a fortune in the peak hour. The extensive form
picks the duals at which each first-stage variable earns its cost. Cutting planes in a small box
around the decision find those, as the master's multipliers mix the duals behind its cuts.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax._base.errors import SolverError
from neur2sp_jax._base.machine import available_memory
from neur2sp_jax.deciding.results.plans import with_integers_fixed
from neur2sp_jax.problem import ScenarioSet
from neur2sp_jax.problem.cuts import Cuts
from neur2sp_jax.problem.hessians import gradient_at, padded
from neur2sp_jax.recourse.evaluation import Evaluation
from neur2sp_jax.recourse.rhs import realise, subproblem
from neur2sp_jax.solvers import LinearModel, Result, Session, SolverOptions

_RADIUS = 1e-3  # Relative. It holds the nearest kinks of a decision that is optimal to a solver.
_SETTLED = 1e-7  # The master's gap, as a share of what the cost can change by within the box.
_ROUNDS = 200
_PENALTY = 1e3  # A scenario may stray from the decision at this many times the largest cost.
_ENTRY_BYTES = 800  # What a loaded LP takes, for each entry of its matrix.
_MEMORY_SHARE = 0.25  # Scenarios keep their own loaded LPs, and so their bases, within this.
_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _DualCuts(Cuts):
    """Each bounds a scenario's change of cost, in the step from the decision, by a row of duals."""

    scenarios: Array
    duals: Sparse


def extensive_duals(
    evaluation: Evaluation, scenarios: ScenarioSet, options: SolverOptions
) -> Array:
    """Each scenario's row duals, weighted as in the extensive form and in minimising form.

    `evaluation` must hold its solutions, at which integers are fixed. For a decision that is not
    optimal, the duals are those of the best decision in the box.
    """
    x, first, count = evaluation.x, evaluation.problem.first, len(scenarios)
    radius = np.where(first.integer, 0.0, _RADIUS * (abs(x) + _RADIUS * (abs(x).max() or 1.0)))
    size = _ENTRY_BYTES * (evaluation.problem.recourse.matrix.nnz + 1000)
    kept = int(np.clip(_MEMORY_SHARE * available_memory() // size, 1, count))
    sessions = [Session(options) for _ in range(kept)]
    models = [
        (sessions[min(k, kept - 1)], *_subproblem(evaluation, scenarios, k)) for k in range(count)
    ]
    cuts = _cuts(evaluation, models, np.zeros(len(x)))
    pull = abs(_first_gradient(evaluation)) + evaluation.probabilities @ abs(cuts.gradients)
    unit = min(pull @ radius or 1.0, _RADIUS * evaluation.scale)
    for _ in range(_ROUNDS):
        master = _solved(Session(options), _master(evaluation, cuts, radius, unit))
        assert master.x is not None and master.row_duals is not None
        step, shares = radius * master.x[: len(x)], master.row_duals[: len(cuts)]
        duals = sp.csr_array((shares, (cuts.scenarios, range(len(cuts))))) @ cuts.duals
        guess, found = np.full(count, -np.inf), _cuts(evaluation, models, step)
        np.maximum.at(guess, cuts.scenarios, cuts.at(step))
        if not (new := found.at(step) > guess + _SETTLED * unit).any():
            break
        cuts = _DualCuts.joined([cuts, found.take(np.flatnonzero(new))])
    else:
        _log.warning("The prices had not settled after %d rounds; they are approximate.", _ROUNDS)
    return duals.toarray()


def _first_gradient(evaluation: Evaluation) -> Array:
    problem = evaluation.problem
    return gradient_at(problem.first_cost, problem.first.convex_hessian, evaluation.x)


def _subproblem(
    evaluation: Evaluation, scenarios: ScenarioSet, number: int
) -> tuple[LinearModel, Sparse]:
    """A scenario's LP and its technology matrix. The LP is feasible at every nearby decision."""
    problem, values = evaluation.problem, scenarios.values[[number]]
    recourse, pattern = problem.recourse, problem.recourse.technology
    assert evaluation.outcomes.solutions is not None
    entries = recourse.technology_entries(values)[0]
    linking = sp.csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)
    model = subproblem(recourse, realise(recourse, values, evaluation.x[None]), 0)
    straying = sp.hstack([linking, -linking], format="csr")
    solution = evaluation.outcomes.solutions[number]
    largest = (
        max(abs(_first_gradient(evaluation)).max(), abs(model.gradient(solution)).max()) or 1.0
    )
    penalty = _PENALTY * largest / (scenarios.probabilities[number] or 1.0)
    moving = np.tile(np.where(problem.first.integer, 0.0, np.inf), 2)
    elastic = replace(
        model.with_columns(np.full(len(moving), penalty), upper=moving),
        matrix=sp.hstack([model.matrix, straying], format="csr"),
    )
    plan = np.append(solution, np.zeros(len(moving)))
    return with_integers_fixed(elastic, plan), linking


def _cuts(
    evaluation: Evaluation, models: list[tuple[Session, LinearModel, Sparse]], step: Array
) -> _DualCuts:
    """A cut for each scenario, from solving it a step away from the decision."""
    costs, subgradients, duals = [], [], []
    for session, model, linking in models:
        used = linking @ step
        moved = replace(model, row_lower=model.row_lower - used, row_upper=model.row_upper - used)
        result = _solved(session, moved)
        costs.append(result.objective)
        subgradients.append(-(linking.T @ result.row_duals))
        duals.append(sp.csr_array(np.array([result.row_duals])))
    gradients = np.array(subgradients)
    levels = costs - evaluation.outcomes.values - gradients @ step
    return _DualCuts(levels, gradients, np.arange(len(models)), sp.vstack(duals, "csr"))


def _master(evaluation: Evaluation, cuts: _DualCuts, radius: Array, unit: float) -> LinearModel:
    """Its cuts come first. Its variables are the step in radii, each scenario's change of cost in
    `unit`s, and for CVaR each scenario's excess over a threshold, and that threshold."""
    x, first, risk = evaluation.x, evaluation.problem.first, evaluation.risk
    weights, values = evaluation.probabilities, evaluation.outcomes.values
    count, scale = len(weights), np.where(radius > 0, radius, np.inf)
    each, caution = sp.eye_array(count, format="csr"), 0.0 if risk.neutral else risk.weight
    edge = values[risk.tail_weights(values, weights) > 0].min()
    activity, steps = first.matrix @ x, sp.diags_array(radius, format="csr")
    hessian = first.convex_hessian
    model = LinearModel(
        np.append(_first_gradient(evaluation) * radius / unit, (1 - caution) * weights),
        sp.hstack([sp.csr_array(-cuts.gradients * radius / unit), each[cuts.scenarios]], "csr"),
        cuts.levels / unit,
        np.full(len(cuts), np.inf),
        np.append(np.maximum(first.lower - x, -radius) / scale, np.full(count, -np.inf)),
        np.append(np.minimum(first.upper - x, radius) / scale, np.full(count, np.inf)),
        np.zeros(len(x) + count, bool),
        padded(None if hessian is None else steps @ hessian @ steps / unit, len(x) + count),
    ).with_rows(
        first.matrix @ steps,
        np.minimum(first.row_lower - activity, 0),
        np.maximum(first.row_upper - activity, 0),
    )
    if first.cones:
        model = replace(model, cones=replace(first.cones, rows=first.cones.rows + len(cuts)))
    if not caution:
        return model
    model = model.with_columns(caution * weights / (1 - risk.level))
    model = model.with_columns(np.array([caution]), lower=-np.inf)
    blocks = [sp.csr_array((count, len(x))), -each, each, sp.csr_array(np.ones((count, 1)))]
    return model.with_rows(sp.hstack(blocks), (values - edge) / unit)


def _solved(session: Session, model: LinearModel) -> Result:
    result = session.solve(model, duals=True)
    if result.row_duals is None:
        raise SolverError("The solver gave no prices for this decision. Try the other `solver`.")
    return result
