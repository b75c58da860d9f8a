"""Unit commitment: 12 units over 24 hours are committed now; output follows demand and wind."""

import gurobipy as gp
import numpy as np

import neur2sp_jax as n2

HOURS = 24
MEGAWATTS = (400, 350, 250, 200, 180, 150, 130, 100, 80, 60, 50, 40)


def days(rng: np.random.Generator, count: int) -> np.ndarray:
    """Demand and wind for each hour of `count` days."""
    morning, evening = (np.exp(-(((np.arange(HOURS) - peak) / 3) ** 2)) for peak in (9, 18))
    usual = 1500 * (0.72 + 0.18 * morning + 0.28 * evening)
    demand = usual * rng.normal(1, 0.08, (count, 1)) * rng.normal(1, 0.02, (count, HOURS))
    gust = rng.normal(0, 1, (count, 1)) + np.cumsum(rng.normal(0, 0.25, (count, HOURS)), axis=1)
    return np.hstack([demand, 450 / (1 + np.exp(-gust))])


def problem(scale: int = 1, curved: bool = False) -> n2.TwoStageProblem:
    """The study, with `scale` times the units and the load, and perhaps `curved` fuel costs."""
    units = 12 * scale
    most = np.interp(np.linspace(0, 11, units), range(12), MEGAWATTS)
    least, ramp = most * np.linspace(0.45, 0.2, units), most * np.linspace(0.5, 1, units)
    fuel, up_time = np.geomspace(18, 110, units), np.linspace(6, 1, units).round().astype(int)

    m = gp.Model("commitment")
    on = m.addVars(units, HOURS, vtype="B", obj=np.repeat(4 * most + 100, HOURS), name="on")
    start = m.addVars(units, HOURS, ub=1, obj=np.repeat(20 * most, HOURS), name="start")
    power = m.addVars(units, HOURS, obj=np.repeat(fuel, HOURS), name="power")
    wind = m.addVars(HOURS, name="wind")
    lost = m.addVars(HOURS, obj=3000, name="lost")
    dumped = m.addVars(HOURS, obj=100, name="dumped")
    for u in range(units):
        for t in range(HOURS):
            was_on = on[u, t - 1] if t else u < 3 * scale
            recent = range(max(0, t - up_time[u] + 1), t + 1)
            m.addConstr(start[u, t] >= on[u, t] - was_on)
            m.addConstr(gp.quicksum(start[u, k] for k in recent) <= on[u, t])
            m.addConstr(power[u, t] >= least[u] * on[u, t])
            m.addConstr(power[u, t] <= most[u] * on[u, t])
            if t:
                m.addConstr(power[u, t] - power[u, t - 1] <= ramp[u])
                m.addConstr(power[u, t - 1] - power[u, t] <= ramp[u])
    balance = [
        m.addConstr(power.sum("*", t) + wind[t] + lost[t] - dumped[t] == 0) for t in range(HOURS)
    ]
    if curved:
        m.update()
        extra = (fuel[u] / most[u] / 4 * output * output for (u, _), output in power.items())
        m.setObjective(m.getObjective() + gp.quicksum(extra))

    random = [n2.RandomEntry(f"demand_{t}", "rhs", row=balance[t]) for t in range(HOURS)]
    random += [n2.RandomEntry(f"wind_{t}", "upper", column=wind[t]) for t in range(HOURS)]
    return n2.from_gurobi(m, [on, start], random, lambda rng, count: scale * days(rng, count))


def large() -> n2.TwoStageProblem:
    """Ten times the units and the load."""
    return problem(10)


def quadratic() -> n2.TwoStageProblem:
    """Fuel costs `fuel * power * (1 + power / most / 4)`."""
    return problem(curved=True)
