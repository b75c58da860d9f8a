"""The cut that multipliers give, against costs from scipy."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from neur2sp_jax.problem.cuts import DualObjective
from neur2sp_jax.recourse.rhs import realise, subproblem
from neur2sp_jax.solvers import Session, SolverOptions
from tests.builders import random_problem, recourse_cost


def solved_pairs(kinds):
    """A problem in which only these kinds of entry are random, with pairs and their duals."""
    problem, rng = random_problem(1, "continuous"), np.random.default_rng(0)
    random = [entry for entry in problem.random if entry.kind in kinds]
    x, values = rng.uniform(0, 3, (8, 4)), rng.uniform(0.5, 2, (8, len(random)))
    problem = replace(problem, random=random, distribution=values)
    data, session = realise(problem.recourse, values, x), Session(SolverOptions("highs"))
    results = [session.solve(subproblem(problem.recourse, data, k), duals=True) for k in range(8)]
    return problem, x, values, np.array([np.append(r.row_duals, r.column_duals) for r in results])


def test_a_cut_touches_its_own_pair_and_lies_below_all_others():
    problem, x, values, multipliers = solved_pairs(
        ("rhs", "row_upper", "technology", "upper", "lower")
    )
    objective = DualObjective.of(problem.recourse)
    cuts, inputs = objective.cuts(multipliers), objective.inputs(x, values)
    table = np.array([cuts.at(row[1:]) for row in inputs])
    costs = np.array([recourse_cost(problem, *pair) for pair in zip(x, values, strict=True)])
    assert table.diagonal() == pytest.approx(costs) and (table.max(axis=1) <= costs + 1e-7).all()
    sparse = objective.signed(sp.csr_array(multipliers)) @ objective.terms
    assert inputs @ sparse.T == pytest.approx(table)


def test_row_duals_alone_say_how_a_cut_moves_with_the_right_hand_sides():
    problem, x, values, multipliers = solved_pairs(("rhs", "row_upper"))
    objective = DualObjective.of(problem.recourse)
    found = objective.scenario_gradients(multipliers[:, :4])
    assert found.any() and found == pytest.approx(objective.gradients(multipliers, x, values)[1])


def test_a_multiplier_on_an_absent_limit_proves_nothing():
    objective = DualObjective.of(random_problem(0).recourse)
    levels = objective.cuts(np.eye(16)[:2]).levels  # The second row has no lower limit.
    assert np.isfinite(levels).tolist() == [True, False]
