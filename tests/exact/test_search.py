"""`improve`, `certify` and `extensive` as a user calls them."""

import itertools
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax._base.clock import NEVER, Deadline
from neur2sp_jax.exact.benders.duals import FILE_NAME, recall
from neur2sp_jax.exact.benders.engine import Engine
from neur2sp_jax.exact.search import quick_search, repair
from neur2sp_jax.recourse import time_estimate
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.solvers import SolverOptions
from tests.builders import optimum, random_network, random_problem, surrogate_of, true_objective
from tests.exact.problems import design, least_cost, siting
from tests.exact.test_engine import case


@pytest.mark.parametrize("family", ["flows", "strict", "every entry"])
@pytest.mark.parametrize("route", ["improve", "certify", "extensive"])
def test_every_route_finds_the_enumerated_optimum_under_risk(solver, family, route):
    problem, points, costs = case(family, 1)
    best = problem.objective(least_cost(problem, points, costs, 0.7, 0.5))
    shared = {"risk": n2.CVaR(0.7, 0.5), "solver": solver, "workers": 1}
    if route == "extensive":
        found = n2.extensive(problem, **shared)
    else:
        found = n2.solve(problem, None, **{route: route == "certify" or 60}, **shared)
    assert (found.status, found.objective) == ("optimal", pytest.approx(best, abs=1e-5))
    assert found.objective == pytest.approx((found.mean + found.cvar) / 2)


def test_the_source_of_the_decision_is_named(monkeypatch):
    monkeypatch.setattr("neur2sp_jax.exact.bounding.extensive._MOST_ENTRIES", 0)
    certain = design(0, scenarios=1)
    assert n2.solve(certain, None, improve=30, workers=1).found_by == "mean_value"
    assert n2.extensive(certain, workers=1).found_by == "extensive"
    assert n2.solve(design(0, strict=True), None, improve=30, workers=1).found_by == "search"


def test_a_problem_without_a_feasible_decision_says_so(solver):
    problem = design(0, strict=True)
    with pytest.raises(n2.InputError, match="no decision has a recourse"):
        n2.solve(problem, None, np.full((2, 4), 50), improve=30, solver=solver, workers=1)


def test_a_decision_without_a_recourse_is_repaired():
    problem, points, costs = case("strict", 0)
    found = repair(Evaluator(problem), problem.own_scenarios(), np.zeros(5))
    assert found.cost == pytest.approx(least_cost(problem, points, costs))


def test_a_short_search_depends_on_its_seed_alone():
    problem = n2.load_problem("sslp_random_12_12")
    runs = [
        quick_search(problem, problem.test_set(4), SolverOptions(), seed=3, effort=0.3)
        for _ in "ab"
    ]
    assert len(runs[0].decisions) > 1 and np.array_equal(runs[0].decisions, runs[1].decisions)


def test_an_interrupt_returns_the_best_decision_and_a_valid_bound(monkeypatch):
    problem, calls, separate = design(1), itertools.count(), Engine.separate

    def interrupted(*arguments, **options):
        if next(calls) == 4:
            raise KeyboardInterrupt
        return separate(*arguments, **options)

    monkeypatch.setattr(Engine, "separate", interrupted)
    found = n2.solve(problem, None, certify=True, workers=1)
    assert found.status == "interrupted"
    assert found.lower_bound <= optimum(problem, problem.own_scenarios()) <= found.objective + 1e-9


def test_a_dask_cluster_evaluates_the_scenarios(monkeypatch):
    from distributed import Client

    monkeypatch.setattr("neur2sp_jax.exact.benders.subproblems._SHARED_ENTRIES", 1)
    problem = siting(1)
    with Client(
        processes=False,
        n_workers=2,
        threads_per_worker=1,
        dashboard_address=None,
        host="127.0.0.1",
        protocol="tcp://",
    ) as client:
        found = n2.solve(problem, None, certify=True, workers=client)
    assert (found.status, found.objective) == (
        "optimal",
        pytest.approx(optimum(problem, problem.own_scenarios())),
    )


def test_kept_duals_bound_other_scenarios_before_any_solve(tmp_path):
    problem = design(0, scenarios=12)
    n2.solve(problem, None, certify=True, workers=1, workdir=tmp_path)
    other = problem.test_set(9, 1)
    engine = Engine(Evaluator(problem), other, NEVER)
    engine.consider(np.ones(5))
    box = problem.first.lower, problem.first.upper
    before, passes = engine.master.solve(*box, NEVER).objective, engine.passes
    engine.recall(recall(tmp_path, problem))
    after, best = engine.master.solve(*box, NEVER).objective, optimum(problem, other) - 3
    assert engine.passes == passes and before + 1 < after <= best + 1e-6
    assert recall(tmp_path, design(1)) is None


def test_damaged_duals_are_reported_and_replaced(tmp_path, caplog):
    (tmp_path / FILE_NAME).write_bytes(b"not an archive")
    assert n2.solve(design(0), None, certify=True, workers=1, workdir=tmp_path).status == "optimal"
    assert "is not used" in caplog.text and recall(tmp_path, design(0)) is not None


def test_a_stopped_extensive_form_is_no_worse_than_the_mean_value_decision(solver):
    problem = n2.load_problem("sslp_random_8_20")
    scenarios = problem.test_set(6)
    problem = replace(problem, second=replace(problem.second, integer=False))
    mean = n2.extensive(problem, [scenarios.values.mean(axis=0)], workers=1)
    found = n2.extensive(problem, scenarios, time_limit=0, solver=solver, workers=1)
    assert found.status == "time_limit"
    assert (
        found.objective
        <= n2.evaluate(problem, mean.x, scenarios, fresh=0, workers=1).objective + 1e-6
    )


@pytest.fixture
def slow_solver(monkeypatch):
    """A clock on which each call of a solver takes 3 ms, and nothing else takes time."""
    calls = []

    def counted(batch, solve=time_estimate.solve_batch):
        outcomes = solve(batch)
        calls.append(outcomes.solver_calls)
        return outcomes

    monkeypatch.setattr(time_estimate, "solve_batch", counted)
    monkeypatch.setattr(
        time_estimate, "time", SimpleNamespace(perf_counter=lambda: 0.003 * sum(calls))
    )


def test_an_evaluation_longer_than_the_limit_is_announced(caplog, slow_solver):
    rush = n2.Stage([7], [[1]], row_lower=0)
    random = [n2.RandomEntry("demand", "rhs", row=0), n2.RandomEntry("price", "cost", column=0)]
    many = n2.ScenarioSet(np.random.default_rng(0).uniform(1, 9, (2000, 2)))
    evaluator = Evaluator(n2.TwoStageProblem(n2.Stage([2]), rush, [[1]], random, many))
    time_estimate.warn_if_slow(evaluator, np.zeros(1), many, NEVER)
    assert not caplog.text
    time_estimate.warn_if_slow(evaluator, np.zeros(1), many, Deadline.after(0))
    assert "may take 6 s, more than the time allowed" in caplog.text


def test_scenarios_that_share_their_subproblems_raise_no_alarm(caplog, slow_solver):
    problem = n2.load_problem("invp_b_e")
    grid, x = problem.test_set(10_000), np.array([0.3, 2.7])
    assert time_estimate.warn_if_slow(Evaluator(problem), x, grid, Deadline.after(0)) <= 3
    assert not caplog.text


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"improve": -1}, "improve"),
        ({"improve": "60"}, "improve"),
        ({"improve": True}, "seconds"),
        ({"improve": 1, "seed": -3}, "seed"),
        ({"improve": 1, "risk": 0.9}, "CVaR"),
        ({"verify": 2}, "no surrogate"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(n2.InputError, match=cause):
        n2.solve(design(0), None, **arguments)


def test_a_spent_limit_on_verifying_still_gives_a_true_cost():
    problem = random_problem(0)
    surrogate = replace(
        surrogate_of(random_network(0, pooling="scenario", values=8)),
        fingerprint=problem.recourse.fingerprint,
        scenario_names=problem.scenario_names,
    )
    found = n2.solve(problem, surrogate, verify=4, time_limit=0, workers=1)
    assert found.status in ("time_limit", "optimal")
    assert found.objective == pytest.approx(
        true_objective(problem, found.x, problem.own_scenarios())
    )
