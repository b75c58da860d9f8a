"""The multicut master, shared duals and passes over the tail, against plain solves."""

import contextlib
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

import neur2sp_jax as n2
from neur2sp_jax._base.clock import NEVER
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.exact.benders import multicut, subproblems
from neur2sp_jax.exact.benders.dual_pool import DualPool, can_share
from neur2sp_jax.exact.benders.engine import Engine
from neur2sp_jax.exact.benders.interior import ProximalProgram, minimise
from neur2sp_jax.exact.benders.subproblems import Subproblems
from neur2sp_jax.exact.bounding.root import Root
from neur2sp_jax.problem.cuts import Cuts
from neur2sp_jax.recourse.evaluation import Evaluator
from tests.builders import random_problem, recourse_cost
from tests.exact.problems import design


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(multicut, "_FEWEST_ENTRIES", 0)
    monkeypatch.setattr(subproblems, "_FEWEST_TAIL_ENTRIES", 0)
    monkeypatch.setattr("neur2sp_jax.exact.bounding.extensive._MOST_ENTRIES", 0)


def awkward(seed, scenarios=30):
    """An LP with, by the bits of `seed`: only random right-hand sides, an equation, a fixed and a
    free variable, decisions without a recourse, and large costs.
    """
    problem = random_problem(seed, "continuous", maximize=seed % 3 == 0, scenarios=scenarios)
    first, second, table = problem.first, problem.second, problem.own_scenarios()
    weights = np.append(0, table.probabilities[1:] / table.probabilities[1:].sum())
    kept = 3 if seed & 1 else 8
    if seed & 2:
        first = replace(first, row_lower=2.5, row_upper=2.5)
    if seed & 4:
        first = replace(first, lower=[0.5, -np.inf, 0, 0], upper=[0.5, np.inf, 3, np.inf])
    if seed & 8:
        second = replace(second, upper=np.append(np.full(4, 3.0), np.full(8, 4.0)))
    if seed & 16 and seed & 1:
        first, second = (replace(stage, cost=1e6 * stage.cost) for stage in (first, second))
    table = n2.ScenarioSet(table.values[:, :kept], weights)
    return replace(
        problem, first=first, second=second, random=problem.random[:kept], distribution=table
    )


@pytest.mark.parametrize("seed", range(5))
def test_the_interior_point_method_finds_the_simplex_methods_optimum(seed):
    rng, groups = np.random.default_rng(seed), np.repeat(np.arange(20), 4)
    cuts, cost = Cuts(rng.normal(size=80), rng.normal(size=(80, 5))), rng.normal(size=5)
    box = Cuts(np.full(10, -1.0), np.vstack([np.eye(5), -np.eye(5)]))
    twice = Cuts(np.full(2, -0.5), np.ones((2, 5)))
    x, weights = minimise(ProximalProgram(cost, 0.0, cuts, groups, box, twice), 1e-8, NEVER)
    best = linprog(
        np.append(cost, np.ones(20)),
        *(np.hstack([cuts.gradients, -np.eye(20)[groups]]), -cuts.levels),
        *([[1] * 5 + [0] * 20], [0.5]),
        [(-1, 1)] * 5 + [(None, None)] * 20,
    )
    assert cost @ x + cuts.at(x).reshape(20, 4).max(axis=1).sum() == pytest.approx(best.fun)
    assert weights == pytest.approx(-best.ineqlin.marginals, abs=1e-4)


@pytest.mark.parametrize("seed", [0, 3, 6, 9, 14, 31])
@pytest.mark.parametrize("risk", [None, n2.CVaR(0.8), n2.CVaR(0.6, 0.4)])
def test_regularised_decomposition_alone_proves_the_optimum(monkeypatch, seed, risk):
    plain, step = [], Root.step
    monkeypatch.setattr(Root, "step", lambda root: plain.append(root._engine.best) or step(root))
    problem = awkward(seed)
    found = n2.solve(problem, None, certify=True, risk=risk, workers=1)
    best = n2.extensive(problem, risk=risk, workers=1).objective
    assert (found.status, found.objective) == ("optimal", pytest.approx(best))
    assert not any(plain)


@pytest.mark.parametrize("risk", [None, n2.CVaR(0.7, 0.5)])
@pytest.mark.parametrize(
    "fault", ["exact.benders.interior._MOST_STEPS", "exact.benders.multicut._MOST_GROUPS"]
)
def test_a_multicut_master_that_fails_or_is_coarse_costs_no_proof(monkeypatch, fault, risk):
    monkeypatch.setattr(f"neur2sp_jax.{fault}", 3)
    problem = awkward(2)
    found = n2.solve(problem, None, certify=True, risk=risk, workers=1)
    best = n2.extensive(problem, risk=risk, workers=1).objective
    assert (found.status, found.objective) == ("optimal", pytest.approx(best))


@pytest.mark.parametrize("seed", [1, 5])
def test_shared_duals_never_overstate_a_cost_and_are_exact_where_they_were_found(seed):
    problem, rng = awkward(seed), np.random.default_rng(seed)
    scenarios, others = problem.own_scenarios(), rng.uniform(-1, 4, (20, 3))
    pool, points = DualPool(problem.recourse, scenarios.values), rng.uniform(0, 2, (4, 4))
    with contextlib.closing(Engine(Evaluator(problem), scenarios, NEVER, duals=pool)) as engine:
        own = [engine.separate(x).separation.outcomes.values for x in points[:3]]
    assert pool.best_cuts(points[0], scenarios.values).at(points[0]) == pytest.approx(
        own[0], abs=1e-4
    )
    true = np.array([recourse_cost(problem, points[3], row) for row in others])
    assert (pool.best_cuts(points[3], others).at(points[3]) <= true + 1e-9).all()
    assert len(pool) < 30 and can_share(problem.recourse) and not can_share(awkward(0).recourse)


@pytest.mark.parametrize("seed", range(4))
def test_under_pure_cvar_most_passes_solve_only_the_tail(monkeypatch, seed):
    problem = (
        design(seed, strict=seed > 1, scenarios=60)
        if seed % 2
        else random_problem(seed, "mixed", scenarios=60)
    )
    risk, sizes, separation = n2.CVaR(0.9), [], Subproblems.separate

    def counted(*arguments):
        found = separation(*arguments)
        sizes.append(len(found.cuts))
        return found

    monkeypatch.setattr(Subproblems, "separate", counted)
    found = n2.solve(problem, None, certify=True, risk=risk, workers=1)
    best = n2.extensive(problem, risk=risk, workers=1).objective
    assert (found.status, found.objective) == ("optimal", pytest.approx(best))
    assert min(sizes) < 30


def newsvendor(cost, scale):
    """The mean demand is negative, so the first decision says nothing of the optimum's size."""
    demand = scale * np.linspace([-3], [2], 20)
    short = n2.Stage([9.0, 10.0], [[1, 1]], row_lower=0)
    random = [n2.RandomEntry("demand", "rhs", row=0)]
    return n2.TwoStageProblem(n2.Stage([cost]), short, np.ones((1, 1)), random, demand)


@pytest.mark.parametrize("scale", [1e-6, 1e8])
def test_an_optimum_of_any_size_is_found_and_an_unbounded_problem_is_named(scale):
    found = n2.solve(newsvendor(1.0, scale), None, certify=True, workers=1)
    best = n2.extensive(newsvendor(1.0, scale), workers=1).objective
    assert (found.status, found.objective) == ("optimal", pytest.approx(best))
    with pytest.raises(InputError, match="unbounded"):
        n2.solve(newsvendor(-1.0, scale), None, certify=True, workers=1)
