import csv
import functools

import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.recourse.race import race
from tests.builders import KINDS, optimum, random_problem, true_objective


@functools.cache
def solved(seed, first, integer):
    problem = random_problem(seed, first, integer, maximize=seed == 2, scenarios=3)
    return problem, problem.sign * optimum(problem, problem.own_scenarios())


@pytest.mark.parametrize(("first", "integer"), KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_the_optimum_lies_between_bound_and_true_cost_at_any_time_limit(
    solver, seed, first, integer
):
    problem, best = solved(seed, first, integer)
    scenarios, sign = problem.own_scenarios(), problem.sign
    for limit in (0, 0.01, 0.04, None):
        found = n2.solve(problem, None, certify=True, time_limit=limit, solver=solver, workers=1)
        assert sign * found.lower_bound - 1e-4 <= best <= sign * found.objective + 1e-4
        assert found.status != "optimal" or sign * found.objective == pytest.approx(best, abs=1e-4)
    assert found.objective == pytest.approx(true_objective(problem, found.x, scenarios), abs=1e-4)
    assert found.status == "optimal"


def test_public_instances_are_proved(smps_dir, solver):
    with (smps_dir / "instances.csv").open() as stream:
        rows = {row["name"]: row for row in csv.DictReader(stream)}
    for name in (
        "sslp_5_25_5",
        "farmer",
        "lands2",
        "airlift_first",
        "assets_small",
        "bl42",
        "bug",
        "stormg2_8",
    ):
        core, time, stoch = (smps_dir / rows[name][key] for key in ("core", "time", "stoch"))
        problem = n2.load_problem(core, time=time, stoch=stoch)
        found = n2.solve(problem, None, certify=True, solver=solver, workers=1)
        assert (found.status, found.objective) == (
            "optimal",
            pytest.approx(float(rows[name]["value"]), rel=1e-5),
        )


def test_a_race_drops_clear_losers_and_keeps_the_first_choice():
    problem = n2.load_problem("invp_b_e")
    scenarios = problem.test_set(1681)
    decisions = np.array([[5.0, 0.0], [0.0, 4.0], [4.0, 0.0]])
    result = race(
        Evaluator(problem), decisions, scenarios, np.zeros(0, int), np.random.default_rng(0)
    )
    assert set(result.finishers) == {0, 1}
    assert result.seen[2] < 200
    assert result.finishers[1].cost == pytest.approx(-60.7983, abs=1e-4)


def test_spread_interval_and_the_classic_values_of_a_newsvendor():
    sell = n2.Stage([3], [[1]], row_upper=0)
    demand = n2.ScenarioSet([[10], [40]], [0.5, 0.5])
    problem = n2.TwoStageProblem(
        n2.Stage([-1]),
        sell,
        [[-1]],
        [n2.RandomEntry("d", "upper", column=0)],
        demand,
        maximize=True,
    )
    result = n2.evaluate(problem, [40], vss=True, fresh=400)
    # Profits are -10 and 80. The mean-value order of 25 earns 27.5, and foresight earns 50.
    assert (result.objective, result.vss, result.evpi) == pytest.approx((35, 7.5, 15))
    assert [result.spread[key] for key in ("standard_deviation", "minimum", "maximum")] == [
        45,
        -10,
        80,
    ]
    interval = result.confidence_interval
    assert interval["low"] < 35 < interval["high"]
    assert interval["high"] - interval["low"] == pytest.approx(2 * 1.966 * 45 / 20, rel=0.02)
