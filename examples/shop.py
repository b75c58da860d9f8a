"""A shop orders each evening, knowing its stock and tomorrow's warmth. A shortfall is rushed in."""

import highspy
import numpy as np

import neur2sp_jax as n2


def build(day):  # One day's model. Pyomo, gurobipy, PuLP, linopy and cvxpy work too.
    m = highspy.Highs()
    m.silent()
    order = m.addVariable(ub=300, obj=2, name="order")  # Chosen this evening.
    rush = m.addVariable(obj=9, name="rush")  # Chosen once demand is known.
    m.addConstr(day["stock"] + order + rush >= day["demand"])
    return m


rng = np.random.default_rng(0)  # 300 made-up days. Yours can be "history.csv" or a data frame.
stock, warmth = rng.uniform(0, 30, 300), rng.uniform(10, 30, 300)
history = {"stock": stock, "warmth": warmth, "demand": 4 * warmth * rng.lognormal(0, 0.2, 300)}

problem = n2.from_builder(build, ["order"], history, known=["stock", "warmth"], workdir="runs/shop")
surrogate = n2.fit(problem, "runs/shop", samples=1000)  # Once. A second run only loads it.

today = {"stock": 12, "warmth": 27}
plan = n2.solve(problem, surrogate, known=today)
print(f"Order {plan.decision()['order']:.0f} for tomorrow ({plan.seconds['total']:.2f} s).")
print(f"On held-out days, such orders cost {plan.expected_excess['mean']:.1%} over a search's.")

cost = n2.evaluate(problem, plan, known=today).objective
bound = n2.solve(problem, surrogate, known=today, certify=True).lower_bound
print(f"Its true expected cost is {cost:.1f}. No order can cost less than {bound:.1f}.")
