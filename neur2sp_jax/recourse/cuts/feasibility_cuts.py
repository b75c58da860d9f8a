"""Derives feasibility cuts from pairs of a decision and a scenario that have no recourse."""

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import NEVER, Deadline
from neur2sp_jax._base.tolerances import ROUNDING, cancelled
from neur2sp_jax.problem import Recourse
from neur2sp_jax.problem.feasibility_cuts import FeasibilityCuts, merge
from neur2sp_jax.recourse.cuts.farkas import LeastViolation
from neur2sp_jax.recourse.cuts.relaxation import reduced_costs
from neur2sp_jax.recourse.cuts.stack import Stack
from neur2sp_jax.recourse.oracle import realise, subproblem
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
    least = LeastViolation(options)
    found = [FeasibilityCuts.empty(decisions.shape[1], scenarios.shape[1])]
    for x, values in zip(decisions, scenarios, strict=True):
        if deadline.passed:
            break
        model = subproblem(recourse, realise(recourse, values[None], x[None]), 0)
        duals = least.multipliers(model, deadline)
        cut = None if duals is None else _cut(recourse, duals)
        if cut is not None and cut.excess(x, values[None])[0, 0] > ROUNDING:
            found.append(cut)
    return merge(found)


def _cut(recourse: Recourse, duals: Array) -> FeasibilityCuts | None:
    """The cut from any row multipliers, if they give one."""
    usable = np.isfinite(np.where(duals > 0, recourse.row_lower, recourse.row_upper))
    duals = np.where(usable, duals, 0.0)
    targets = recourse.targets
    if not duals.any() or duals[targets["recourse"].rows].any():
        return None
    duals = duals / abs(duals).max()
    reduced, by_decision = (
        reduced_costs(0.0, Stack.of(matrix, matrix.data[None]), duals[None])[0]
        for matrix in (recourse.matrix, recourse.technology)
    )
    terms, scenario = [], np.zeros(targets["cost"].weights.shape[1])
    for kind, factors in (
        ("row_lower", np.maximum(duals, 0)),
        ("row_upper", np.minimum(duals, 0)),
        ("lower", np.maximum(reduced, 0)),
        ("upper", np.minimum(reduced, 0)),
    ):
        used, random = factors != 0, factors[recourse.positions[kind]]
        terms += [factors[used] * getattr(recourse, kind)[used], random * targets[kind].offset]
        scenario -= targets[kind].weights.T @ random
    constant = -cancelled(np.concatenate(terms).sum(), abs(np.concatenate(terms)).sum())
    if not np.isfinite(constant):
        return None
    linking, size = targets["technology"], recourse.technology.shape[1]
    shares = sp.csr_array(
        (-duals[linking.rows], (linking.columns, np.arange(len(linking)))), (size, len(linking))
    )
    decision = shares @ linking.offset + by_decision
    products = sp.coo_array(shares @ linking.weights)
    products.eliminate_zeros()
    places = np.column_stack([np.zeros(products.nnz, int), products.row, products.col])
    return FeasibilityCuts(
        decision[None], scenario[None], np.array([constant]), places, products.data
    )
