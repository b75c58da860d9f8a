"""Parcels are sorted and then packed. Faster stations cost more, and so does a parcel's waiting."""

import numpy as np

import neur2sp_jax as n2


def cost(decision, day):  # One simulated day of 200 parcels, which pass both stations in order.
    rng = np.random.default_rng(day["seed"])
    arrived = left = np.cumsum(rng.exponential(1 / day["arrivals"], 200))
    for speed in (decision["sorting"], decision["packing"]):
        work = rng.exponential(1 / speed, 200)
        done = np.cumsum(work)
        left = done + np.maximum.accumulate(left - (done - work))
    return 2 * decision["sorting"] + 3 * decision["packing"] + 100 * np.mean(left - arrived)


def draw(rng):
    return {"arrivals": rng.uniform(8, 12), "seed": rng.integers(2**32)}


problem = n2.from_function(cost, {"sorting": (5, 40), "packing": (5, 40)}, draw)
surrogate = n2.fit(problem, "runs/queueing", samples=4000)

plan = n2.solve(problem, surrogate)
print("Sort at {sorting:.1f} and pack at {packing:.1f} parcels an hour.".format(**plan.decision()))
true = n2.evaluate(problem, plan, fresh=1000).confidence_interval
print(f"A day then costs {true['low']:.1f} to {true['high']:.1f} on average.")

rush = {"arrivals": np.full(100, 11.5), "seed": np.arange(100)}
plan = n2.solve(problem, surrogate, rush, verify=4)
print("In a rush, sort at {sorting:.1f} and pack at {packing:.1f}.".format(**plan.decision()))
