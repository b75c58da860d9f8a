"""Each effort that a fit may choose, on a network whose best decision is known."""

from dataclasses import replace

import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.embedding.surrogate.prediction import Predictor
from neur2sp_jax.minimise.effort import EFFORTS
from tests.embedding.shops import choose, shops

NEEDED = np.array([1.0, 0, 1, 0, 1, 1])
DEMAND = n2.ScenarioSet(np.outer([8, 9, 10], NEEDED))
POOL = np.array([[1.0, 0, 1, 0, 1, 0], [1, 1, 0, 0, 0, 1], [1, 0, 0, 1, 1, 1]])


def warehouses(effort, **changes):
    """A warehouse costs 30, and saves about 90 where there is demand."""
    first = n2.Stage([30.0] * 6, upper=1, integer=True)
    problem, surrogate = shops(first, 10 * np.eye(6), pool=POOL, info={"effort": effort})
    return replace(problem, first=replace(first, **changes)), surrogate


@pytest.mark.parametrize("effort", EFFORTS)
def test_all_but_the_least_effort_better_the_pool(effort, solver):
    choice = choose(*warehouses(effort), DEMAND, solver, as_measured=True)
    assert np.array_equal(choice.x, POOL[0] if effort == "pool" else NEEDED)
    assert (choice.search.solved is None) == (EFFORTS[effort].integers is None)


@pytest.mark.parametrize("effort", EFFORTS)
@pytest.mark.parametrize("closed", [0, 4])
def test_a_decision_is_found_though_the_pool_is_not_allowed(effort, closed):
    limits = {"upper": np.arange(6) != closed, "lower": np.isin(np.arange(6), [1, 3])}
    choice = choose(*warehouses(effort, **limits), DEMAND, as_measured=True)
    assert np.array_equal(choice.x, limits["upper"])


@pytest.mark.parametrize("effort", EFFORTS)
def test_continuous_variables_follow_the_scenarios_at_any_effort(effort):
    first = n2.Stage([100, 3.5], [[-200, 1]], row_upper=0, upper=[1, np.inf], integer=[1, 0])
    pool, demand = np.array([[1.0, 60], [1, 140]]), np.linspace(50, 150, 11)[:, None]
    problem, surrogate = shops(first, [[0, 1]], pool=pool, info={"effort": effort})
    choice = choose(problem, surrogate, n2.ScenarioSet(demand), as_measured=True)
    assert choice.x == pytest.approx([1, 120])


@pytest.mark.parametrize("asked", [{"risk": n2.CVaR(0.5)}, {"domain": False}, {"pieces": 9}])
def test_a_request_unlike_those_measured_gets_the_most_effort(asked):
    assert np.array_equal(n2.solve(*warehouses("pool"), DEMAND).x, POOL[0])
    assert np.array_equal(n2.solve(*warehouses("pool"), DEMAND, **asked).x, NEEDED)
    assert np.array_equal(n2.solve(*warehouses("of a later release"), DEMAND).x, NEEDED)


def test_a_table_of_costs_is_the_networks_output():
    network, points = warehouses("pool")[1].network, np.random.default_rng(0).random((5, 6))
    table = Predictor.of(network, DEMAND).table(points)
    assert table == pytest.approx(10 * np.maximum(DEMAND.values - 10 * points[:, None], 0).sum(2))


def test_a_variable_that_the_recourse_never_reads_follows_new_costs():
    """The relaxation misleads a dive, so the pool's integers win."""
    first = n2.Stage([30.0] * 6 + [-1], upper=1, integer=np.arange(7) < 6)
    pool, supply = np.ones((1, 7)), 10 * np.eye(6, 7)
    problem, surrogate = shops(first, supply, pool=pool, first_cost=first.cost)
    problem = replace(problem, first=replace(first, cost=abs(first.cost)))
    assert np.array_equal(choose(problem, surrogate, n2.ScenarioSet([[4.0] * 6])).x, first.integer)
