"""Derives feasibility cuts from pairs of a decision and a scenario that have no recourse."""

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import NEVER, Deadline
from neur2sp_jax._base.tolerances import ROUNDING
from neur2sp_jax.problem import Recourse
from neur2sp_jax.problem.cuts import DualObjective
from neur2sp_jax.problem.feasibility_cuts import FeasibilityCuts, merge
from neur2sp_jax.problem.stack import Stack
from neur2sp_jax.recourse.cuts.farkas import LeastViolation
from neur2sp_jax.recourse.cuts.relaxation import reduced_costs
from neur2sp_jax.recourse.rhs import realise, subproblem
from neur2sp_jax.solvers import SolverOptions


def learn_cuts(
    recourse: Recourse,
    decisions: Array,
    scenarios: Array,
    options: SolverOptions,
    deadline: Deadline = NEVER,
) -> FeasibilityCuts:
    """Cuts that exclude infeasible pairs: row `i` of `decisions` with row `i` of `scenarios`.

    A pair gives none if its LP relaxation is feasible, or if the proof rests on a random entry of
    `W`. Pairs that the `deadline` leaves no time for give none either.
    """
    least, objective = LeastViolation(options), DualObjective.of(recourse)
    found = [FeasibilityCuts.empty(decisions.shape[1], scenarios.shape[1])]
    for x, values in zip(decisions, scenarios, strict=True):
        if deadline.passed:
            break
        model = subproblem(recourse, realise(recourse, values[None], x[None]), 0)
        duals = least.multipliers(model, deadline)
        cut = None if duals is None else _cut(recourse, objective, duals)
        if cut is not None and cut.excess(x, values[None])[0, 0] > ROUNDING:
            found.append(cut)
    return merge(found)


def _cut(recourse: Recourse, objective: DualObjective, duals: Array) -> FeasibilityCuts | None:
    """The cut from any row multipliers, if they give one."""
    usable = np.isfinite(np.where(duals > 0, recourse.row_lower, recourse.row_upper))
    duals = np.where(usable, duals, 0.0)
    if not duals.any() or duals[recourse.targets["recourse"].rows].any():
        return None
    duals = duals[None] / abs(duals).max()
    reduced = reduced_costs(0.0, Stack.of(recourse.matrix, recourse.matrix.data[None]), duals)
    cut = objective.cuts(np.hstack([duals, reduced]))
    if np.isinf(cut.levels[0]):
        return None
    decision, scenario, weights = np.hsplit(cut.gradients, np.cumsum(objective.sizes))
    product, *places = objective.places.T
    products = sp.csr_array((weights[0, product] * objective.factors, places), objective.sizes)
    columns, values, factors = sp.find(products)
    places = np.column_stack([np.zeros(len(factors), int), columns, values])
    return FeasibilityCuts(decision, -scenario, -cut.levels, places, factors)
