"""Feed blending: contract truckloads of 14 ingredients now; their quality and the orders then vary.

The nutrient contents are random entries of the recourse's own matrix, and spot prices are random.
"""

import gurobipy as gp
import numpy as np

import neur2sp_jax as n2


def problem():
    rng = np.random.default_rng(31)
    ingredients, feeds, nutrients = 14, 6, 3
    content = rng.uniform(0.05, 0.5, (ingredients, nutrients))
    price = 120 + 420 * content.sum(axis=1) * rng.uniform(0.8, 1.2, ingredients)
    least, usual = rng.uniform(0.22, 0.32, (feeds, nutrients)), rng.uniform(150, 500, feeds)
    m = gp.Model("blending")
    loads = m.addVars(ingredients, vtype="I", ub=24, obj=20 * price, name="loads")
    supplied = m.addVars(ingredients, vtype="B", obj=3000, name="supplied")
    used = m.addVars(ingredients, feeds, name="used")
    spot = m.addVars(ingredients, name="spot")
    premix = m.addVars(feeds, nutrients, obj=2500, name="premix")
    m.addConstrs(loads[i] <= 24 * supplied[i] for i in range(ingredients))
    m.addConstrs(used.sum(i, "*") - spot[i] <= 20 * loads[i] for i in range(ingredients))
    random = [
        n2.RandomEntry("market", "cost", column=spot[i], scale=price[i]) for i in range(ingredients)
    ]
    for f in range(feeds):
        random.append(n2.RandomEntry(f"orders_{f}", "rhs", row=m.addConstr(used.sum("*", f) == 0)))
        for k in range(nutrients):
            row = m.addConstr(used.sum("*", f) + premix[f, k] >= 0)
            random.append(n2.RandomEntry(f"orders_{f}", "rhs", row=row, scale=least[f, k]))
            random += [
                n2.RandomEntry(f"grade_{i}", "coefficient", row, used[i, f], scale=content[i, k])
                for i in range(ingredients)
            ]
    names = list(dict.fromkeys(entry.name for entry in random))

    def season(r):
        values = {"market": 1.15 + r.lognormal(-0.7, 0.5)}
        values |= {f"orders_{f}": usual[f] * r.lognormal(0, 0.3) for f in range(feeds)}
        values |= {f"grade_{i}": r.normal(1, 0.08) for i in range(ingredients)}
        return np.array([values[name] for name in names])

    return n2.from_gurobi(m, [*loads.values(), *supplied.values()], random, season)
