"""Whose stage an entry is in, and whose row it is, must not follow from a zero or from a name."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from gurobipy import GRB, abs_
from pyomo.gdp import Disjunction

import neur2sp_jax as n2
from tests.readers.terms import Gurobi


def read(build, first_stage, history, **options):
    return n2.from_builder(build, first_stage, history, workers=1, **options)


def optimum(problem, *scenarios, **options):
    return n2.extensive(problem, *scenarios, workers=1, **options).objective


def bidding(day):
    """A miss costs 3 a unit either way, so the best bid is the median: 5 + 3 * 60 / 3."""
    m = Gurobi().model
    bid, gap = m.addVar(ub=100, obj=0.1, name="bid"), m.addVar(lb=-np.inf, name="gap")
    miss, fee = m.addVar(name="miss"), m.addVar(obj=1, name="fee")
    m.addConstr(bid + gap == day["demand"])
    m.addConstr(miss == abs_(gap))
    m.addConstr(fee == 3 * miss)
    return m


def shipping(day):
    """Road costs 1 on one day and rail on the other, so nothing is ordered."""
    m = pyo.ConcreteModel()
    m.order, m.road, m.rail = (pyo.Var(bounds=(0, 100)) for _ in range(3))
    m.mode = Disjunction(expr=[[m.order + way >= day["demand"]] for way in (m.road, m.rail)])
    m.cost = pyo.Objective(expr=4 * m.order + day["road"] * m.road + day["rail"] * m.rail)
    return m


def suppliers(day):
    """The first day buys 4 at 1, and the second 6 at 3."""
    m = pyo.ConcreteModel()
    m.order, m.buy = pyo.Var(bounds=(0, 10)), pyo.Var([0, 1], bounds=(0, day["demand"]))
    m.cover = pyo.Constraint(expr=m.order + m.buy[0] + m.buy[1] >= day["demand"])
    m.one_supplier = pyo.SOSConstraint(var=m.buy, sos=1)
    m.cost = pyo.Objective(expr=9 * m.order + day["price"] * m.buy[0] + 3 * m.buy[1])
    return m


def fined(day):
    """The first day serves for 2, and the second pays 4."""
    m = pyo.ConcreteModel()
    m.order, m.rush, m.fine = (pyo.Var(bounds=(0, 30)) for _ in range(3))
    m.choice = Disjunction(expr=[[m.order + m.rush >= day["demand"]], [m.fine >= day["fine"]]])
    m.cost = pyo.Objective(expr=9 * m.order + 2 * m.rush + m.fine)
    return m


def tiered(day):
    """Units cost 3 up to the tier and 1 beyond it, so the bills are 6 and 15."""
    m, tier = pyo.ConcreteModel(), day["tier"]
    m.order, m.buy, m.bill = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 10)), pyo.Var()
    m.cover = pyo.Constraint(expr=m.order + m.buy >= day["demand"])
    points = {"pw_pts": [0, tier, 10], "f_rule": [0, 3 * tier, 2 * tier + 10]}
    m.tariff = pyo.Piecewise(m.bill, m.buy, pw_constr_type="EQ", **points)
    m.cost = pyo.Objective(expr=9 * m.order + m.bill)
    return m


def rebated(day):
    """The cost is convex while the price is positive, and concave once it is negative."""
    m = Gurobi().model
    order, bought = m.addVar(ub=5, obj=1, name="order"), m.addVar(ub=10, name="bought")
    m.addConstr(order + bought == day["demand"])
    m.setPWLObj(bought, [0, 4, 10], [day["price"] * units for units in (0, 4, 22)])
    return m


def rebated_optimum():
    demand, price = np.array([6, 9, 7]), np.array([2.5, -1, 3])
    return min(x + (price * np.interp(demand - x, [0, 4, 10], [0, 4, 22])).mean() for x in range(6))


@pytest.mark.parametrize(
    ("build", "history", "best"),
    [
        (bidding, {"demand": [20, 50, 80]}, 65),
        (shipping, {"demand": [40, 60], "road": [1, 9], "rail": [9, 1]}, 50),
        (suppliers, {"demand": [4, 6], "price": [1, 8]}, 11),
        (fined, {"demand": [1, 10], "fine": [12, 4]}, 3),
        (tiered, {"demand": [2, 9], "tier": [5, 3]}, 10.5),
        (rebated, {"demand": [6, 9, 7], "price": [2.5, -1, 3]}, rebated_optimum()),
    ],
)
def test_each_scenario_makes_its_own_choice_in_a_term(build, history, best):
    problem = read(build, "bid" if build is bidding else "order", history)
    assert problem.first.size == 1
    proved = n2.solve(problem, None, certify=True, workers=1)
    assert [optimum(problem), proved.objective, proved.lower_bound] == pytest.approx([best] * 3)


def test_a_known_value_may_be_the_only_recourse_coefficient_of_a_row():
    def build(day):
        m = Gurobi().model
        order, output = m.addVar(ub=100, obj=1, name="order"), m.addVar(name="output")
        m.addConstr(day["burn"] * output <= order)
        m.addConstr(output + m.addVar(obj=9, name="bought") >= day["demand"])
        return m

    history = {"burn": [1.5, 2, 2.5, 3], "demand": [10, 20, 30, 40]}
    problem = read(build, "order", history, known="burn")
    assert optimum(problem, {"demand": [10, 20, 30]}, known={"burn": 2}) == pytest.approx(60)


def test_a_first_stage_cost_may_be_random_on_only_some_days():
    """The price follows the demand only in a heat wave, which the ordinary days do not show."""

    def build(day):
        m = Gurobi().model
        order = m.addVar(ub=9, obj=day["demand"] if day["heat"] > 30 else 1, name="order")
        m.addConstr(order + m.addVar(obj=9, name="rush") >= day["demand"])
        return m

    history = {"heat": [20, 21, 35, 10, 19], "demand": [4, 5, 8, 2, 3]}
    problem = read(build, "order", history, known="heat")
    assert optimum(problem, {"demand": [2, 6]}, known={"heat": 35}) == pytest.approx(4 * 6)


@pytest.mark.parametrize("capped", [False, True])
def test_a_first_stage_indicator_beside_a_random_row(capped):
    """It stays in the first stage if that limits the order. Else each demand gives its big-M."""

    def build(day):
        m = Gurobi().model
        order, signed = m.addVar(obj=1, name="order"), m.addVar(vtype="B", obj=2, name="signed")
        m.addConstr((signed == 0) >> (order <= 0), "contract")
        m.addConstr(order + m.addVar(obj=4, name="rush") == day["demand"])
        if capped:
            m.addConstr(2 * order <= 40)
        return m

    problem = read(build, ["order", "signed"], {"demand": [3, 5, 9]})
    assert ("contract" in problem.first.row_names) == capped
    assert optimum(problem) == pytest.approx(3 + 2 + 4 * 8 / 3)
    assert optimum(problem, {"demand": [12, 15]}) == pytest.approx(12 + 2 + 4 * 3 / 2)


def test_a_name_does_not_make_a_variable_or_a_row_auxiliary():
    def build(day):
        m = Gurobi().model
        sold, kept = m.addVar(obj=1, name="Sgas"), m.addVar(name="Rgas")
        m.addConstr(sold + kept == 20)
        short, left = m.addVar(obj=5, name="Sgas.copy"), m.addVar(ub=50, name="Rgood")
        m.addConstr(sold + short + m.addVar(obj=9, name="~aux:loan") >= day["demand"], "~aux:need")
        m.addConstr(short + left + m.addVar(obj=1, name="_slack4") == 30)
        return m

    problem = read(build, ["Sgas", "Rgas"], {"demand": [3, 8]})
    solution = n2.extensive(problem, first_costs={"Sgas": 2}, workers=1)
    assert solution.decision() == pytest.approx({"Sgas": 8, "Rgas": 12})
    assert solution.plans().columns[4:] == ("Sgas.copy", "Rgood", "~aux:loan", "_slack4")
    assert optimum(n2.with_slack(problem, 0.5)) == pytest.approx(0.5 * 5.5)


def discounted(day):
    """No unit costs over 50, so a penalty of 1,000 a unit is never worth paying."""
    m = Gurobi().model
    order, bought = m.addVar(ub=20, obj=30, name="order"), m.addVar(ub=1000, name="bought")
    m.addConstr(order + bought >= day["demand"])
    m.setPWLObj(bought, [0, 500, 1000], [0, 25_000, 30_000])
    return m


@pytest.mark.parametrize("recorded", [True, False])
def test_slack_leaves_a_quantity_discount_as_it_is(recorded):
    problem = read(discounted, "order", {"demand": [300, 450]})
    if not recorded:  # As releases pickled their stages.
        del vars(problem.second)["auxiliary"]
    first, second = pickle.loads(pickle.dumps([problem.first, problem.second]))
    again = n2.TwoStageProblem(first, second, problem.technology, problem.random, [[300], [450]])
    assert optimum(n2.with_slack(again, 1000)) == pytest.approx(600 + 50 * 355)


def test_slack_leaves_a_random_first_stage_cost_and_a_bound_as_they_are():
    def build(day):
        m = Gurobi().model
        order = m.addVar(2, 10, day["price"], name="order")
        gift = m.addVar(ub=1 if day["price"] > 6 else GRB.INFINITY, obj=-0.5, name="gift")
        m.addConstr(3 * gift <= 3 * order)
        m.addConstr(order + m.addVar(obj=20, name="rush") >= day["demand"])
        return m

    problem = n2.with_slack(read(build, "order", {"price": [4, 8], "demand": [3, 5]}), 0.25)
    assert optimum(problem) == pytest.approx(6 * 2 - 0.5 * (2 + 1) / 2 + 0.25 * (1 + 3) / 2)


def smoothing(day):
    m = Gurobi().model
    change, move = m.addVar(-9, 9, name="change"), m.addVar(obj=1, name="move")
    m.addGenConstrMax(move, [change], day.get("least", 1))
    m.addConstr(change + m.addVar(obj=3, name="rush") >= day["demand"])
    return m


def test_a_first_stage_result_must_equal_its_convex_term():
    problem = read(smoothing, ["change", "move"], {"demand": [2, 4]})
    assert not problem.first.integer.any()
    assert problem.first.attained(np.array([[3.0, 7], [-2, 7]])).tolist() == [[3, 3], [-2, 1]]
    assert n2.evaluate(problem, [3, 3], fresh=0, workers=1).objective == pytest.approx(4.5)
    with pytest.raises(n2.InputError, match=r"move = 7 must equal the term .* which is 3"):
        n2.evaluate(problem, [3, 7])
    with pytest.raises(n2.InputError, match="move is the result of a convex term"):
        n2.extensive(problem, first_costs={"move": -1})
    with pytest.raises(n2.InputError, match="move is first-stage, but the term that defines it"):
        read(smoothing, ["change", "move"], {"demand": [2, 4], "least": [1, 6]})


def test_our_own_names_give_way_to_the_users():
    """Each name here is one that the reader or `with_slack` would give to what it adds."""

    def build(day):
        m = Gurobi().model
        order = m.addVar(ub=9, obj=day["price"], name="objective_constant")
        rush = m.addVar(ub=9, obj=4, name="objective_constant.copy")
        fee = m.addVar(obj=-1, name="~aux:peak:on[0]")
        m.addConstr(order + rush >= day["demand"], "objective_constant.copy")
        m.addConstr(m.addVar(ub=day["price"], obj=-1, name="_slack9") <= 5, "~aux:peak:top")
        m.addGenConstrMax(fee, [rush], 1, "peak")
        m.ObjCon = day["demand"]
        return m

    problem = read(build, "objective_constant", {"price": [1, 3], "demand": [3, 8]})
    names = ("objective_constant.copy", "~aux:peak:on[0]", "_slack9")
    assert problem.first.names == ("objective_constant",)
    assert problem.second.own_names[:3] == n2.with_slack(problem, 99).second.names[:3] == names
    assert problem.second.row_names[:2] == ("objective_constant.copy", "~aux:peak:top")
    best = min(2 * x + np.mean([3 * max(d - x, 0) - (d <= x) for d in (3, 8)]) for x in range(10))
    assert optimum(n2.with_slack(problem, 99)) == pytest.approx(best + 5.5 - 2)
    with pytest.raises(n2.InputError, match="the cost of objective_constant is random"):
        n2.extensive(problem, first_costs={"objective_constant": 2})


@pytest.mark.parametrize("unbounded", ["order", "rush", "size"])
def test_slack_says_when_a_big_m_rests_on_a_constraint_that_it_relaxes(unbounded, caplog):
    def build(day):
        m = Gurobi().model
        order, rush, size = (
            m.addVar(ub=np.inf if name == unbounded else 20, obj=1, name=name)
            for name in ("order", "rush", "size")
        )
        m.addConstr(order + rush == day["demand"])
        m.addConstr(2 * size <= 9)
        m.addConstr((m.addVar(vtype="B", obj=2) == 0) >> (order + rush + size <= 0))
        return m

    problem = read(build, ["order", "size"], {"demand": [3, 5]})
    if unbounded == "order":
        with pytest.raises(n2.InputError, match="its big-M for order from second-stage"):
            n2.with_slack(problem, 99)
    else:
        assert optimum(n2.with_slack(problem, 99)) == pytest.approx(6)
        assert ("its big-M for rush" in caplog.text) == ("big-M" in caplog.text)
        assert ("big-M" in caplog.text) == (unbounded == "rush")
