"""Facility location, as Ramirez-Pico, Ljubic and Moreno (arXiv 2203.00752) pose it for CVaR at 0.9.

They read a site's line in OR-Library's files as (opening cost, capacity), and their optima depend
on that. The files are in `orlib` under `NEUR2SP_DATA_DIR`.
"""

import os
from pathlib import Path

import gurobipy as gp
import numpy as np

import neur2sp_jax as n2

DATA = Path(os.environ.get("NEUR2SP_DATA_DIR", "../shared/data")) / "orlib"


def problem(instance: str = "cap41", scenarios: int = 2500, seed: int = 1) -> n2.TwoStageProblem:
    """The study, in which each demand is a uniform share of the file's."""
    numbers = np.array((DATA / f"{instance}.txt").read_text().split(), float)
    sites, customers = map(int, numbers[:2])
    opening, capacity = numbers[2 : 2 + 2 * sites].reshape(sites, 2).T
    table = numbers[2 + 2 * sites :].reshape(customers, sites + 1)
    demand, cost = table[:, 0], table[:, 1:] / table[:, :1]

    m = gp.Model("cautious_sites")
    opened = m.addVars(sites, vtype="B", obj=opening, name="open")
    served = m.addVars(customers, sites, obj=cost.ravel(), name="served")
    m.addConstr(gp.quicksum(capacity[i] * opened[i] for i in range(sites)) >= demand.sum())
    m.addConstrs(served.sum("*", i) <= capacity[i] * opened[i] for i in range(sites))
    random = [
        n2.RandomEntry(f"demand_{j}", "rhs", row=m.addConstr(served.sum(j, "*") >= demand[j]))
        for j in range(customers)
    ]
    shares = np.random.default_rng(seed).random((customers, scenarios)).T
    return n2.from_gurobi(m, opened, random, shares * demand)
