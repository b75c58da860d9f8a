"""Two real years of a growing bike share. Capacity is set the evening before.

A ride's capacity costs 1 and a lost ride 20, so the best capacity is enough on 95% of days. The
table is Capital Bikeshare's, by Fanaee-T and Gama (2013), as `bikes.csv` in `NEUR2SP_DATA_DIR`.
"""

import os
from pathlib import Path

import highspy
import pandas as pd

import neur2sp_jax as n2

DATA = Path(os.environ.get("NEUR2SP_DATA_DIR", "../shared/data")) / "bikes.csv"
KNOWN = ["date", "weekday", "holiday", "sky", "warmth", "humidity", "wind"]


def tables():
    """The history, 2011, and the days to replay, 2012."""
    table = pd.read_csv(DATA)
    return table[table.date < "2012"], table[table.date >= "2012"]


def build(day):
    m = highspy.Highs()
    m.silent()
    capacity = m.addVariable(ub=20000, obj=1, name="capacity")
    m.addConstr(capacity + m.addVariable(obj=20, name="lost") >= day["rides"], name="cover")
    return m


def problem(history=None):
    """With 2011 as its history, unless another is given."""
    history = tables()[0] if history is None else history
    return n2.from_builder(build, "capacity", history, known=KNOWN, name="bikes")
