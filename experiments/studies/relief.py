"""Disaster relief: open some of 12 depots and stock three goods now; then a storm hits 20 towns.

The storm's strength is heavy-tailed, and it also damages the stock near its eye.
"""

import gurobipy as gp
import numpy as np

import neur2sp_jax as n2

DEPOTS, TOWNS, GOODS = 12, 20, 3


def problem() -> n2.TwoStageProblem:
    """The study."""
    rng = np.random.default_rng(15)
    site, town = rng.uniform(0, 500, (DEPOTS, 2)), rng.uniform(0, 500, (TOWNS, 2))
    people = rng.lognormal(8, 0.7, TOWNS)
    price, need = np.array([4, 11, 60]), np.array([3, 1, 0.15])
    freight = np.linalg.norm(site[:, None] - town, axis=2)[:, :, None] * price / 150

    m = gp.Model("relief")
    opened = m.addVars(DEPOTS, vtype="B", obj=rng.uniform(40e3, 90e3, DEPOTS), name="open")
    stock = m.addVars(DEPOTS, GOODS, obj=np.tile(price, DEPOTS), name="stock")
    sent = m.addVars(DEPOTS, TOWNS, GOODS, obj=freight.ravel(), name="sent")
    unmet = m.addVars(TOWNS, GOODS, obj=np.tile(25 * price, TOWNS), name="unmet")
    m.addConstrs(stock.sum(d, "*") <= 45e3 * opened[d] for d in range(DEPOTS))
    random = []
    for t, g in np.ndindex(TOWNS, GOODS):
        row = m.addConstr(sent.sum("*", t, g) + unmet[t, g] >= 0)
        random.append(n2.RandomEntry(f"affected_{t}", "rhs", row=row, scale=need[g]))
    for d, g in np.ndindex(DEPOTS, GOODS):
        row = m.addConstr(sent.sum(d, "*", g) - stock[d, g] <= 0)
        random.append(n2.RandomEntry(f"intact_{d}", "coefficient", row, stock[d, g], scale=-1))

    def storm(rng: np.random.Generator) -> np.ndarray:
        eye, strength = rng.uniform(0, 500, 2), rng.lognormal(-0.5, 1.1)

        def hit(places: np.ndarray, reach: float) -> np.ndarray:
            return strength * np.exp(-((np.linalg.norm(places - eye, axis=1) / reach) ** 2))

        return np.concatenate([people * hit(town, 170), np.exp(-hit(site, 80))])

    return n2.from_gurobi(m, [opened, stock], random, storm)
