"""A battery trades each hour. What it keeps is worth something only because of later hours."""

import highspy
import numpy as np

import neur2sp_jax as n2


def build(hour):  # One hour's model, which knows nothing of the next.
    m = highspy.Highs()
    m.silent()
    buy = m.addVariable(ub=1, obj=hour["price"], name="buy")
    sell = m.addVariable(ub=1, obj=-hour["price"], name="sell")
    left = m.addVariable(ub=4, name="left")
    m.addConstr(left - 0.9 * buy + sell == hour["charge"])
    return m


rng = np.random.default_rng(0)  # Sixty made-up days, on which power is cheapest at night.
clock = np.arange(60 * 24) % 24
price = 50 - 25 * np.cos(2 * np.pi * (clock - 4) / 24) + rng.normal(0, 6, len(clock))
hours = [{"clock": int(c), "price": p} for c, p in zip(clock, price, strict=True)]
history, later = hours[:-24], hours[-24:]

problem = n2.from_builder(
    build, ["buy", "sell", "left"], history, known=["clock", "price"], state={"charge": "left"}
)
surrogate = n2.fit(problem, "runs/battery", samples=4000)

plan = n2.solve(problem, surrogate, known={"clock": 4, "price": 30, "charge": 1})
print(f"At 4 o'clock and a price of 30, buy {plan.decision()['buy']:.2f}.")
print(f"A unit more in the battery is predicted to save {-plan.state_values['charge']:.0f}.")

result = n2.backtest(problem, surrogate, later, known={"charge": 0})
print(result)
