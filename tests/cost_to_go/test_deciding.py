"""A decision with a cost-to-go is the best one by enumeration, and its costs are the day's own."""

import pickle

import gurobipy as gp
import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.cost_to_go import periods
from neur2sp_jax.embedding import add_surrogate
from tests.cost_to_go.models import CAPACITY, DEMANDS, RUSH, history, made_up, store

LEFT = np.linspace(0, CAPACITY, 4001)
DAYS = {"demand": list(DEMANDS)}


def enumerated(surrogate, today, buy, sign=1):
    """For each demand: the day's cost, the cost-to-go and the stock, under the best recourse."""
    rows = []
    for demand in DEMANDS:
        day = {"price": [today["price"]], "demand": [demand]}
        later = sign * surrogate.predict(LEFT[:, None], day)
        cost = today["price"] * buy + RUSH * (LEFT - today["stock"] - buy + demand).clip(min=0)
        best = (cost + later).argmin()
        rows.append((cost[best], later[best], LEFT[best]))
    return np.array(rows).T


@pytest.fixture(scope="module", params=[1, -1], ids=["minimising", "maximising"])
def problem(request):
    return store(integer=True, sign=request.param)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("way", ["direct", "gurobi", "cvar", "search"])
def test_the_decision_is_the_best_and_the_objective_is_the_days(problem, way, seed, monkeypatch):
    rng, sign, surrogate = np.random.default_rng(seed), problem.sign, made_up(problem, seed)
    today = {"price": rng.uniform(1, 6), "stock": rng.uniform(0, 3)}
    options = {
        "direct": {"verify": 1},
        "gurobi": {"verify": 1, "solver": "gurobi"},
        "cvar": {"verify": 1, "risk": n2.CVaR(2 / 3, 1.0)},
        "search": {"certify": True},
    }[way]
    if way == "search":
        monkeypatch.setattr(periods, "FORM_SIZE", 0)
    plan = n2.solve(problem, surrogate, DAYS, known=today, workers=1, **options)
    measure = np.max if way == "cvar" else np.mean
    tables = [enumerated(surrogate, today, buy, sign) for buy in range(4)]
    totals = [measure(cost + later) for cost, later, _ in tables]
    cost, later, left = tables[round(plan.x[0])]
    assert measure(cost + later) == pytest.approx(min(totals), abs=0.02)
    assert sign * plan.objective == pytest.approx(measure(cost), abs=0.02)
    assert sign * plan.cost_to_go == pytest.approx(later.mean(), abs=0.02)
    assert (plan.status, plan.lower_bound) == ("feasible", None)
    plans = pickle.loads(pickle.dumps(plan)).plans()
    assert plans.columns[4:] == ("rush", "waste", "left")
    assert plans["left"] == pytest.approx(left, abs=0.002)
    assert sign * plans["cost"] == pytest.approx(cost, abs=0.02)
    assert plan.prices().columns[2:] == ("balance",)


def test_a_state_value_is_the_slope_of_the_cost_to_go(problem):
    surrogate, today = made_up(problem, 1), {"price": 40.0, "stock": 2.3}
    with pytest.warns(n2.ExtrapolationWarning, match="price"):
        plan = n2.solve(problem, surrogate, {"demand": [2.0]}, known=today)
    left, day = plan.plans()["left"][0], {"price": [40.0], "demand": [2.0]}
    below, at, above = surrogate.predict(left + np.array([[-1e-4], [0], [1e-4]]), day)
    slopes = sorted([(at - below) / 1e-4, (above - at) / 1e-4])
    assert slopes[0] - 1e-6 <= plan.state_values["stock"] <= slopes[1] + 1e-6
    assert plan.objective is None
    assert plan.to_dict()["cost_to_go"] == pytest.approx(at)
    assert "a prediction" in plan._repr_html_()


def test_the_builder_embeds_a_cost_to_go_that_was_saved(tmp_path):
    original = made_up(store(), 2)
    original.save(tmp_path / "surrogate.npz")
    surrogate, day = n2.load_surrogate(tmp_path), {"price": [4.0, 4.0], "demand": [0.0, 2.0]}
    model = gp.Model()
    left = model.addVar(ub=CAPACITY, name="left")
    model.setObjective(3 * left + add_surrogate(model, surrogate, [left], day).output)
    model.optimize()
    own = store().given({"price": 4.0, "stock": 1.0}).read({"demand": [0.0, 2.0]})
    assert surrogate.predict([1.0], own) == pytest.approx(original.predict([1.0], day))
    assert surrogate.state == {"stock": "left"}
    best = (3 * LEFT + original.predict(LEFT[:, None], day)).min()
    assert model.ObjVal == pytest.approx(best, abs=0.01)


def test_slack_stays_apart_from_the_cost_to_go():
    problem = n2.with_slack(store(rush=0), 7.0)
    today, day = {"price": 6.0, "stock": 0.0}, {"demand": [4.0]}
    plan = n2.solve(problem, made_up(problem, 0), day, known=today, verify=1, workers=1)
    short = 4 + plan.plans()["left"][0] - plan.x[0]
    assert plan.slack_used
    assert plan.objective == pytest.approx(6 * plan.x[0] + 7 * short)


@pytest.mark.parametrize(
    "verb",
    [
        lambda problem, **given: n2.solve(problem, None, **given),
        lambda problem, **given: n2.solve(problem, None, improve=5, **given),
        n2.extensive,
    ],
)
def test_a_decision_without_a_fit_is_called_myopic(verb):
    with pytest.warns(n2.FitWarning, match="myopic"):
        plan = verb(store(), known={"price": 1.0, "stock": 2.0}, workers=1)
    assert plan.x == pytest.approx([0])
    assert plan.cost_to_go is None
    assert sum("myopic" in note for note in plan.notes) == 1


def test_the_backtest_carries_the_state_and_totals_real_costs(tmp_path):
    problem, days = store(integer=True), history(6, seed=1)
    surrogate = made_up(problem, 3)
    result = n2.backtest(problem, surrogate, days, known={"stock": 1}, workers=1, workdir=tmp_path)
    stock, total = 1.0, 0.0
    for day, price, demand in zip(result.days, *days.values(), strict=True):
        today = {"price": price, "stock": stock}
        buy = n2.solve(problem, surrogate, known=today).x[0]
        cost, _, left = enumerated(surrogate, today, buy)[:, int(demand)]
        stock, total = day["state[stock]"], total + cost
        assert stock == pytest.approx(left, abs=0.002)
        near = surrogate.predict(
            stock + np.array([[-0.01], [0], [0.01]]), {"price": [price], "demand": [demand]}
        )
        below, above = np.diff(near) / 0.01
        assert below - 1e-6 <= day["state_values[stock]"] <= above + 1e-6
    assert result.totals["decision"] == pytest.approx(total, abs=0.1)
    with pytest.warns(n2.FitWarning, match="myopic"):
        unfitted = n2.backtest(problem, None, days, known={"stock": 1}, workers=1)
    assert result.totals["myopic"] == pytest.approx(unfitted.totals["decision"])
    assert "What the decisions left" in (tmp_path / "backtest/report.html").read_text()
    assert result.to_frame()["myopic"].sum() == pytest.approx(result.totals["myopic"])
