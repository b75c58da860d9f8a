"""Seeded quadratic problems against Gurobi's optima, and prices against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import neur2sp_jax as n2
from neur2sp_jax.exact.benders import multicut
from neur2sp_jax.exact.bounding import extensive
from neur2sp_jax.exact.extensive import form
from neur2sp_jax.problem.hessians import NotConvex, squares
from neur2sp_jax.recourse.cuts.relaxation import Relaxation
from neur2sp_jax.recourse.oracle import solve_batch
from neur2sp_jax.recourse.outcomes import Batch
from neur2sp_jax.solvers import LinearModel, SolverOptions, Status, solve_model
from neur2sp_jax.solvers.backends import piqp as quadratic
from tests.quadratic.models import Case

UNITS = [(1, 1, 1), (1e4, 1e-3, 1e6), (1e-4, 1e3, 1e-5), (1e5, 1e5, 1e2)]
RISKS = [None, None, n2.CVaR(0.6, 0.7), None, n2.CVaR(0.5, 1.0), None, None]
HIGHS = SolverOptions("highs")


def case(seed):
    integers, curved = ["", "x", "xy"][seed % 3], ["xy", "x", "y", "xyc", "c"][seed % 5]
    return Case(seed, integers, UNITS[seed // 2 % 4], curved)


@pytest.mark.parametrize("seed", range(15))
def test_the_extensive_form_and_the_cuts_both_prove_the_optimum(seed):
    problem, risk = case(seed).problem(), RISKS[seed % 7]
    optimum, common = case(seed).optimum(risk), {"risk": risk, "solver": "highs", "workers": 1}
    for found in (n2.extensive(problem, **common), n2.solve(problem, None, certify=True, **common)):
        assert found.status == "optimal"
        assert [found.objective, found.lower_bound] == pytest.approx([optimum] * 2, rel=2e-6, abs=0)


@pytest.mark.parametrize("seed", [0, 3, 4, 15])
def test_outer_approximation_stands_in_where_the_qp_solver_fails(seed, monkeypatch):
    monkeypatch.setattr(quadratic, "_piqp", lambda *problem: None)
    found = n2.extensive(case(seed).problem(), solver="highs", workers=1)
    assert found.objective == pytest.approx(case(seed).optimum(), rel=2e-6, abs=0)


def test_a_wrong_answer_of_the_qp_solver_is_not_taken(monkeypatch):
    solve = quadratic._piqp
    monkeypatch.setattr(quadratic, "_piqp", lambda hessian, *rest: solve(1.3 * hessian, *rest))
    found = n2.extensive(case(0).problem(), solver="highs", workers=1)
    assert found.objective == pytest.approx(case(0).optimum(), rel=2e-6)


@pytest.mark.parametrize("seed", [0, 3, 12, 15])
def test_prices_and_subgradients_are_derivatives(seed):
    own, step = case(seed), 1e-4
    problem, table = own.problem(), own.table()
    solution = n2.extensive(problem, workers=1)

    def costs(name, shift):
        moved = table | {name: table[name] + shift}
        return n2.evaluate(problem, solution, moved, fresh=0, workers=1).plans()["cost"]

    prices, scenarios = solution.prices(), problem.scenario_set().values
    up, now, down = (costs("need", shift) / own.units[2] for shift in (step, 0, -step))
    total = (prices["need0"] + 4 / 3 * prices["need1"]) * own.units[1] / own.units[2]
    low, high = np.sort([(up - now) / step, (now - down) / step], axis=0)  # They part at a kink.
    assert (low - 1e-4 <= total).all() and (total <= high + 1e-4).all()
    assert problem.scenario_set().probabilities @ now * own.units[2] == pytest.approx(
        solution.objective
    )

    x = np.tile(problem.decision(solution), (len(scenarios), 1))
    found = solve_batch(Batch(problem.recourse, HIGHS, x, scenarios, subgradients=True))
    rates = problem.sign * found.scenario_slopes[:, problem.scenario_names.index("steep")]
    steeper = (costs("steep", step) - costs("steep", -step)) / (2 * step)
    assert rates / own.units[2] == pytest.approx(steeper / own.units[2], abs=1e-4)


@pytest.mark.parametrize("coupling", [0.0, 0.6])
def test_any_duals_and_any_point_give_a_cut_below_the_cost(coupling):
    rng = np.random.default_rng(0)
    hessian = np.diag([1.0, 2, 0]) + coupling * np.ones((3, 3))
    second = n2.Stage(
        [1, -2, 3], rng.uniform(0.5, 1, (2, 3)), row_lower=0, upper=9, hessian=hessian
    )
    random = [n2.RandomEntry("need", "rhs", 0), n2.RandomEntry("need", "rhs", 1)]
    values = rng.uniform(2, 6, (20, 1))
    problem = n2.TwoStageProblem(n2.Stage([1, 1]), second, np.eye(2), random, values)
    relaxation = Relaxation.of(problem.recourse, problem.first, values)
    point = relaxation.at(np.ones(2), soft=False)
    solved = [solve_model(relaxation.model(point, index), HIGHS) for index in range(20)]
    duals, y = np.array([r.row_duals for r in solved]), np.array([r.x for r in solved])
    exact = relaxation.cuts(point, duals, y).at(np.ones(2))
    assert exact == pytest.approx([result.objective for result in solved], abs=1e-7)
    for noise in (1e-3, 0.1, 3):
        rough = (part + noise * rng.normal(size=part.shape) for part in (duals, y))
        cuts, x = relaxation.cuts(point, *rough), np.ones(2) + noise * rng.random(2)
        true = solve_batch(Batch(problem.recourse, HIGHS, np.tile(x, (20, 1)), values)).values
        assert np.isfinite(cuts.levels).all() and (cuts.at(x) <= true + 1e-8).all()


@pytest.mark.parametrize("seed", range(6))
def test_squares_add_up_to_a_singular_hessian_in_any_units(seed):
    rng = np.random.default_rng(seed)
    units, loadings = 10.0 ** rng.integers(-5, 6, 12), rng.normal(size=(2 + 2 * seed, 12))
    plain = loadings.T @ loadings
    factor = squares(sp.csr_array(plain * np.outer(units, units))).toarray() / units
    assert factor.T @ factor == pytest.approx(plain, abs=1e-8)
    with pytest.raises(NotConvex):
        least = np.linalg.eigvalsh(plain)[0]
        squares(sp.csr_array((plain - (least + 1e-4) * np.eye(12)) * np.outer(units, units)))


@pytest.mark.parametrize("integer", [False, True])
def test_no_solution_and_no_least_one_are_told_apart(integer):
    stage = n2.Stage([-1e4, -1], [[1, -1]], lower=-np.inf, integer=integer, hessian=[2, 0])
    model = LinearModel.of_stage(stage, stage.cost, stage.hessian)
    assert solve_model(model, HIGHS).status == Status.UNBOUNDED
    bounded = replace(model, row_lower=np.ones(1))
    assert solve_model(bounded, HIGHS).objective == pytest.approx(-(5000.5**2) + 1)
    assert solve_model(bounded.with_rows([[1, -1]], upper=0), HIGHS).status == Status.INFEASIBLE


@pytest.mark.parametrize("risk", [None, n2.CVaR(0.6, 0.7)])
def test_the_multicut_master_takes_quadratic_costs(risk, monkeypatch):
    monkeypatch.setattr(multicut, "_FEWEST_ENTRIES", 0)
    monkeypatch.setattr(extensive, "_MOST_ENTRIES", 0)
    monkeypatch.setattr(form, "_MOST_QP_ENTRIES", 0)
    found = n2.solve(case(15).problem(), None, certify=True, risk=risk, workers=1)
    optimum = case(15).optimum(risk)
    assert [found.objective, found.lower_bound] == pytest.approx([optimum] * 2, rel=2e-6)


def test_a_continuous_problem_of_many_scenarios_is_solved_as_one_qp():
    problem, table = case(0).problem(), case(0).table(1500)
    problem = replace(problem, derivation=None, distribution=problem.scenario_set())
    found = n2.solve(problem, None, table, certify=True, workers=1)
    assert (found.status, found.found_by) == ("optimal", "extensive")
