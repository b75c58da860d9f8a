"""A reservoir on the Fulda. Thermal blocks are committed a day ahead, and water does the rest.

The river's daily flow and rain are from spotpy's examples, as `fulda.csv` in `NEUR2SP_DATA_DIR`.
"""

import functools
import os
from pathlib import Path

import highspy
import numpy as np
import pandas as pd

import neur2sp_jax as n2

DATA = Path(os.environ.get("NEUR2SP_DATA_DIR", "../shared/data")) / "fulda.csv"
LOAD, RUSH, END_PRICE = 45.0, 300.0, 45.0
BLOCKS = np.array([[10, 20], [10, 45], [10, 90], [15, 150.0]])  # The size and cost of each.
FEATURES = ["last_inflow", "last_rain", "month"]

REFERENCES = {100: (1_120_532, 1_033_872), 600: (999_633, 805_324), 2500: (792_637, 481_634)}
"""By capacity, the `replayed` cost of myopic decisions, and that of a dynamic program over the
storage, the month and eight classes of flow."""


def days():
    """The history, which ends with 1985, and the three years after it."""
    table = pd.read_csv(DATA, parse_dates=["date"])
    table["last_inflow"], table["last_rain"] = table["inflow"].shift(), table.pop("rain").shift()
    table = table.assign(month=table["date"].dt.month).iloc[1:]
    past = table["date"].dt.year <= 1985
    return table[past], table[~past]


def build(capacity, day):
    m = highspy.Highs()
    m.silent()
    supply = [m.addVariable(0, *block, name=f"block[{k}]") for k, block in enumerate(BLOCKS)]
    rush, release = m.addVariable(obj=RUSH, name="rush"), m.addVariable(ub=LOAD, name="release")
    m.addConstr(m.qsum([*supply, rush, release]) >= LOAD)
    spill, left = m.addVariable(name="spill"), m.addVariable(ub=capacity, name="left")
    m.addConstr(release + spill + left == day["storage"] + day["inflow"])
    return m


def problem(capacity):
    model, state = functools.partial(build, capacity), {"storage": "left"}
    return n2.from_builder(model, "block", days()[0], known=FEATURES, state=state)


def replayed(decide, capacity):
    """The later years' cost, from half full. `END_PRICE` settles the water that is then missing."""
    storage, total = capacity / 2, 0.0
    for day in days()[1].to_dict("records"):
        blocks = decide({"storage": storage} | {name: day[name] for name in FEATURES})
        balance = storage + day["inflow"] - (LOAD - blocks.sum())
        total += BLOCKS[:, 1] @ blocks - RUSH * min(balance, 0)
        storage = float(np.clip(balance, 0, capacity))
    return float(total + END_PRICE * (capacity / 2 - storage))
