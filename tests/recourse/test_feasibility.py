from dataclasses import replace

import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.embedding import load_surrogate
from neur2sp_jax.problem.feasibility_cuts import merge
from neur2sp_jax.recourse.cuts.farkas import learn_cuts
from neur2sp_jax.solvers import SolverOptions
from tests.builders import random_network, random_problem, recourse_cost, surrogate_of


def brittle(seed, random_recourse=False):
    """A random problem whose slack is too small to give every decision a recourse."""
    problem = random_problem(seed, "continuous")
    second = replace(problem.second, upper=np.append(np.full(4, 3.0), np.full(8, 5.0)))
    random = [entry for entry in problem.random if random_recourse or entry.kind != "recourse"]
    width = len(random)
    return replace(
        problem, second=second, random=random, distribution=lambda rng: rng.uniform(0.5, 2, width)
    )


def pairs(problem, seed, count=25):
    rng = np.random.default_rng(seed)
    x, values = rng.uniform(0, 3, (count, 4)), problem.sample(rng, count).values
    feasible = [recourse_cost(problem, *pair) is not None for pair in zip(x, values, strict=True)]
    return x, values, np.array(feasible)


def excluded(cuts, x, values):
    sets = (n2.ScenarioSet(row[None]) for row in values)
    return np.array([not cuts.admits(a[None], b)[0] for a, b in zip(x, sets, strict=True)])


@pytest.mark.parametrize("seed", [0, 2, 3])
@pytest.mark.parametrize("random_recourse", [False, True])
def test_cuts_exclude_their_pairs_and_never_a_feasible_one(seed, random_recourse):
    problem, options = brittle(seed, random_recourse), SolverOptions(("gurobi", "highs")[seed % 2])
    x, values, feasible = pairs(problem, 0)
    cuts = learn_cuts(problem.recourse, x, values, options)
    if not random_recourse:
        assert cuts.count and np.array_equal(excluded(cuts, x, values), ~feasible)
    x, values, feasible = pairs(problem, 1)
    assert feasible.any() and not excluded(cuts, x, values)[feasible].any()


def test_rows_merging_thinning_and_the_file_agree_with_the_cuts(tmp_path):
    problem = brittle(0)
    x, values, feasible = pairs(problem, 0, 60)
    cuts = learn_cuts(problem.recourse, x, values, SolverOptions())
    assert len(cuts.products) and merge([cuts, cuts]).count == cuts.count
    thin = cuts.thinned(x, values, cuts.count - 1)
    assert thin.count < cuts.count and np.array_equal(excluded(thin, x, values), ~feasible)

    surrogate = surrogate_of(random_network(0, values=7), feasibility=cuts, pool=x)
    surrogate.save(tmp_path / "s.npz")
    loaded, scenarios = load_surrogate(tmp_path / "s.npz"), n2.ScenarioSet(values[feasible][:2])
    admitted = cuts.admits(loaded.pool, scenarios)
    assert 0 < admitted.sum() < len(x)
    for lower in (None, np.zeros(4)):
        matrix, upper = loaded.feasibility.rows(scenarios, lower)
        assert np.array_equal((x @ matrix.T <= upper).all(axis=1), admitted)


def test_a_random_yield_needs_few_rows_for_many_scenarios():
    random = [n2.RandomEntry("need", "rhs", row=0), n2.RandomEntry("yield", "technology", 0, 0)]
    rushed = n2.Stage([1], [[1]], row_lower=0, upper=2)
    scenarios = n2.ScenarioSet(np.random.default_rng(0).uniform([5, 0.5], [9, 1], (5000, 2)))
    problem = n2.TwoStageProblem(n2.Stage([1]), rushed, [[1]], random, scenarios)
    cuts = learn_cuts(problem.recourse, np.zeros((1, 1)), scenarios.values[:1], SolverOptions())
    matrix, upper = cuts.rows(scenarios, problem.first.lower)
    need, share = scenarios.values.T
    assert len(upper) < 30
    assert (upper / matrix.toarray()[:, 0]).max() == pytest.approx(((need - 2) / share).max())
