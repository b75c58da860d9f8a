"""Production smoothing, after Holt, Modigliani, Muth and Simon (1960).

Changing the rate of production has a quadratic cost, and so has stock or a backlog. The bounds are
far away, so the Riccati equation gives the optimal policy.
"""

import gurobipy as gp
import numpy as np
from scipy.linalg import solve_discrete_are

import neur2sp_jax as n2

MEAN, DEVIATION = 100.0, 10.0
STOCK_COST, CHANGE_COST = 1.0, 20.0


def build(week):
    m = gp.Model("smoothing")
    rate, change = m.addVar(ub=200, name="rate"), m.addVar(lb=-200, ub=200, name="change")
    left = m.addVar(lb=-500, ub=500, name="left")
    m.addConstr(change == rate - week["last_rate"])
    m.addConstr(left == week["stock"] + rate - week["demand"])
    m.setObjective(STOCK_COST * left * left + CHANGE_COST * change * change)
    return m


def problem():
    history = {"demand": np.random.default_rng(0).normal(MEAN, DEVIATION, 1000)}
    state = {"stock": "left", "last_rate": "rate"}
    return n2.from_builder(build, ["rate", "change"], history, state=state)


def optimal(known):
    """The best rate. The system's state is the stock and the rate's excess over mean demand."""
    a, b = np.array([[1.0, 1.0], [0.0, 1.0]]), np.ones((2, 1))
    p = solve_discrete_are(a, b, np.diag([STOCK_COST, 0.0]), CHANGE_COST)
    gain = (b.T @ p @ a / (CHANGE_COST + b.T @ p @ b))[0]
    return known["last_rate"] - gain @ (known["stock"], known["last_rate"] - MEAN)


def mean_cost(decide, weeks=1500):
    """Of new weeks, where `decide` takes the state by name and gives the rate."""
    stock, last, costs = 0.0, MEAN, []
    for demand in np.random.default_rng(1).normal(MEAN, DEVIATION, weeks):
        rate = decide({"stock": stock, "last_rate": last})
        stock += rate - demand
        costs.append(STOCK_COST * stock**2 + CHANGE_COST * (rate - last) ** 2)
        last = rate
    return float(np.mean(costs))
