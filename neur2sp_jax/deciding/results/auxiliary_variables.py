"""A user's decision leaves out the first stage's auxiliary variables. This finds their values."""

from dataclasses import replace
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.tolerances import MARGINAL
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.problem.hessians import curved
from neur2sp_jax.recourse.evaluation import EVALUATION_GAP, Evaluation
from neur2sp_jax.recourse.explaining import why_not_feasible
from neur2sp_jax.solvers import LinearModel, SolverOptions, solve_model
from neur2sp_jax.tables.vectors import named_vector


def full_decision(problem: TwoStageProblem, x: Any, ignore: Any = ()) -> Array:
    """`problem.decision`, for a decision without its auxiliaries, at their cheapest values."""
    first = problem.first
    if first.own.all():
        return problem.decision(x, ignore=ignore)
    given = named_vector(x, first.own_names, "The decision", None, ignore)
    if given.shape != (len(first.own_names),):
        raise InputError(
            f"The decision has shape {given.shape}; expected {len(first.own_names)} values, one "
            "for each first-stage variable."
        )
    point = np.zeros(first.size)
    point[first.own] = given
    if (full := _completed(problem, point)) is None:
        reason = why_not_feasible(problem, point)
        raise InputError(f"The decision is infeasible. Correct it. {reason}".rstrip())
    return problem.decision(full)


def restored(problem: TwoStageProblem, x: Any) -> Array:
    """A solution's own decision, with any auxiliaries. Without those it needs no check."""
    return np.asarray(x, float) if problem.first.own.all() else full_decision(problem, x)


def with_cheapest_auxiliaries(evaluation: Evaluation) -> Evaluation:
    """A search may leave slack in the auxiliaries, which is no part of the true cost."""
    problem = evaluation.problem
    evaluation = replace(evaluation, x=problem.first.attained(evaluation.x))
    costly = (problem.first_cost != 0) | curved(problem.first.hessian, problem.first.size)
    if not costly[~problem.first.own].any():
        return evaluation
    full = _completed(problem, evaluation.x)
    if full is None or problem.first_stage_cost(full) >= evaluation.first_cost:
        return evaluation
    return replace(evaluation, x=full)  # No second-stage row has a first-stage auxiliary.


def _completed(problem: TwoStageProblem, point: Array) -> Array | None:
    first, own = problem.first, problem.first.own
    model = replace(
        LinearModel.of_stage(first, np.where(own, 0.0, problem.first_cost), first.convex_hessian),
        lower=np.where(own, point, first.lower),
        upper=np.where(own, point, first.upper),
        integer=first.integer & ~own,
    )
    linked = np.diff(first.matrix[:, np.flatnonzero(~own)].indptr) > 0
    model = model.keeping_rows(first.cones.spread(linked) if first.cones else linked)
    found = solve_model(model, options := SolverOptions("highs", EVALUATION_GAP)).x
    if found is None and model.cones:  # A decision on a cone's edge may lie a hair outside it.
        room = 3 * MARGINAL * abs(point)
        model = replace(model, lower=model.lower - room, upper=model.upper + room)
        found = solve_model(model, options).x
    return None if found is None else np.where(own, point, found)
