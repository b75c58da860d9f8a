"""Capacity expansion: build 6 technologies in 6 regions and 8 lines now; then dispatch a year.

Sizes are in megawatts and costs in dollars.
"""

import gurobipy as gp
import numpy as np

import neur2sp_jax as n2

PLANTS = {  # Dollars per MW-year, dollars per MWh.
    "nuclear": (380e3, 10),
    "coal": (190e3, 32),
    "gas": (95e3, 48),
    "peaker": (55e3, 95),
    "wind": (125e3, 0),
    "solar": (70e3, 0),
}
HOURS = (20, 140, 500, 900, 1300, 1700, 2000, 2200)  # In each block of the year, by falling load.
SUN = (0.1, 0.5, 0.6, 0.2, 0.55, 0.3, 0.1, 0.0)
SPREADS = {"growth": 0.1, "wind": 0.2, "gas": 0.35}  # Of the random factors' logarithms.


def problem() -> n2.TwoStageProblem:
    """The study."""
    rng = np.random.default_rng(14)
    regions = range(6)
    load = rng.uniform(300, 1400, (6, 1)) * np.linspace(1, 0.42, len(HOURS))
    breeze = rng.uniform(0.22, 0.45, (6, len(HOURS)))
    lines = [(r, (r + 1) % 6) for r in regions] + [(0, 3), (1, 4)]
    prices = [price * rng.uniform(0.9, 1.1) for _ in regions for price, _ in PLANTS.values()]

    m = gp.Model("expansion")
    size = m.addVars(regions, PLANTS, obj=prices, name="size")
    line = m.addVars(lines, ub=800, obj=rng.uniform(15e3, 40e3, len(lines)), name="line")
    m.addConstr(size.sum("*", "nuclear") + size.sum("*", "coal") <= 1800)
    random = []
    for b, hours in enumerate(HOURS):
        fuel = {plant: hours * cost for plant, (_, cost) in PLANTS.items()}
        sent = m.addVars(lines, lb=-np.inf, name=f"sent_{b}")
        m.addConstrs(sign * sent[pair] <= line[pair] for pair in lines for sign in (1, -1))
        for r in regions:
            made = m.addVars(PLANTS, obj=fuel, name=f"made_{r}_{b}")
            limit = {
                p: m.addConstr(made[p] - (SUN[b] if p == "solar" else 1) * size[r, p] <= 0)
                for p in PLANTS
            }
            lost = m.addVar(obj=hours * 9000, name=f"lost_{r}_{b}")
            balance = m.addConstr(made.sum() + sent.sum("*", r) - sent.sum(r, "*") + lost >= 0)
            random += [
                n2.RandomEntry(f"growth_{r}", "rhs", row=balance, scale=load[r, b]),
                n2.RandomEntry(
                    f"wind_{r}", "coefficient", limit["wind"], size[r, "wind"], -breeze[r, b]
                ),
                n2.RandomEntry("gas_price", "cost", column=made["gas"], scale=fuel["gas"]),
                n2.RandomEntry("gas_price", "cost", column=made["peaker"], scale=fuel["peaker"]),
            ]

    names = dict.fromkeys(entry.name for entry in random)
    spreads = np.array([SPREADS[name.split("_")[0]] for name in names])
    return n2.from_gurobi(m, [size, line], random, lambda rng: rng.lognormal(0, spreads))
