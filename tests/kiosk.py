"""A newsvendor with a stock, a budget and a price that are known first, solved by hand."""

import numpy as np

import neur2sp_jax as n2
from tests.readers.models import gurobi

KNOWN = ["stock", "cash", "price", "warmth"]
SHORT = 9


def days(count, seed=0):
    rng = np.random.default_rng(seed)
    known = rng.uniform([0, 150, 1.5, 10], [30, 400, 3, 30], (count, 4))
    demand = 4 * known[:, 3] + rng.normal(0, 8, count)
    rows = np.column_stack([known, demand]).tolist()
    return [dict(zip([*KNOWN, "demand"], row, strict=True)) for row in rows]


def build(day):
    m = gurobi()
    order = m.addVar(ub=300, obj=day["price"], name="order")
    short, left = m.addVar(obj=SHORT, name="short"), m.addVar(name="left")
    m.addConstr(day["price"] * order <= day["cash"], "budget")
    m.addConstr(day["stock"] + order + short - left == day["demand"], "balance")
    return m


def from_builder(history):
    return n2.from_builder(build, "order", history, known=KNOWN)


def from_arrays(history, most_short=np.inf, known=KNOWN):
    first = n2.Stage([0], [[1]], row_upper=0, upper=300, names=["order"], row_names=["budget"])
    second = n2.Stage(
        [SHORT, 0],
        [[1, -1]],
        row_lower=0,
        row_upper=0,
        upper=[most_short, np.inf],
        names=["short", "left"],
        row_names=["balance"],
    )
    random = [
        n2.RandomEntry("demand", "rhs", "balance"),
        n2.RandomEntry("stock", "rhs", "balance", scale=-1),
        n2.RandomEntry("cash", "rhs", "budget"),
        n2.RandomEntry("price", "coefficient", "budget", "order"),
        n2.RandomEntry("price", "cost", column="order"),
    ]
    return n2.TwoStageProblem(first, second, [[1]], random, history, known=known, name="<kiosk>")


def cost(day, order, demands):
    short = np.maximum(np.asarray(demands) - day["stock"] - order, 0)
    return day["price"] * order + SHORT * short.mean()


def best_order(day, demands):
    most = day["cash"] / day["price"]
    kinks = np.clip([0, *(np.asarray(demands) - day["stock"])], 0, most)
    return min(kinks, key=lambda order: cost(day, order, demands))


def carry(plan):
    return {"stock": plan["left"] / 2}
