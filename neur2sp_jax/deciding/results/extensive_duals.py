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
class _Cut:
    """A scenario's cost, less that at the decision, is at least `level + subgradient @ step`."""

    scenario: int
    level: float
    subgradient: Array
    duals: Sparse

    def at(self, step: Array) -> float:
        return self.level + self.subgradient @ step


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
    models = [_subproblem(evaluation, scenarios, number) for number in range(count)]
    cuts: list[_Cut] = []
    step, guess, unit = np.zeros(len(x)), np.full(count, -np.inf), 0.0
    for _ in range(_ROUNDS):
        found = [
            _cut(evaluation, number, sessions[min(number, kept - 1)], *models[number], step)
            for number in range(count)
        ]
        if not cuts:
            pull = evaluation.probabilities @ abs(np.array([cut.subgradient for cut in found]))
            unit = (abs(_first_gradient(evaluation)) + pull) @ radius or 1.0
            unit = min(unit, _RADIUS * evaluation.scale)
        new = [cut for cut in found if cut.at(step) > guess[cut.scenario] + _SETTLED * unit]
        if not new:
            break
        cuts += new
        master = _solved(Session(options), _master(evaluation, cuts, radius, unit))
        assert master.x is not None and master.row_duals is not None
        step, shares = radius * master.x[: len(x)], master.row_duals[: len(cuts)]
        guess = np.full(count, -np.inf)
        np.maximum.at(guess, [c.scenario for c in cuts], [c.at(step) for c in cuts])
    else:
        _log.warning("The prices had not settled after %d rounds; they are approximate.", _ROUNDS)
    mix = sp.csr_array((shares, ([c.scenario for c in cuts], range(len(cuts)))), (count, len(cuts)))
    return (mix @ sp.vstack([cut.duals for cut in cuts])).toarray()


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


def _cut(
    evaluation: Evaluation,
    number: int,
    session: Session,
    model: LinearModel,
    linking: Sparse,
    step: Array,
) -> _Cut:
    used = linking @ step
    moved = replace(model, row_lower=model.row_lower - used, row_upper=model.row_upper - used)
    result = _solved(session, moved)
    assert result.row_duals is not None
    subgradient = -(linking.T @ result.row_duals)
    level = result.objective - evaluation.outcomes.values[number] - subgradient @ step
    return _Cut(number, float(level), subgradient, sp.csr_array(result.row_duals[None]))


def _master(evaluation: Evaluation, cuts: list[_Cut], radius: Array, unit: float) -> LinearModel:
    """Its cuts come first. Its variables are the step in radii, each scenario's change of cost in
    `unit`s, and for CVaR each scenario's excess over a threshold, and that threshold."""
    x, first, risk = evaluation.x, evaluation.problem.first, evaluation.risk
    weights, values = evaluation.probabilities, evaluation.outcomes.values
    count, scale = len(weights), np.where(radius > 0, radius, np.inf)
    each, caution = sp.eye_array(count, format="csr"), 0.0 if risk.neutral else risk.weight
    subgradients = np.array([cut.subgradient for cut in cuts]) * radius / unit
    edge = values[risk.tail_weights(values, weights) > 0].min()
    activity, steps = first.matrix @ x, sp.diags_array(radius, format="csr")
    hessian = first.convex_hessian
    model = LinearModel(
        np.append(_first_gradient(evaluation) * radius / unit, (1 - caution) * weights),
        sp.hstack(
            [sp.csr_array(-subgradients), each[[cut.scenario for cut in cuts]]], format="csr"
        ),
        np.array([cut.level for cut in cuts]) / unit,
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
