"""Zipkin's (2008) inventory with lost sales. An order takes `lead` days, and demand is Poisson(5).

A unit costs 1 to hold for a day, and `penalty` if it is demanded in vain.
"""

import functools

import highspy
import numpy as np

import neur2sp_jax as n2

OPTIMA = {
    4: (4.04, 4.40, 4.60, 4.73),
    9: (5.44, 6.09, 6.53, 6.84),
    19: (6.68, 7.66, 8.36, 8.89),
    39: (7.84, 9.11, 10.04, 10.79),
}
"""Zipkin's least mean cost of a day, by the penalty and then by a lead of 1 to 4 days."""


def carried(lead):
    """The stock on the shelf, and then what is due in one day, in two, and so on."""
    return ["stock", *(f"due_{days}" for days in range(1, lead))]


def build(lead, penalty, day):
    m = highspy.Highs()
    m.silent()
    order = m.addIntegral(ub=20, name="order")
    lost, left = m.addVariable(obj=penalty, name="lost"), m.addVariable(obj=1, name="left")
    stock, *due = (day[name] for name in carried(lead))
    m.addConstr(left - lost == stock - day["demand"])
    arriving, *later = *due, order
    for name, amount in zip(carried(lead), [left + arriving, *later], strict=True):
        following = m.addVariable(ub=200 if name == "stock" else 20, name=f"next_{name}")
        m.addConstr(following - amount == 0)
    return m


def problem(lead, penalty):
    """From 5,000 days of demand."""
    demand = {"demand": np.random.default_rng(0).poisson(5, 5000).astype(float)}
    state = {name: f"next_{name}" for name in carried(lead)}
    return n2.from_builder(functools.partial(build, lead, penalty), "order", demand, state=state)


def mean_cost(decide, lead, penalty):
    """Of a million new days. `decide` takes a state by name, and is asked once about each."""
    orders, state, costs = {}, (5,) * lead, []
    for demand in np.random.default_rng(1).poisson(5, 1_000_000).tolist():
        if state not in orders:
            orders[state] = round(decide(dict(zip(carried(lead), state, strict=True))))
        left = max(state[0] - demand, 0)
        costs.append(left + penalty * max(demand - state[0], 0))
        arriving, *later = *state[1:], orders[state]
        state = (left + arriving, *later)
    return float(np.mean(costs))
