import itertools

import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.embedding.surrogate.prediction import Predictor
from neur2sp_jax.minimise.model import SurrogateModel, SurrogateProblem
from neur2sp_jax.solvers import SolverOptions
from tests.builders import random_network, random_problem


def model_of(problem, network, scenarios):
    first, predictor = problem.first, Predictor.of(network, scenarios)
    asked = SurrogateProblem(first, problem.first_cost, scenarios, predictor)
    return SurrogateModel.of(asked, (first.lower, first.upper))


def test_branching_on_the_first_stage_finds_the_networks_optimum(solver):
    problem, network = random_problem(0), random_network(0, "relu", [60])
    scenarios, options = n2.ScenarioSet(np.ones((1, 3))), SolverOptions(solver, gap=0)
    model = model_of(problem, network, scenarios)
    corners = np.array(list(itertools.product((0.0, 1.0), repeat=4)))
    totals = model.problem.predicted(corners[problem.first.feasible(corners)])
    assert model.session(options).options.branch_first == 4
    assert model.solve_with_cuts(model.session(options)).result.objective == pytest.approx(
        totals.min()
    )


@pytest.mark.parametrize(("size", "branched"), [(10, 10), (25, 0)])
def test_only_a_first_stage_with_few_points_is_branched_on_first(size, branched):
    problem = n2.load_problem(f"cflp_{size}_{size}")
    network, scenarios = random_network(0, "relu", [120], size), n2.ScenarioSet(np.ones((1, 3)))
    model = model_of(problem, network, scenarios)
    assert model.model.integer[size:].sum() > size
    assert model.session(SolverOptions()).options.branch_first == branched
