"""Maintenance: choose the week in which each of 18 plants stops for two weeks; load then varies.

A reservoir ties the 14 weeks together, and only so many plants can be worked on at once.
"""

import gurobipy as gp
import numpy as np

import neur2sp_jax as n2


def problem():
    rng = np.random.default_rng(32)
    plants, weeks = 18, 14
    size, fuel = rng.uniform(80, 420, plants), np.sort(rng.uniform(15, 95, plants))
    load = 0.74 * size.sum() * (1 + 0.08 * np.sin(np.arange(weeks) / 2))
    m = gp.Model("outages")
    fees = rng.uniform(0, 1500, plants * (weeks - 1))
    begins = m.addVars(plants, weeks - 1, vtype="B", obj=fees, name="begins")
    made = m.addVars(plants, weeks, obj=np.repeat(fuel, weeks), name="made")
    hydro, stored = m.addVars(weeks, ub=500, name="hydro"), m.addVars(weeks, ub=700, name="stored")
    imported = m.addVars(weeks, ub=200, obj=180, name="imported")
    shed = m.addVars(weeks, obj=900, name="shed")
    m.addConstrs(begins.sum(p, "*") == 1 for p in range(plants))
    random = []
    for t in range(weeks):
        stopped = [begins.sum(p, [t - 1, t]) for p in range(plants)]
        m.addConstr(gp.quicksum(stopped) <= 4)
        for p in range(plants):
            m.addConstr(made[p, t] + size[p] * stopped[p] <= size[p])
        met = m.addConstr(made.sum("*", t) + hydro[t] + imported[t] + shed[t] >= 0)
        water = m.addConstr(stored[t] + hydro[t] - (stored[t - 1] if t else 0) <= 0)
        random.append(n2.RandomEntry(f"load_{t}", "rhs", row=met))
        random.append(n2.RandomEntry(f"inflow_{t}", "rhs", row=water))

    def season(r):
        weather = np.cumsum(r.normal(0, 0.035, weeks)) + r.normal(0, 0.04, weeks)
        return np.column_stack([load * np.exp(weather), r.gamma(2, 70, weeks)]).ravel()

    return n2.from_gurobi(m, begins, random, season)
