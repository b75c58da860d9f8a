"""cvxpy builders, against cvxpy's own solve of the extensive form."""

import numpy as np
import pytest

import neur2sp_jax as n2

cp = pytest.importorskip("cvxpy")

RNG = np.random.default_rng(0)
DAYS = [{"north": a, "south": b, "price": p} for a, b, p in RNG.uniform(2, 12, (5, 3)).tolist()]
COSTS = np.array([[1, 2, 3], [2.5, 1.2, 0.7]])


def depots(days, sense=1, integer=False):
    stock = cp.Variable((2, 3), name="stock", nonneg=True, integer=integer)
    rented = cp.Variable(2, name="rented", boolean=True)
    rows = [cp.sum(stock, axis=1) <= 9 * rented, cp.norm1(stock[0] - stock[1]) <= 10]
    cost = cp.sum(cp.multiply(COSTS, stock)) + cp.sum(rented) + cp.norm_inf(stock - 1) / 2 + 3
    for day in days:
        moved, bought = cp.Variable(bounds=[-2, 2]), cp.Variable(2, name="bought", nonneg=True)
        demand = cp.Parameter(2, value=[day["north"], day["south"]])
        supply = cp.sum(stock, axis=1) + cp.hstack([moved, -moved]) + bought
        rows += [(supply >= demand).set_label("demand")]
        cost += (day["price"] * cp.sum(bought) + cp.abs(moved) / 4 + cp.max(bought)) / len(days)
    return cp.Problem(cp.Minimize(cost) if sense > 0 else cp.Maximize(-cost), rows)


@pytest.mark.parametrize(("sense", "integer"), [(1, False), (-1, True)])
def test_the_optimum_names_and_prices_are_the_users(sense, integer):
    problem = n2.from_builder(lambda day: depots([day], sense, integer), ["stock", "rented"], DAYS)
    solution, whole = n2.extensive(problem, workers=1), depots(DAYS, sense, integer)
    assert solution.objective == pytest.approx(whole.solve(cp.HIGHS, mip_rel_gap=0))
    stock = whole.var_dict["stock"].value
    expected = {f"stock[{i},{j}]": stock[i, j] for i, j in np.ndindex(2, 3)}
    assert solution.decision() == pytest.approx(expected | {"rented[0]": 1, "rented[1]": 1})
    assert problem.second.size == 3 + 2  # Only abs and max of the second stage wait for it.
    assert solution.plans().columns[4:] == ("var2", "bought[0]", "bought[1]")

    empty = n2.evaluate(problem, np.zeros(8), fresh=0, workers=1)
    assert empty.first_stage_cost == pytest.approx(sense * 3.5)
    prices = empty.prices()
    assert prices.columns[2:] == ("demand[0]", "demand[1]")
    total = prices["demand[0]"] + prices["demand[1]"]
    assert total == pytest.approx([sense * (2 * day["price"] + 1) for day in DAYS])


def test_an_equalitys_price_is_that_of_its_constant():
    def build(day):
        now, later = cp.Variable(name="now", bounds=[0, 1]), cp.Variable(2, name="later")
        rows = [now + later[0] == day["north"], cp.Constant(day["south"]) == later[1]]
        return cp.Problem(cp.Minimize(now + np.array([2, 3]) @ later), rows)

    prices = n2.extensive(n2.from_builder(build, "now", DAYS), workers=1).prices()
    assert (prices[0]["C0"], prices[0]["C1"]) == pytest.approx((2, 3))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            lambda x: (cp.sum_squares(x) + cp.exp(x[0]), []),
            "objective has a nonlinear cost on sold",
        ),
        (lambda x: (cp.sum(x), [cp.sum_squares(x) <= 1]), "C0 has a quadratic term on sold"),
        (lambda x: (-cp.sum_squares(x), []), "objective is not convex"),
        (lambda x: (cp.sum(x), [x >= 0, cp.norm2(x) <= 1]), "C1 has a nonlinear term on sold"),
        (lambda x: (cp.sum(x), [cp.SOC(x[0], x[1:])]), "C0 is a SOC constraint"),
        (lambda x: (cp.sum(x), [cp.abs(x) >= 1]), "C0 is not convex"),
        (lambda x: (cp.Parameter(name="rate") * x[0], []), "rate has no value"),
    ],
)
def test_what_is_no_qp_is_refused_by_name(model, message):
    def build(_day):
        cost, rows = model(cp.Variable(2, name="sold"))
        return cp.Problem(cp.Minimize(cost), rows)

    with pytest.raises(n2.InputError, match=message):
        n2.from_builder(build, "sold", DAYS)
