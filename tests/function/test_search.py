"""The search on true costs alone, against optima that are known in closed form."""

import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.exact.direct_search import DirectSearch
from neur2sp_jax.recourse.evaluation import Evaluator

DAYS, NAMES = {"shift": [-1.0, 0.0, 0.5, 4.5]}, ["a", "b", "c"]


def bowl(slopes=False):
    def cost(decision, day):
        misses = {name: decision[name] - day["shift"] - k for k, name in enumerate(NAMES)}
        value = sum(miss**2 for miss in misses.values())
        return (value, {name: 2 * miss for name, miss in misses.items()}) if slopes else value

    return cost


def walled(decision, day):
    return None if decision["a"] < day["shift"] else bowl()(decision, day)


def stage(**more):
    return n2.Stage(np.zeros(3), names=NAMES, **{"lower": -9, "upper": 9} | more)


SUM = {"matrix": [[1, 1, 1]], "row_lower": 3, "row_upper": 3}
CASES = {
    "box": (bowl(), stage(), [1, 2, 3]),
    "huge bounds": (bowl(), stage(lower=0, upper=1e8), [1, 2, 3]),
    "no bounds": (bowl(), stage(lower=-np.inf, upper=np.inf), [1, 2, 3]),
    "a row": (bowl(), stage(**SUM), [0, 1, 2]),
    "integers": (bowl(), stage(integer=True, **SUM), [0, 1, 2]),
    "subgradients": (bowl(True), stage(integer=[0, 0, 1], upper=[9, 1.5, 9]), [1, 1.5, 3]),
    "no recourse": (walled, stage(), [4.5, 2, 3]),
}


@pytest.mark.parametrize(("cost", "first", "best"), CASES.values(), ids=CASES)
def test_it_finds_the_optimum_within_its_calls(cost, first, best):
    calls = []
    problem = n2.from_function(lambda *pair: calls.append(0) or cost(*pair), first, DAYS)
    search = DirectSearch(Evaluator(problem), problem.own_scenarios(), 0, calls=4000)
    costs = [found.cost for found in search.run([], patient=False)]
    assert search.best.x == pytest.approx(best, abs=0.1) and first.feasible(search.best.x[None])
    assert costs == sorted(costs, reverse=True) and len(calls) <= 4000 + 6


@pytest.mark.parametrize("slopes", [False, True])
def test_improve_heeds_the_risk_and_proves_nothing(slopes):
    """The worst day counts alone, so the best decision lies midway between the extremes."""
    problem = n2.from_function(bowl(slopes), stage(), DAYS)
    found = n2.solve(problem, None, improve=600, patient=False, risk=n2.CVaR(0.75), workers=1)
    assert found.objective == pytest.approx(3 * 2.75**2, rel=2e-3)
    assert (found.status, found.lower_bound, found.gap) == ("feasible", None, None)


def test_a_search_without_time_for_one_call_blames_the_time():
    found = n2.solve(n2.from_function(bowl(), stage(), DAYS), None, improve=1e-9, workers=1)
    assert (found.status, found.x) == ("time_limit", None)
