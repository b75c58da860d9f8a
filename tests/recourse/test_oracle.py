from dataclasses import replace

import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.recourse.cuts.separability import Components
from neur2sp_jax.recourse.oracle import oracle_for, solve_batch
from neur2sp_jax.recourse.outcomes import Batch, Outcomes
from neur2sp_jax.recourse.rhs import subproblem
from neur2sp_jax.solvers import SolverOptions, Status, solve_model
from tests.builders import KINDS, optimum, random_problem, recourse_cost, true_objective


def pairs(problem, options, count, **more):
    rng = np.random.default_rng(0)
    x = rng.random((count, problem.first.size))
    x = np.where(problem.first.integer, x.round(), x)
    return Batch(problem.recourse, options, x, problem.sample(rng, count).values, **more)


def fresh_oracle(batch):
    return type(oracle_for(batch))(batch.recourse, batch.options)


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_values_match_an_independent_solve(solver, seed, integer):
    problem = random_problem(seed, "continuous", integer, maximize=seed == 1)
    batch = pairs(problem, SolverOptions(solver), 8)
    oracle = fresh_oracle(batch)
    expected = [
        recourse_cost(problem, *pair) for pair in zip(batch.decisions, batch.scenarios, strict=True)
    ]
    assert oracle.evaluate(batch).values == pytest.approx(expected, abs=1e-4)
    sessions = oracle.solver.sessions if integer else [oracle.session]
    assert max(session.builds for session in sessions) == 1


@pytest.mark.parametrize("maximize", [False, True])
def test_subgradients_match_finite_differences(solver, maximize):
    problem = random_problem(4, "continuous", maximize=maximize, scenarios=30)
    batch = pairs(problem, SolverOptions(solver), 12, subgradients=True)
    rng = np.random.default_rng(1)
    dx, ds = 1e-6 * rng.normal(size=(12, 4)), 1e-6 * rng.normal(size=(12, 8))
    base = solve_batch(batch)
    moved = solve_batch(
        replace(batch, decisions=batch.decisions + dx, scenarios=batch.scenarios + ds)
    )
    predicted = (base.decision_slopes * dx).sum(axis=1) + (base.scenario_slopes * ds).sum(axis=1)
    assert moved.values - base.values == pytest.approx(predicted, abs=1e-8)


@pytest.mark.parametrize("name", ["cflp_6_8", "invp_i_h", "sslp_random_3_6"])
def test_reduction_keeps_the_optimum(solver, name):
    batch = pairs(n2.load_problem(name), SolverOptions(solver), 15)
    data = batch.recourse.realise(batch.scenarios, batch.decisions)
    unreduced = [
        solve_model(subproblem(batch.recourse, data, i), batch.options).objective for i in range(15)
    ]
    assert fresh_oracle(batch).evaluate(batch).values == pytest.approx(unreduced, rel=1e-5)


@pytest.mark.parametrize("name", ["cflp_6_8", "sslp_random_3_6"])
def test_a_decision_that_returns_gets_each_scenarios_own_data(name):
    problem = n2.load_problem(name)
    batch = pairs(problem, SolverOptions(), 12)
    batch = replace(batch, decisions=batch.decisions[[0, 1, 1, 2] * 3])
    expected = [
        recourse_cost(problem, *pair) for pair in zip(batch.decisions, batch.scenarios, strict=True)
    ]
    values = fresh_oracle(batch).evaluate(batch).values
    assert values == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("integer", [False, True])
def test_an_entry_that_only_scenarios_set_is_part_of_the_structure(integer):
    """Its stored zero neither splits the recourse, nor makes a row's terms integers."""
    second = n2.Stage([3, 4, 3, 3], np.eye(4), row_lower=[4.2, 3, 2, 1], integer=integer)
    random = [n2.RandomEntry("a", "recourse", 0, 1), n2.RandomEntry("b", "technology", 3, 3)]
    values, linking = [[0.45, 0.5], [1.1, 2.0], [0.0, 0.0]], np.diag([1, 1, 1, 0])
    first = n2.Stage([2.5, 3.5, 2, 1], upper=5, integer=integer)
    problem = n2.TwoStageProblem(first, second, linking, random, values)
    scenarios = problem.own_scenarios()
    parts = Components.of(problem.recourse, scenarios.probabilities)
    assert parts.of_column.tolist() == [0, 0, 1, 2]
    found = n2.solve(problem, None, certify=True, workers=1)
    assert found.objective == pytest.approx(optimum(problem, scenarios))
    at_zero = n2.evaluate(problem, np.zeros(4), fresh=0, workers=1).objective
    assert at_zero == pytest.approx(true_objective(problem, np.zeros(4), scenarios))


def test_equal_subproblems_are_solved_once():
    batch = pairs(n2.load_problem("invp_b_e"), SolverOptions(), 5000)
    assert fresh_oracle(batch).evaluate(batch).solver_calls <= 256


def test_dropped_columns_let_a_large_recourse_fit_the_restricted_licence():
    problem, x = n2.load_problem("cflp_50_50"), np.arange(50) < 3
    assert problem.second.size > 2000
    assert n2.evaluate(problem, x, 1, fresh=0, solver="gurobi", work_limit=0.05).solver == "gurobi"


def test_a_stopped_solve_is_reported_with_its_distance_from_proof():
    problem, x = n2.load_problem("cflp_25_25"), np.arange(25) < 12
    rough = n2.evaluate(problem, x, 4, fresh=0, work_limit=0.003, workers=1)
    better = n2.evaluate(problem, x, 4, fresh=0, work_limit=0.3, workers=1)
    assert rough.limited_solves > 0
    assert rough.objective - rough.unproven <= better.objective <= rough.objective


@pytest.mark.parametrize(("first", "integer"), KINDS)
def test_the_extensive_form_matches_one_built_with_loops(solver, first, integer):
    problem = random_problem(5, first, integer, maximize=first == "mixed")
    scenarios, solution = problem.own_scenarios(), n2.extensive(problem, solver=solver, workers=1)
    assert (solution.status, solution.solver) == ("optimal", solver)
    assert solution.objective == pytest.approx(optimum(problem, scenarios), abs=1e-4)
    assert solution.objective == pytest.approx(
        true_objective(problem, solution.x, scenarios), abs=1e-4
    )
    if integer:
        assert solution.history[-1]["objective"] == pytest.approx(solution.objective, abs=1e-3)


def test_an_extensive_form_too_large_for_memory_is_refused_at_once():
    with pytest.raises(n2.InputError, match="GiB"):
        n2.extensive(n2.load_problem("cflp_50_50"), 5_000_000)


def test_a_second_solve_keeps_the_better_value_and_the_better_bound():
    def outcomes(values, bounds):
        count = len(values)
        status = np.where(np.equal(values, bounds), Status.OPTIMAL, Status.LIMIT)
        return Outcomes(np.array(values, float), np.array(bounds, float), status, np.zeros(count))

    old = outcomes([9, 9, 9, 9], [2, 5, 2, 2])
    merged = old.bettered(np.array([3, 1, 0]), outcomes([7, 8, 12], [7, 3, 6]))
    assert (merged.values.tolist(), merged.bounds.tolist()) == ([9, 8, 9, 7], [6, 5, 2, 7])
    assert merged.limited.tolist() == [True, True, True, False]
