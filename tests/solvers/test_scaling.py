"""Models whose numbers defeat a solver's absolute tolerances."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import neur2sp_jax as n2
from neur2sp_jax.exact.extensive.form import extensive_form
from neur2sp_jax.solvers import LinearModel, Rows, Session, SolverOptions, Status, solve_model
from neur2sp_jax.solvers.numerics.scaling import estimate_scaling
from tests.solvers.models import knapsack, reference


def model_of(cost, matrix, needs, upper=np.inf, integer=False, lower=0.0):
    """`matrix @ v >= needs`."""
    matrix, needs = sp.csr_array(np.array(matrix, float)), np.array(needs, float)
    columns = (np.full(len(cost), each) for each in (lower, np.array(upper, float), integer))
    return LinearModel(np.array(cost, float), matrix, needs, np.full(len(needs), np.inf), *columns)


def test_ordinary_models_are_left_alone():
    problem = n2.load_problem("cflp_10_10")
    form = extensive_form(problem, problem.sample(np.random.default_rng(0), 3))
    assert estimate_scaling(form).neutral and estimate_scaling(knapsack(0)).neutral


@pytest.mark.parametrize("big", [1e5, 1e7, 1e10])
@pytest.mark.parametrize("unit", [1e-3, 1, 1e4])
@pytest.mark.parametrize("sites", [1, 4])
def test_a_big_m_does_not_hide_a_fixed_charge(solver, big, unit, sites):
    """Each need is met from one of two sources, of which only the dearer has a low fixed charge."""
    block = [[1, 1, 0, 0], [-1, 0, big * unit, 0], [0, -1, 0, big * unit]]
    needs = np.kron(unit * np.arange(1, sites + 1), [1, 0, 0])
    binary = np.tile([False, False, True, True], sites)
    cost = np.tile([1 / unit, 3 / unit, 90, 40], sites)
    model = model_of(
        cost, np.kron(np.eye(sites), block), needs, np.where(binary, 1, np.inf), binary
    )
    result, best = solve_model(model, SolverOptions(solver)), 40 * sites + 1.5 * sites * (sites + 1)
    assert result.status == Status.OPTIMAL
    assert (result.objective, result.bound) == pytest.approx((best, best))


@pytest.mark.parametrize("seed", range(6))
def test_a_huge_big_m_gives_no_false_proof(solver, seed):
    """Sites with a fixed charge serve customers. Both solvers cut off the optimum of such data."""
    rng, binary = np.random.default_rng(seed), np.arange(20) >= 16
    cost = np.append(rng.uniform(1, 5, 16), rng.uniform(10, 90, 4))
    needs = np.append(rng.uniform(1, 20, 4), np.zeros(4))

    def sites(big):
        flows = np.vstack([np.tile(np.eye(4), 4), -np.kron(np.eye(4), np.ones(4))])
        matrix = np.hstack([flows, big * np.eye(8, 4, -4)])
        return model_of(cost, matrix, needs, np.where(binary, 1, np.inf), binary)

    for big in (1e6, 1e11):
        result = solve_model(sites(big), SolverOptions(solver))
        assert (result.objective, result.bound) == pytest.approx([reference(sites(80))] * 2)


def test_a_coefficient_that_would_crash_highs_is_refused():
    matrix = [[1e-3, 1e-3, 0], [-1e-3, 0, 9e14]]
    model = model_of([-1, 3, 5], matrix, [1e-3, 0], [np.inf, np.inf, 1], [False, False, True])
    with pytest.raises(n2.InputError, match="big-M"):
        solve_model(model, SolverOptions("highs"))


@pytest.mark.parametrize(
    ("size", "need", "units"),
    [
        (1e8, 2, 1),
        (1e4, 1e-3, 1),
        (1e8, 1e-3, 1),
        (3e7, 6e7 + 4, 3),
        (1e-8, 2.5e-8, 3),
        (0.1, 0.1 * 3, 3),
    ],
)
def test_a_small_need_takes_a_whole_unit(solver, size, need, units):
    trucks = n2.Stage([7.0, 9.0], [[size, size]], row_lower=0, integer=True)
    vans = n2.Stage([7.0], [[size]], row_lower=0, integer=True)
    random, options = [n2.RandomEntry("need", "rhs", row=0)], {"solver": solver, "workers": 1}
    for second in (trucks, vans):
        problem = n2.TwoStageProblem(n2.Stage([1.0], upper=1), second, [[0]], random, [[need]])
        assert n2.evaluate(problem, [0], fresh=0, **options).objective == 7 * units
        assert n2.extensive(problem, **options).lower_bound == pytest.approx(7 * units)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e9])
def test_rounding_in_a_decision_is_no_need(solver, unit):
    """A shortage costs a fixed charge in one problem, and is forbidden in the other."""
    charged = n2.Stage(
        [0, 50.0], [[1, 0], [-1, unit]], row_lower=0, upper=[np.inf, 1], integer=[False, True]
    )
    banned = n2.Stage([1.0], [[1], [0]], row_lower=0, upper=0)
    random, first = [n2.RandomEntry("need", "rhs", row=0)], n2.Stage([1 / unit])

    def cost(second, order):
        problem = n2.TwoStageProblem(first, second, [[1], [0]], random, [[0.7 * unit]])
        return n2.evaluate(problem, [order * unit], fresh=0, solver=solver, workers=1).objective

    assert cost(charged, 0.7 - 1e-14) == pytest.approx(0.7)
    assert cost(charged, 0.6999) == pytest.approx(50.6999)
    assert cost(banned, 0.69999999) == pytest.approx(0.7)
    with pytest.raises(n2.InputError, match="infeasible"):
        cost(banned, 0.6999)


@pytest.mark.parametrize("speck", [1e-14, 3e-12, 4e-10, 5e-8])
def test_a_speck_of_a_side_among_ordinary_ones_fails_nothing(solver, speck):
    matrix = np.eye(12) + np.eye(12, k=1) * (np.arange(12) > 1)
    model = model_of(np.ones(12), matrix, [speck, *range(1, 12)])
    result = solve_model(model, SolverOptions(solver))
    assert (result.status, result.objective) == (Status.OPTIMAL, pytest.approx(reference(model)))


def test_a_session_follows_data_that_drift(solver):
    session = Session(SolverOptions(solver))
    for size, price in [
        (1, 1),
        (1e15, 1),
        (1e-9, 1),
        (3, 1e-9),
        (1e12, 1e12),
        (2e12, 1e-12),
        (1, 1),
    ]:
        model = model_of([2 * price, 3 * price], [[1, 1], [-1, 0]], [5 * size, -2 * size])
        result = session.solve(model, duals=True)
        assert result.x == pytest.approx([2 * size, 3 * size], rel=1e-9, abs=0)
        assert result.row_duals == pytest.approx([3 * price, price], rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("money", "unit"), [(1, 1), (1e-9, 1), (1e12, 1), (1e-7, 1e8), (1e15, 1e8)]
)
def test_an_epigraph_is_sized_by_its_cuts(solver, money, unit):
    """Tangents close in on the minimum of `x + (x - 7)^2`, which is 6.75."""
    model = model_of([money / unit, 1], np.zeros((0, 2)), [], [20 * unit, np.inf])
    session = Session(SolverOptions(solver))
    for _ in range(18):
        result = session.solve(model)
        x = result.x[0] / unit
        model = model.with_rows([[-2 * (x - 7) * money / unit, 1]], money * (49 - x * x))
    assert result.objective / money == pytest.approx(6.75, rel=1e-6)
    assert session.builds <= 3


@pytest.mark.parametrize("money", [1e-9, 1e13])
def test_lazy_rows_starts_and_cutoffs_are_in_the_callers_units(money):
    def tangent(visit):
        x = visit.x[0]
        matrix = sp.csr_array([[-2 * (x - 7.2) * money, 1]])
        rows = Rows(matrix, np.array([money * (7.2**2 - x * x)]))
        return rows if visit.integer else None

    model = model_of([money, 1], np.zeros((0, 2)), [], [20, np.inf], [True, False])
    session, start = Session(SolverOptions("gurobi")), np.array([8, 0.64 * money])
    result = session.solve(model, lazy=tangent, start=start, cutoff=9 * money)
    assert result.objective / money == pytest.approx(7.04)
    assert session.solve(model, lazy=tangent, cutoff=7 * money).status == Status.CUTOFF


def test_a_fixed_cost_does_not_widen_the_gap(solver):
    model = knapsack(7)
    padded = model.with_columns(np.array([1e10]), lower=1.0, upper=1.0)
    result = solve_model(padded, SolverOptions(solver))
    assert (result.objective - 1e10, result.bound - 1e10) == pytest.approx([reference(model)] * 2)


@pytest.mark.parametrize("field", ["row_lower", "lower"])
def test_an_infinite_need_is_refused_and_leaves_nothing_behind(solver, field):
    session, model = Session(SolverOptions(solver)), model_of([3], [[1]], [4])
    assert session.solve(model).objective == 12
    with pytest.raises(n2.InputError, match=r"1e\+25 is too large"):
        session.solve(replace(model, **{field: np.array([1e25])}))
    assert session.solve(replace(model, upper=np.array([1e25]))).objective == 12
