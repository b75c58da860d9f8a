from dataclasses import replace

import gurobipy as gp
import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax._base.clock import NEVER
from neur2sp_jax.deciding.selection.candidates import find_candidates
from neur2sp_jax.embedding import add_surrogate
from neur2sp_jax.problem import CVaR
from neur2sp_jax.solvers.licence import gurobi_environment
from tests.builders import random_network, random_problem, surrogate_of
from tests.embedding.shops import choose, measure, shops

CORNERS = ((np.arange(16)[:, None] >> np.arange(4)) & 1).astype(float)
HEADS = [("icnn", (6,), 7), ("icnn", (6,), 150), ("icnn", (4, 3), 20), ("relu", (4,), 7)]


def uneven(seed, count, width):
    """Unequal probabilities, a scenario that occurs twice and one that never does."""
    rng = np.random.default_rng(seed)
    values, weights = rng.normal(size=(count, width)), rng.dirichlet(np.ones(count))
    values[1], weights[2] = values[0], 0
    return n2.ScenarioSet(values, weights / weights.sum())


def measured(network, x, scenarios, risk):
    costs = network.head(x, network.encoder.encode_each(scenarios.values))
    return measure(costs, scenarios.probabilities, risk)


@pytest.mark.parametrize(("kind", "widths", "count"), HEADS)
@pytest.mark.parametrize("risk", [CVaR(0.9), CVaR(0.6, 0.4)])
def test_candidates_are_the_best_under_the_measure(kind, widths, count, risk, solver):
    problem, scenarios = random_problem(0), uneven(0, count, 8)
    network = random_network(1, kind, widths, pooling="scenario", values=8)
    corners = CORNERS[problem.first.feasible(CORNERS)]
    totals = [problem.first_cost @ x + measured(network, x, scenarios, risk) for x in corners]
    choice = choose(problem, surrogate_of(network), scenarios, solver, risk=risk)
    found = find_candidates(choice, 1 if len(widths) > 1 else 3, np.random.default_rng(0), NEVER)
    assert choice.predicted(found) == pytest.approx(np.sort(totals)[: len(found)], abs=2e-3)


def test_a_cautious_order_is_the_known_quantile():
    problem, surrogate = shops(n2.Stage([4]), [[1]])
    demand = n2.ScenarioSet(np.linspace(0, 1000, 10_001)[:, None])
    # Within the worst fifth, a unit at 4 pays while it is rushed at 10 more than 40% of the time.
    choice = choose(problem, surrogate, demand, risk=CVaR(0.8))
    assert choice.x[0] == pytest.approx(920, abs=5)
    assert len(choice.search.model.model.row_lower) < 100


@pytest.mark.parametrize(("kind", "widths", "count"), HEADS)
@pytest.mark.parametrize("maximize", [False, True])
def test_an_embedded_measure_keeps_its_bound_and_tightens_to_exact(kind, widths, count, maximize):
    network = random_network(2, kind, widths, pooling="scenario")
    scenarios, risk, sign = uneven(1, count, 3), CVaR(0.8, 0.7), -1 if maximize else 1
    with gp.Model(env=gurobi_environment()) as model:
        x, surrogate = model.addMVar(4, lb=-2, ub=2), surrogate_of(network, maximize=maximize)
        added = add_surrogate(model, surrogate, x, scenarios, risk=risk)
        model.setObjective(sign * added.output)
        assert (added.error_bound == 0) == (count < 100)
        for point in np.random.default_rng(0).uniform(-2, 2, (5, 4)):
            x.LB = x.UB = point
            model.optimize()
            truth = measured(network, point, scenarios, risk)
            assert -1e-6 <= truth - model.ObjVal <= added.error_bound + 1e-6
            if added.tighten():
                model.optimize()
            assert model.ObjVal == pytest.approx(truth, abs=1e-4)
            assert added.get_error() < 1e-4 and not added.tighten()
        added.remove()
        assert model.NumConstrs == 0


def test_a_surrogate_of_set_means_is_refused_with_the_remedy():
    problem, surrogate = random_problem(0), surrogate_of(random_network(0, values=8))
    with pytest.raises(n2.InputError, match="recipe='fast'"):
        choose(problem, surrogate, problem.own_scenarios(), risk=CVaR(0.9))
    neutral = replace(CVaR(0.9), weight=0)
    assert choose(problem, surrogate, problem.own_scenarios(), risk=neutral).x.shape == (4,)


@pytest.mark.parametrize("widths", [(12,), (6, 6)])
def test_a_minimised_relu_network_needs_fewer_binaries_for_the_same_optimum(widths):
    surrogate, binaries = surrogate_of(random_network(3, "relu", widths)), []
    scenarios = uneven(0, 5, 3)
    for minimised in (False, True):
        with gp.Model(env=gurobi_environment()) as model:
            x = model.addMVar(4, vtype="B")
            model.setObjective(
                add_surrogate(model, surrogate, x, scenarios, minimised=minimised).output
            )
            model.optimize()
            assert model.ObjVal == pytest.approx(surrogate.predict(CORNERS, scenarios).min())
            binaries.append(model.NumBinVars)
    assert binaries[1] < binaries[0]
