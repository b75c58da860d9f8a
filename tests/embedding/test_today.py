"""The instant answer under today's first stage, and what it says when that is not the fit's."""

from dataclasses import replace

import gurobipy as gp
import highspy
import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.embedding.formulations.trust_region import trust_region
from neur2sp_jax.embedding.surrogate.domain import Domain
from neur2sp_jax.embedding.surrogate.quality import limits_of
from tests.embedding.shops import RUSH, exact_network, shops
from tests.readers.models import gurobi

MEASURED = {"expected_excess": {"mean": 0.0, "worst": 0.0, "sets": 3}}
DEMAND = {"demand": np.linspace(50, 150, 11)}
"""At a cost of 3.5 the best order is 120."""


def fitted(problem, pool, data=None, caution=0.3):
    """As from a fit whose network is exact, and whose labels lay around the decisions `data`."""
    first, pool = problem.first, np.array(pool, float)
    network = exact_network(problem.recourse.technology.toarray())
    box = data and Domain.box(np.array(data, float), np.arange(first.size))
    domain = trust_region(box, pool, first, first.cost, network.reads, 500.0, caution)
    return n2.Surrogate(
        *(network, first.names, problem.scenario_names, problem.recourse.fingerprint),
        domain=domain,
        info=MEASURED,
        pool=pool,
        first_cost=first.cost,
        first_limits=limits_of(first),
    )


def history(count=12):
    rng = np.random.default_rng(0)
    columns = {"number": np.delete(np.arange(count + 1.0), 5), "last": rng.uniform(20, 150, count)}
    return columns | {"demand": rng.uniform(50, 150, count)}


def shop(most=lambda day: 300, price=lambda day: 3.5, row=lambda day: None, days=12):
    def build(day):
        m = highspy.Highs()
        m.silent()
        order = m.addVariable(ub=most(day), obj=price(day), name="order")
        m.addConstr(order + m.addVariable(obj=RUSH, name="rush") >= day["demand"], "need")
        m.addConstr(order <= (row(day) or 400), "room")
        return m

    return n2.from_builder(build, "order", history(days), known=["number", "last"], workers=1)


def planned(problem, surrogate, number=3, last=80, **options):
    today = {"number": number, "last": last}
    return n2.solve(problem, surrogate, DEMAND, known=today, workers=1, **options)


@pytest.mark.parametrize(
    "limit",
    [
        {"most": lambda day: 60 if day["number"] == 5 else 300},
        {"row": lambda day: 60 if day["number"] == 5 else None},
        {"price": lambda day: 8.5 if day["number"] == 5 else 3.5},
    ],
    ids=["bound", "row", "cost"],
)
def test_the_order_meets_the_first_stage_of_a_day_that_the_history_lacks(limit):
    problem = shop(**limit)
    surrogate = fitted(problem, [[50], [140]])
    assert planned(problem, surrogate, number=4).x == pytest.approx([120])
    assert planned(problem, surrogate, number=5).x == pytest.approx([60])


@pytest.mark.parametrize("data", [None, [[0], [60]]], ids=["penalty", "box"])
@pytest.mark.parametrize("released", [False, True])
@pytest.mark.parametrize("kind", ["most", "row"])
def test_an_order_that_an_old_limit_holds_back_gets_a_note_and_no_excess(kind, released, data):
    old = shop(**{kind: lambda day: 60})
    surrogate = fitted(old, [[40], [55], [60], [60]], data, caution=1)
    surrogate = replace(surrogate, first_limits=None) if released else surrogate
    same, plan = planned(old, surrogate), planned(shop(), surrogate)
    assert (same.notes, same.expected_excess) == ((), MEASURED["expected_excess"])
    assert plan.x == pytest.approx([60]) and plan.expected_excess is None
    assert "improve=SECONDS" in plan.notes[-1]


def test_a_real_fit_records_its_limits():
    old, today = shop(lambda day: 60, days=30), shop(days=30)
    surrogate = n2.fit(old, samples=200, configs=1, epochs=5, workers=1)
    assert planned(old, surrogate).expected_excess["worst"] < 0.01
    plan = planned(today, surrogate)
    assert plan.expected_excess is None and "not those of the fit" in plan.notes[-1]


def test_an_older_file_gets_no_note_where_its_pool_ends_at_the_best_order():
    problem = shop()
    plan = planned(problem, replace(fitted(problem, [[90], [120], [120]]), first_limits=None))
    assert plan.x == pytest.approx([120]) and plan.expected_excess and not plan.notes


def test_the_excess_is_withheld_for_changed_costs_but_not_for_a_longer_history():
    def daily(factor=1.0, **changes):
        return shop(lambda day: 200 + day["last"], lambda day: factor * day["last"] / 30, **changes)

    surrogate = fitted(daily(), [[50], [150]])
    longer = planned(daily(days=16), surrogate)
    assert longer.expected_excess and not longer.notes
    for plan in planned(daily(2), surrogate), planned(daily(), surrogate, first_costs=[3.0]):
        assert plan.expected_excess is None and "not those of the fit" in plan.notes[-1]
    assert not planned(daily(2), surrogate, verify=1).notes


def test_one_days_problem_is_judged_by_its_usual_first_stage():
    """The command line works out the day before it solves."""

    def daily(most):
        return shop(lambda day: most + day["last"] / 10, lambda day: day["last"] / 30)

    surrogate, today = fitted(daily(50), [[40], [60]], caution=1), {"number": 3, "last": 40}
    same, wider = (n2.solve(daily(most).given(today), surrogate, DEMAND) for most in (50, 200))
    assert same.expected_excess and not same.notes
    assert wider.expected_excess is None and "not those of the fit" in wider.notes[-1]


def test_changed_limits_are_noticed_after_storing_a_surrogate_without_a_domain(tmp_path):
    first = n2.Stage([3.5], upper=60)
    fields = {"info": MEASURED, "first_cost": first.cost, "first_limits": limits_of(first)}
    problem, surrogate = shops(first, [[1]], **fields)
    surrogate.save(tmp_path / "shop.npz")
    demand = DEMAND["demand"][:, None]
    assert n2.solve(problem, tmp_path / "shop.npz", demand).expected_excess
    for change in {"upper": np.inf}, {"lower": 10}, {"integer": True}:
        changed = replace(problem, first=replace(problem.first, **change))
        assert n2.solve(changed, tmp_path / "shop.npz", demand).expected_excess is None


@pytest.fixture(scope="module")
def smoothed():
    """A shop that pays 1 a unit for any change from its last order. Its data saw 4 to 30."""

    def build(day):
        m = gurobi()
        order, change = m.addVar(ub=300, obj=2.5, name="order"), m.addVar(-300, 300, name="change")
        m.addConstr(change == order - day["last"])
        m.addConstr(m.addVar(obj=1, name="move") == gp.abs_(change))
        m.addConstr(order + m.addVar(obj=RUSH, name="rush") >= day["demand"])
        return m

    first = ["order", "change", "move"]
    problem = n2.from_builder(build, first, history(), known=["number", "last"], workers=1)
    data = [[50, -30, 30], [150, 30, 30], [100, 4, 4]]
    return problem, fitted(problem, data, data)


@pytest.mark.parametrize(("last", "order"), [(28, 120), (125, 125)])
def test_no_box_holds_a_variable_that_the_network_does_not_read(smoothed, last, order):
    plan = planned(*smoothed, last=last)
    assert plan.x == pytest.approx([order, order - last, abs(order - last)], abs=1e-6)
    assert plan.expected_excess and not plan.notes


@pytest.mark.parametrize("verify", [0, 4])
def test_an_absolute_value_keeps_its_size_though_the_network_rewards_a_larger_one(smoothed, verify):
    problem, surrogate = smoothed
    hidden, last = surrogate.network.layers
    layers = hidden, replace(last, decision=np.array([[0], [0], [-1.1]]))
    box = Domain.box(surrogate.pool, np.arange(3))
    network = replace(surrogate.network, layers=layers)
    misled = replace(surrogate, network=network, domain=box, pool=None)
    plan = planned(problem, misled, last=115, verify=verify)
    for _, change, move in [plan.x, *(candidate["x"] for candidate in plan.candidates)]:
        assert move == pytest.approx(abs(change), abs=1e-6)


def test_a_released_file_loses_its_box_around_such_variables(smoothed, tmp_path):
    problem, surrogate = smoothed
    surrogate.save(tmp_path / "shop.npz")
    arrays = dict(np.load(tmp_path / "shop.npz"))
    del arrays["first_limits"]
    box = {"columns": [0, 1, 2], "lower": [50.0, -30, 4], "upper": [150.0, 30, 30]}
    arrays |= {f"trust.{key}": value for key, value in box.items()}
    np.savez(tmp_path / "shop.npz", **arrays | {"trust.points": np.zeros((0, 3))})
    assert planned(problem, tmp_path / "shop.npz", last=28).x == pytest.approx([120, 92, 92])
