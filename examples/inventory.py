"""A shop's orders take two days to arrive, so only the cost-to-go gives it a reason to order.

This is the README's example, and what `make demo` runs.
"""

import highspy
import numpy as np

import neur2sp_jax as n2


def build(day):  # One day's model. Pyomo, gurobipy, PuLP, linopy and cvxpy work too.
    m = highspy.Highs()
    m.silent()
    m.addIntegral(ub=15, name="order")  # Chosen before the day's demand is known.
    left, lost = m.addVariable(obj=1, name="left"), m.addVariable(obj=9, name="lost")
    m.addConstr(left - lost == day["stock"] - day["demand"])
    m.addConstr(m.addVariable(ub=40, name="next_stock") == left + day["due"])
    return m


demand = np.random.default_rng(0).poisson(5, 1100)  # Yours can be "history.csv" or a data frame.
state = {"stock": "next_stock", "due": "order"}  # What one day leaves to the next.
problem = n2.from_builder(build, ["order"], {"demand": demand[:1000]}, state=state)
surrogate = n2.fit(problem, "runs/inventory", samples=2000)  # Once. A second run only loads it.

today = {"stock": 6, "due": 4}
print(f"Order {n2.solve(problem, surrogate, known=today).decision()['order']:.0f}.")
costs = n2.backtest(problem, surrogate, {"demand": demand[1000:]}, known=today).totals
print(f"100 later days cost {costs['decision']:.0f}, and {costs['myopic']:.0f} if myopic.")
