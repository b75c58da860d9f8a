"""cvxpy builders, against cvxpy's own solve of the extensive form."""

import numpy as np
import pytest

import neur2sp_jax as n2

cp = pytest.importorskip("cvxpy")
partial_optimize = pytest.importorskip("cvxpy.transforms.partial_optimize").partial_optimize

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
    solution, full = n2.extensive(problem, workers=1), depots(DAYS, sense, integer)
    assert solution.objective == pytest.approx(full.solve(cp.HIGHS, mip_rel_gap=0))
    stock = full.var_dict["stock"].value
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
        (lambda x: (-cp.sum_squares(x), []), "objective is not convex"),
        (lambda x: (cp.sum(x), [cp.abs(x) >= 1]), "C0 is not convex"),
        (lambda x: (cp.Parameter(name="rate") * x[0], []), "rate has no value"),
    ],
)
def test_what_is_not_convex_is_refused_by_name(model, message):
    def build(_day):
        cost, rows = model(cp.Variable(2, name="sold"))
        return cp.Problem(cp.Minimize(cost), rows)

    with pytest.raises(n2.InputError, match=message):
        n2.from_builder(build, "sold", DAYS)


def least_above(x):
    y = cp.Variable(2)
    return partial_optimize(cp.Problem(cp.Minimize(cp.sum(y)), [y >= 2 * x, y >= 1]), [y])


@pytest.mark.parametrize(
    "term",
    [
        lambda x: cp.Parameter(nonneg=True, value=1.5) ** 2 * x[0] + cp.sum_squares(np.ones(2)),
        lambda x: 2 * x[0] ** 1 + x[1] ** 0 + cp.abs(x[1]) ** 1,
        lambda x: (x[0] ** 1) ** 2 + cp.sum(cp.cummax(x)),
        lambda x: cp.norm(x - 1) ** 2 + cp.std(x) ** 2,
        lambda x: cp.mixed_norm(cp.vstack([x, x - 1]), 2, 2) ** 2,
        lambda x: cp.huber(cp.pos(x[0] - 1), 2),
        lambda x: cp.pnorm(x[0], 3) + cp.log_sum_exp(x[1]) - cp.geo_mean(x[:1] - 1) / 2,
        lambda x: x[0] + 2 * cp.transforms.indicator([x[0] ** 1 <= 3, cp.abs(x[1]) <= 1]),
        least_above,
    ],
)
def test_a_term_that_is_linear_or_quadratic_in_disguise_is_read(term):
    def shop(days):
        stock, rows = cp.Variable(name="stock", nonneg=True), []
        cost = 2 * stock
        for day in days:
            rush = cp.Variable(2, name="rush", nonneg=True)
            rows += [stock + cp.sum(rush) >= day["north"]]
            cost += (cp.sum(rush) + term(rush)) / len(days)
        return cp.Problem(cp.Minimize(cost), rows)

    days = [{"north": 2}, {"north": 9}]
    problem = n2.from_builder(lambda day: shop([day]), "stock", days, workers=1)
    found = n2.extensive(problem, workers=1).objective
    assert found == pytest.approx(shop(days).solve(cp.CLARABEL), rel=1e-5)


def test_the_constraints_of_an_indicator_are_the_users():
    def build(day):
        stock = cp.Variable(name="stock", nonneg=True)
        rush = cp.Variable(name="rush", nonneg=True)
        demand = (stock + rush >= day["north"] * cp.Constant(1) ** 2).set_label("demand")
        return cp.Problem(cp.Minimize(3 * stock + 2 * rush + cp.transforms.indicator([demand])))

    solution = n2.extensive(n2.from_builder(build, "stock", {"north": [2, 4]}), workers=1)
    assert solution.prices()["demand"] == pytest.approx([2, 2])
