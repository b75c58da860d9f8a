"""Unit commitment: fit once on past days, then commit generators for each day's forecast.

A day has six four-hour blocks. Units are committed the day before; output follows demand and wind.
The tables in data/ are synthetic.
"""

from pathlib import Path

import gurobipy as gp
import numpy as np

import neur2sp_jax as n2

DATA = Path(__file__).parent / "data"
BLOCKS, HOURS, LOST_LOAD = 6, 4, 500
UNITS = {  # Least and most MW, cost per MWh, cost per block on, cost per start.
    "coal": (120, 300, 24, 2400, 9000),
    "combined_cycle": (80, 250, 38, 1800, 3500),
    "steam": (40, 150, 52, 1200, 1500),
    "peaker": (10, 100, 90, 400, 300),
}


def build() -> n2.TwoStageProblem:
    least, most, fuel, running, starting = np.array(list(UNITS.values()), float).T[:, :, None]
    model = gp.Model("unit_commitment")
    names = [[f"{unit}_{block}" for block in range(BLOCKS)] for unit in UNITS]
    on = model.addMVar((len(UNITS), BLOCKS), vtype="B", name=names)
    start, power = model.addMVar(on.shape, name="start"), model.addMVar(on.shape, name="power")
    wind, lost, dumped = (model.addMVar(BLOCKS, name=name) for name in ("wind", "lost", "dumped"))
    model.addConstr(start >= on - on[:, np.arange(BLOCKS) - 1])
    model.addConstr(power >= least * on)
    model.addConstr(power <= most * on)
    balance = model.addConstr(power.sum(axis=0) + wind + lost - dumped == 0)
    energy = (fuel * power).sum() + LOST_LOAD * lost.sum() + 10 * dumped.sum()
    model.setObjective((running * on + starting * start).sum() + HOURS * energy)
    random = [n2.RandomEntry(f"demand_{b}", "rhs", row=balance[b]) for b in range(BLOCKS)]
    random += [n2.RandomEntry(f"wind_{b}", "upper", column=wind[b]) for b in range(BLOCKS)]
    history = n2.load_scenarios(DATA / "history.csv", [entry.name for entry in random])
    return n2.from_gurobi(model, on, random, history)


if __name__ == "__main__":
    problem = build()
    surrogate = n2.fit(problem, "runs/unit_commitment", samples=2000)
    for forecast in sorted(DATA.glob("forecast_*.csv")):
        solution = n2.solve(problem, surrogate, forecast, verify=8)
        print(f"{forecast.stem}: true cost {solution.objective:,.0f}")
        for unit, row in zip(UNITS, solution.x.reshape(len(UNITS), BLOCKS), strict=True):
            print(f"  {unit:15}{''.join('#' if value else '.' for value in row)}")
