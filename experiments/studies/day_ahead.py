"""Day-ahead unit commitment on RTS-GMLC: 34 slow units, three areas, and a real year of wind.

Known the evening before: `net_load_A_T`, the wind `forecast_A_T`, and `was_on_U`. Learned later:
`wind_A_T`. The data is by DOE/NREL/Alliance, in the folder `rts` of `NEUR2SP_DATA_DIR`.
"""

import csv
import os
from pathlib import Path

import gurobipy as gp
import numpy as np

import neur2sp_jax as n2

DATA = Path(os.environ.get("NEUR2SP_DATA_DIR", "../shared/data")) / "rts"
HOURS, AREAS, WINDY = range(24), (1, 2, 3), (1, 3)
TIES = {(1, 2): 1175, (1, 3): 600, (2, 3): 500}
PAST_DAYS = 244


def _table(name, text):
    with (DATA / name).open(newline="") as file:
        rows = list(csv.DictReader(file))
    return [{k: v if k == text else float(v) for k, v in row.items()} for row in rows]


UNITS, DAYS = _table("units.csv", "unit"), _table("days.csv", "date")
SLOW = [unit for unit in UNITS if not unit["fast"]]
STATE = {f"was_on_{u}": f"on[{u},23]" for u in range(len(SLOW))}


def build(day):
    """One day's model. Fast units need no commitment, and cost what they do at full load."""
    m, supply = gp.Model("day_ahead"), {(a, t): gp.LinExpr() for a in AREAS for t in HOURS}
    on = m.addVars(len(SLOW), 24, vtype="B", name="on")
    start, stop = (m.addVars(len(SLOW), 24, ub=1, name=name) for name in ("start", "stop"))
    extra = m.addVars(len(SLOW), 24, name="extra")
    for u, unit in enumerate(SLOW):
        room = unit["most"] - unit["least"]
        for t in HOURS:
            on[u, t].Obj, start[u, t].Obj = unit["cost_at_least"], unit["start_cost"]
            extra[u, t].Obj = unit["marginal_cost"]
            before = on[u, t - 1] if t else day[f"was_on_{u}"]
            up, down = (range(max(0, t - int(unit[key]) + 1), t + 1) for key in ("up", "down"))
            m.addConstr(start[u, t] - stop[u, t] == on[u, t] - before)
            m.addConstr(gp.quicksum(start[u, k] for k in up) <= on[u, t])
            m.addConstr(gp.quicksum(stop[u, k] for k in down) <= 1 - on[u, t])
            m.addConstr(extra[u, t] <= room * on[u, t])
            if t and unit["ramp"] < room:
                m.addConstr(extra[u, t] - extra[u, t - 1] <= unit["ramp"])
                m.addConstr(extra[u, t - 1] - extra[u, t] <= unit["ramp"])
            supply[unit["area"], t] += unit["least"] * on[u, t] + extra[u, t]
    for u, unit in enumerate(unit for unit in UNITS if unit["fast"]):
        full = unit["cost_at_least"] + unit["marginal_cost"] * (unit["most"] - unit["least"])
        price = (full + unit["start_cost"] / 2) / unit["most"]
        for t in HOURS:
            supply[unit["area"], t] += m.addVar(ub=unit["most"], obj=price, name=f"fast[{u},{t}]")
    for t in HOURS:
        for (a, b), limit in TIES.items():
            flow = m.addVar(lb=-limit, ub=limit, name=f"flow[{a},{b},{t}]")
            supply[a, t] -= flow
            supply[b, t] += flow
        for a in AREAS:
            need = day[f"net_load_{a}_{t}"] - (day[f"wind_{a}_{t}"] if a in WINDY else 0)
            lost = m.addVar(obj=5000, name=f"lost[{a},{t}]")
            spilled = m.addVar(name=f"spilled[{a},{t}]")
            m.addConstr(supply[a, t] + lost - spilled == need, name=f"balance[{a},{t}]")
    return m


def history():
    """A row a day. Its state is what a merit order would have left running the night before."""
    order = sorted(range(len(SLOW)), key=lambda u: SLOW[u]["marginal_cost"])
    cheaper = dict(zip(order, np.cumsum([0] + [SLOW[u]["most"] for u in order]), strict=False))
    rows = []
    for last, day in zip([DAYS[0], *DAYS], DAYS, strict=False):
        need = sum(last[f"net_load_{a}_23"] for a in AREAS)
        need -= sum(last[f"wind_{a}_23"] for a in WINDY)
        rows.append(day | {f"was_on_{u}": float(cheaper[u] < 1.1 * need) for u in range(len(SLOW))})
    return rows


def carry(plan):
    """Tomorrow's state, from today's values by name."""
    return {f"was_on_{u}": round(plan[f"on[{u},23]"]) for u in range(len(SLOW))}


def problem(state=None):
    """With the first 244 days as its history."""
    known = ["net_load", "forecast", "was_on"]
    past = history()[:PAST_DAYS]
    return n2.from_builder(build, ["on", "start", "stop"], past, known=known, state=state)
