"""The L-shaped method and its trees, without the extensive form's help, against enumeration."""

import contextlib
import functools

import numpy as np
import pytest
import scipy.sparse as sp

import neur2sp_jax as n2
from neur2sp_jax._base.clock import NEVER
from neur2sp_jax.exact.benders import master
from neur2sp_jax.exact.benders.cuts import FEASIBILITY_CUT, MasterCuts
from neur2sp_jax.exact.benders.engine import Engine
from neur2sp_jax.exact.bounding.branch_and_cut import lazy_master, search_lazily
from neur2sp_jax.exact.bounding.root import Root
from neur2sp_jax.exact.bounding.tree import Tree
from neur2sp_jax.exact.budget import Budget
from neur2sp_jax.exact.extensive.form import require_first_stage
from neur2sp_jax.exact.heuristics.diving import Diving
from neur2sp_jax.problem import NEUTRAL
from neur2sp_jax.problem.cuts import Cuts
from neur2sp_jax.recourse.cuts.farkas import tightened
from neur2sp_jax.recourse.cuts.optimality_cuts import Block
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.solvers import SolverOptions
from tests.builders import optimum
from tests.exact.problems import FAMILIES, design, enumerated, least_cost, lots, risk_value


@functools.cache
def case(family, seed):
    problem = FAMILIES[family](seed)
    return problem, *enumerated(problem)


@contextlib.contextmanager
def rooted(problem, solver="auto", risk=NEUTRAL):
    evaluator = Evaluator(problem, SolverOptions(solver, 1e-7), risk=risk)
    with contextlib.closing(Engine(evaluator, problem.own_scenarios(), NEVER)) as engine:
        start = require_first_stage(problem, evaluator.options)
        engine.consider(start)
        root = Root(engine, start)
        while root.step():
            pass
        yield engine


def assert_proved(engine, best):
    assert engine.proved and engine.cost == pytest.approx(best, abs=1e-5)
    assert all(at.bound - 1e-5 <= best <= at.cost + 1e-5 for at in engine.history)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("seed", [0, 1])
def test_cuts_lie_below_every_integer_decision_and_feasibility_cuts_spare_the_feasible(
    family, seed
):
    problem, points, costs = case(family, seed)
    rng, values = np.random.default_rng(seed), problem.own_scenarios().values
    block = Block(problem.recourse, problem.first, values, SolverOptions("highs"))
    feasible = points[np.isfinite(costs).all(axis=1)]
    for x in [*points[::3], *rng.random((6, problem.first.size))]:
        found = block.separate(x, None, NEVER)
        foreign = block.estimate(x, rng.permutation(found.duals) * rng.uniform(0.5, 1.5))
        for cuts in (found.cuts, foreign):
            assert (cuts.levels + points @ cuts.gradients.T <= costs + 1e-6).all()
        feasibility_cuts = found.feasibility_cuts
        assert (feasibility_cuts.levels + feasible @ feasibility_cuts.gradients.T <= 1e-7).all()
        if problem.recourse.continuous and (listed := (points == x).all(axis=1)).any():
            true = costs[listed][0]
            assert np.isinf(true).any() or found.cuts.at(x) == pytest.approx(true)
            assert (feasibility_cuts.at(x) > 1e-6).any() == np.isinf(true).any()


@pytest.mark.parametrize("problem", [design(0), lots(0)], ids=["flows", "lots"])
def test_implied_bounds_close_most_of_a_big_ms_gap(problem):
    scenarios, first = problem.own_scenarios(), problem.first
    relaxed = n2.TwoStageProblem(
        n2.Stage(first.cost, upper=1),
        problem.second,
        problem.technology,
        problem.random,
        scenarios,
        constant=problem.constant,
    )
    weak, best = optimum(relaxed, scenarios), optimum(problem, scenarios)
    with rooted(problem) as engine:
        assert weak + 0.5 * (best - weak) < problem.objective(engine.bound) <= best + 1e-6


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("seed", [0, 1])
def test_the_tree_proves_the_enumerated_optimum(solver, family, seed):
    problem, points, costs = case(family, seed)
    risk = n2.CVaR(0.6, 0.7) if seed else NEUTRAL
    with rooted(problem, solver, risk) as engine:
        Tree(engine).run(lambda: False)
        assert_proved(engine, least_cost(problem, points, costs, risk.level, risk.weight))


@pytest.mark.parametrize("family", FAMILIES)
def test_gurobis_tree_proves_it_with_grouped_scenarios(family, monkeypatch):
    monkeypatch.setattr(master, "_PASS_ENTRIES", 0)
    monkeypatch.setattr(master, "_FEWEST_GROUPS", 2)
    problem, points, costs = case(family, 1)
    with rooted(problem, risk=n2.CVaR(0.5, 0.5)) as engine:
        engine.consider(points[np.isfinite(costs).all(axis=1)][-1])
        assert search_lazily(engine, lazy_master(engine), Budget(engine.meter))
        assert_proved(engine, least_cost(problem, points, costs, 0.5, 0.5))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("seed", [0, 1])
def test_gurobis_tree_keeps_no_decision_whose_cuts_are_broken_only_by_rounding(family, seed):
    problem, points, costs = case(family, seed)
    with rooted(problem) as engine:
        engine.consider(points[np.isfinite(costs).all(axis=1)][-1])
        model = lazy_master(engine)
        gradients = points[points.any(axis=1)]  # Each cut holds, and is tight at its point.
        targets = np.full(len(gradients), FEASIBILITY_CUT)
        engine.master.store.add(
            MasterCuts(1e-12 - gradients.sum(axis=1), sp.csr_array(gradients), targets), 0
        )
        search_lazily(engine, model, Budget(engine.meter))
        assert_proved(engine, least_cost(problem, points, costs))


def test_general_integers_over_integer_recourse_are_proved_by_splitting_boxes():
    problem = design(2, strict=True, integer=True, most=2)
    with rooted(problem) as engine:
        Tree(engine).run(lambda: False)
        assert_proved(engine, optimum(problem, problem.own_scenarios()) - problem.constant)


@pytest.mark.parametrize("seed", range(20))
def test_a_tightened_feasibility_cut_admits_the_same_integer_points(seed):
    rng = np.random.default_rng(seed)
    first = n2.Stage(np.zeros(4), lower=[0, 0, -1, 0], upper=[1, 3, 2, 2], integer=[1, 1, 1, 0])
    axes = [(0, 1), range(4), range(-1, 3), np.linspace(0, 2, 9)]
    points = np.array(np.meshgrid(*axes)).reshape(4, -1).T
    slope = rng.normal(size=4) * [9, 4, 3, 1]
    old = Cuts(np.array([-np.quantile(points @ slope, rng.uniform(0.1, 0.7)) + 1e-4]), slope[None])
    new = tightened(
        old, Cuts(abs(old.levels), abs(old.gradients)), first, rng.uniform(first.lower, first.upper)
    )
    admitted = (new.levels + points @ new.gradients.T <= 1e-9).all(axis=1)
    assert (admitted == (old.levels + points @ slope <= 0)).all()


@pytest.mark.parametrize("seed", range(30))
def test_cvar_agrees_with_its_definition_for_ties_and_unequal_probabilities(seed):
    rng = np.random.default_rng(seed)
    costs = rng.integers(-3, 4, (2, 7)) * 1.0
    weights = rng.dirichlet(np.ones(7)) * (rng.random(7) < 0.8) + np.eye(7)[0]
    weights /= weights.sum()
    risk = n2.CVaR(rng.choice([0, 0.999, rng.random(), 1 - weights[0]]), rng.random())
    expected = [risk_value(row, weights, risk.level, risk.weight) for row in costs]
    assert risk.value(costs, weights) == pytest.approx(expected)


def test_rounded_rows_make_the_relaxation_of_an_integer_need_exact():
    hired = n2.Stage([7.0], [[4.0]], row_lower=0, integer=True)
    need = [n2.RandomEntry("need", "rhs", row=0)]
    problem = n2.TwoStageProblem(
        n2.Stage([5.0], upper=6, integer=True), hired, [[4.0]], need, [[9], [17], [12]]
    )
    block = Block(
        problem.recourse,
        problem.first,
        problem.own_scenarios().values,
        SolverOptions("highs"),
    )
    # At four a person, those needs take 3, 5 and 3 people, of whom one is there already.
    assert block.separate(np.ones(1), None, NEVER).cuts.at(np.ones(1)) == pytest.approx(
        [14, 28, 14]
    )


def test_a_dive_finds_a_decision_that_has_a_recourse():
    problem, points, costs = case("strict", 0)
    with rooted(problem) as engine:
        assert engine.best is None
        Diving(engine, np.random.default_rng(0)).step(Budget(engine.meter))
    found = (points == engine.best.x).all(axis=1)
    assert engine.cost == pytest.approx(least_cost(problem, points[found], costs[found]))
