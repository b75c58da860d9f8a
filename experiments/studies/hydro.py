"""Brazil's four reservoirs and 95 thermal plants (Shapiro, Tekaya, da Costa and Soares, 2013).

A month's inflows are known when it is planned. The data is from msppy, in the folder `hydro` of
`NEUR2SP_DATA_DIR`.
"""

import os
from pathlib import Path

import highspy
import numpy as np
import pandas as pd

import neur2sp_jax as n2

DATA = Path(os.environ.get("NEUR2SP_DATA_DIR", "../shared/data")) / "hydro"
PLANTS, DEMANDS, INFLOWS = (
    pd.read_csv(DATA / f"{name}.csv", dtype=float).to_dict("records")
    for name in ("thermal", "demand", "inflows")
)
DISCOUNT, HUB = 0.9906, 4
STORAGE = (200717.6, 19617.2, 51806.1, 12744.9)
TURBINES = (45414.3, 13081.5, 9900.9, 7629.9)
START = (59419.3, 5874.9, 12859.2, 5271.5)
SHEDDING = ((0.05, 1142.8), (0.05, 2465.4), (0.1, 5152.46), (0.8, 5845.54))  # Share and cost.
LINES = {(0, 1): 7379, (0, 2): 1000, (1, 0): 5625, (2, 0): 600, (0, HUB): 4000, (2, HUB): 2236}
LINES |= {(3, HUB): 99999, (HUB, 0): 3154, (HUB, 2): 3951, (HUB, 3): 3053}
STATE = {f"stored_{region}": f"kept[{region}]" for region in range(HUB)}

REFERENCES = {(1, False): 3_114_519, (2, False): 2_839_441}
REFERENCES |= {(1, True): 6_512_079, (2, True): 5_707_047}
"""By seed and persistence, the `replayed` cost of an SDDP that had 837 cuts for each month."""


def build(month):
    """The first columns are the water kept, and the first rows are its balances."""
    m = highspy.Highs()
    m.silent()
    kept = [m.addVariable(ub=most, name=f"kept[{r}]") for r, most in enumerate(STORAGE)]
    into = [[m.addVariable(ub=most, name=f"turbined[{r}]")] for r, most in enumerate(TURBINES)]
    for r in range(HUB):
        spilled = m.addVariable(obj=0.001, name=f"spilled[{r}]")
        m.addConstr(kept[r] + into[r][0] + spilled == month[f"stored_{r}"] + month[f"inflow_{r}"])
        for k, (share, cost) in enumerate(SHEDDING):
            shed = m.addVariable(0, share * month[f"demand_{r}"], cost, name=f"shed[{r},{k}]")
            into[r].append(shed)
    into.append([])
    for k, plant in enumerate(PLANTS):
        burnt = m.addVariable(plant["least"], plant["most"], plant["cost"], name=f"burnt[{k}]")
        into[int(plant["region"])].append(burnt)
    for ends, most in LINES.items():
        sent = m.addVariable(0, most, 0.0005 if HUB in ends else 0.001, name=f"sent{list(ends)}")
        into[ends[0]].append(-1 * sent)
        into[ends[1]].append(sent)
    for node, terms in enumerate(into):
        m.addConstr(m.qsum(terms) == (0 if node == HUB else month[f"demand_{node}"]))
    return m


def months(seed, persistent, years=250):
    """Each month's inflows come from a year on record of its own, or from one for all twelve."""
    shape = (years, 1 if persistent else 12)
    chosen = np.random.default_rng(seed).integers(0, len(INFLOWS) // 12, shape)
    return [
        DEMANDS[month]
        | {f"inflow_{r}": INFLOWS[12 * year + month][f"inflow_{r}"] for r in range(4)}
        for row in np.broadcast_to(chosen, (years, 12))
        for month, year in enumerate(row)
    ]


def problem(persistent):
    variables = ["kept", "turbined", "spilled", "shed", "burnt", "sent"]
    known, history = ["month", "demand", "inflow"], months(0, persistent)
    return n2.from_builder(build, variables, history, known=known, state=STATE, discount=DISCOUNT)


def replayed(decide, seed, persistent):
    """The mean cost of a month on the model itself, where `decide` says what water to keep."""
    stored, costs = START, []
    for month in months(seed, persistent):
        known = month | dict(zip(STATE, stored, strict=True))
        stored, m = np.asarray(decide(known)), build(known)
        m.changeColsBounds(HUB, np.arange(HUB), (stored - 1e-3).clip(min=0), np.array(STORAGE))
        m.run()
        assert m.getModelStatus() == highspy.HighsModelStatus.kOptimal
        costs.append(m.getObjectiveValue())
    return float(np.mean(costs))
