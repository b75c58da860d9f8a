"""Staffing: roster nurses for 4 wards and 14 shifts now; then float, call in or hire whole ones."""

import gurobipy as gp
import numpy as np

import neur2sp_jax as n2

WARDS, SHIFTS = 4, 14


def problem() -> n2.TwoStageProblem:
    """The study."""
    rng = np.random.default_rng(13)
    night = np.arange(SHIFTS) % 2
    patients = rng.uniform(28, 55, (WARDS, 1)) * rng.uniform(0.85, 1.15, (WARDS, SHIFTS))
    per_nurse, wages = np.where(night, 6.5, 4.5), np.tile(420 + 70 * night, WARDS)
    moves = [(a, b) for a in range(WARDS) for b in range(WARDS) if a != b]

    m = gp.Model("nurses")
    rostered = m.addVars(WARDS, SHIFTS, vtype="I", ub=20, obj=wages, name="rostered")
    floated = m.addVars(moves, SHIFTS, vtype="I", ub=2, obj=60, name="floated")
    called = m.addVars(WARDS, SHIFTS, vtype="I", ub=2, obj=690, name="called")
    agency = m.addVars(WARDS, SHIFTS, vtype="I", obj=1150, name="agency")
    random = []
    for w in range(WARDS):
        m.addConstr(rostered.sum(w, "*") <= 1.02 * (patients[w] / per_nurse).sum())
        m.addConstr(called.sum(w, "*") <= 6)
        for t in range(SHIFTS):
            m.addConstr(floated.sum(w, "*", t) <= rostered[w, t])
            helped = 0.8 * floated.sum("*", w, t) - floated.sum(w, "*", t)
            on_duty = rostered[w, t] + helped + called[w, t] + agency[w, t]
            row = m.addConstr(per_nurse[t] * on_duty >= 0)
            random.append(n2.RandomEntry(f"patients_{w}_{t}", "rhs", row=row))

    def census(rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(patients * rng.gamma(60, 1 / 60, (WARDS, 1))).ravel()

    return n2.from_gurobi(m, rostered, random, census)
