"""A failed solve is tried again cold, and then with the other solver."""

import threading

import gurobipy as gp
import highspy
import pytest

from neur2sp_jax.solvers import Result, Session, SolverOptions, Status, licence, solve_model
from neur2sp_jax.solvers.backends.gurobi import GurobiBackend
from neur2sp_jax.solvers.backends.highs import HighsBackend
from tests.solvers.models import knapsack, reference
from tests.solvers.test_scaling import model_of

BACKENDS = {"gurobi": GurobiBackend, "highs": HighsBackend}


def test_a_bad_basis_is_not_kept_for_the_retry(solver, monkeypatch):
    model, session, solve = (
        knapsack(0).relaxed(),
        Session(SolverOptions(solver)),
        BACKENDS[solver].solve,
    )
    session.solve(model)
    warm = session._loaded.backend

    def spoiled(backend, request):
        if backend is not warm:
            return solve(backend, request)
        return (
            Result(Status.FAILED, solver)
            if request.strict
            else Result(Status.OPTIMAL, solver, model.upper, 0.0, 0.0)
        )

    monkeypatch.setattr(BACKENDS[solver], "solve", spoiled)
    result = session.solve(model)
    assert (result.solver, result.objective) == (solver, pytest.approx(reference(model)))


@pytest.mark.parametrize("model", [knapsack(1), knapsack(1).relaxed()], ids=["MIP", "LP"])
def test_the_other_solver_takes_what_one_cannot_solve(solver, model, monkeypatch):
    monkeypatch.setattr(BACKENDS[solver], "solve", lambda *_: Result(Status.FAILED, solver))
    result = solve_model(model, SolverOptions(solver))
    assert result.solver != solver and result.objective == pytest.approx(reference(model))
    monkeypatch.setattr(BACKENDS[result.solver], "solve", lambda *_: Result(Status.FAILED, ""))
    assert solve_model(model, SolverOptions(solver)).status == Status.FAILED


@pytest.mark.parametrize("known", [{}, {False: licence._Verdict()}])
@pytest.mark.parametrize("requested", ["auto", "gurobi"])
def test_gurobi_is_used_again_after_a_passing_licence_error(monkeypatch, requested, known):
    def refuse(**_):
        raise gp.GurobiError(10009, "No token is free")

    monkeypatch.setattr(licence, "_verdicts", dict(known))
    monkeypatch.setattr(licence, "_thread", threading.local())
    with monkeypatch.context() as outage:
        outage.setattr(gp, "Env", refuse)
        assert solve_model(knapsack(0), SolverOptions()).solver == "highs"
    assert solve_model(knapsack(0), SolverOptions(requested)).solver == "gurobi"


@pytest.mark.parametrize("threads", [2, 3])
def test_a_users_own_highs_model_runs_with_another_thread_count(threads):
    solve_model(knapsack(0).relaxed(), SolverOptions("highs"))
    own = highspy.Highs()
    own.setOptionValue("output_flag", False)
    own.setOptionValue("threads", threads)
    own.addVariable(1, 4, 2)
    assert (own.run(), own.getObjectiveValue()) == (highspy.HighsStatus.kOk, 2)


@pytest.mark.parametrize(("price", "best"), [(1, 3.2), (-1, -1e12)])
def test_a_huge_bound_counts_only_where_it_binds(solver, price, best):
    model = model_of([price, 1], [[1, 0.5]], [3.2], [1e12, 9], [False, True], lower=[-1e12, 0.0])
    model = model.with_rows([[0, 1]], upper=0.5)
    assert solve_model(model, SolverOptions(solver)).objective == pytest.approx(best)
