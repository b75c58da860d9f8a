"""One contract for both back ends."""

from dataclasses import astuple, replace

import numpy as np
import pytest
import scipy.sparse as sp

from neur2sp_jax import InputError
from neur2sp_jax.solvers import LinearModel, Session, SolverOptions, Status, solve_model
from neur2sp_jax.solvers.licence import choose_solver
from tests.builders import scipy_optimum


def random_model(rng, integer):
    matrix = rng.uniform(0.5, 2, (4, 6))
    middle = matrix @ rng.integers(0, 3, 6)
    low, high = middle - [1, np.inf, 0, 2], middle + [np.inf, 1, 0, 2]  # noqa: RUF005
    bounds = np.zeros(6), rng.integers(3, 6, 6).astype(float)
    return LinearModel(
        rng.normal(size=6), sp.csr_array(matrix), low, high, *bounds, np.arange(6) < integer
    )


@pytest.mark.parametrize("integer", [0, 3])
def test_one_loaded_model_follows_every_change(solver, integer):
    rng, session = np.random.default_rng(0), Session(SolverOptions(solver, gap=0))
    for _ in range(8):
        model = random_model(rng, integer)
        assert session.solve(model).objective == pytest.approx(
            scipy_optimum(*astuple(model)[:7]), abs=1e-5
        )
    x = session.solve(model).x
    cut = model.with_rows(model.cost[None], lower=model.cost @ x + 0.01)
    result = session.solve(cut)
    assert result.objective == pytest.approx(scipy_optimum(*astuple(cut)[:7]), abs=1e-5)
    assert (session.builds, result.solver) == (1, solver)


def test_duals_are_derivatives(solver):
    model = random_model(np.random.default_rng(1), 0)
    base, shift = Session(SolverOptions(solver)).solve(model, duals=True), 1e-4 * np.arange(1, 5)
    moved = replace(model, row_lower=model.row_lower + shift, row_upper=model.row_upper + shift)
    change = scipy_optimum(*astuple(moved)[:7]) - base.objective
    assert change == pytest.approx(base.row_duals @ shift, abs=1e-9)


@pytest.mark.parametrize("integer", [0, 3])
def test_failures_have_a_status_and_no_stale_value(solver, integer):
    model, session = random_model(np.random.default_rng(2), integer), Session(SolverOptions(solver))
    assert session.solve(model).status == Status.OPTIMAL
    infeasible = session.solve(replace(model, upper=np.zeros(6)))
    assert (infeasible.status, infeasible.x) == (Status.INFEASIBLE, None)
    assert np.isnan(infeasible.objective)
    assert session.solve(model.with_columns(np.array([-1.0]))).status == Status.UNBOUNDED


def test_a_stopped_solve_keeps_a_valid_bound(solver):
    rng = np.random.default_rng(3)
    matrix, size = rng.uniform(1, 99, (30, 200)), np.ones(200)
    rows = (sp.csr_array(matrix), np.full(30, -np.inf), matrix.sum(axis=1) / 2)
    model = LinearModel(
        -matrix.mean(axis=0) - 20 * rng.random(200), *rows, 0 * size, size, size > 0
    )
    result = solve_model(model, SolverOptions(solver, gap=0, work_limit=0.02, light=True))
    assert result.status == Status.LIMIT
    assert solve_model(model.relaxed(), SolverOptions(solver)).objective - 1e-6 <= result.bound
    assert result.x is None or result.bound < result.objective


def test_auto_respects_the_licence():
    assert choose_solver("auto", 2000, 2000) == "gurobi"
    if choose_solver("auto", 2001, 1) == "gurobi":
        pytest.skip("this Gurobi licence has no size limit")
    with pytest.raises(InputError, match="`solver='highs'`"):
        choose_solver("gurobi", 1, 2001)


def test_the_papers_preset_reaches_gurobi(monkeypatch):
    import gurobipy as gp

    seen, original = {}, gp.Model.setParam
    monkeypatch.setattr(
        gp.Model, "setParam", lambda m, k, v: (seen.update({k: v}), original(m, k, v))
    )
    solve_model(random_model(np.random.default_rng(0), 3), SolverOptions("gurobi", preset="paper"))
    assert {"Presolve": 0, "MIPFocus": 2, "TimeLimit": 10800, "Cuts": 1}.items() <= seen.items()
