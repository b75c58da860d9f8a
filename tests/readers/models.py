"""One small model in each library: open depots and stock them; then ship, or fall short."""

import gurobipy as gp
import highspy
import numpy as np
import pulp
import pyomo.environ as pyo

from neur2sp_jax.solvers.licence import gurobi_environment

RENT, FREIGHT = (30, 45), (1, 2.5)
HISTORY = {
    "demand": [10, 45, 70, 0, 25],
    "intact": [1.0, 0.0, 0.8, 0.5, 1.0],
    "penalty": [9.0, 12.5, 8.0, 10.0, 20.0],
}


def gurobi():
    return gp.Model(env=gurobi_environment())


def _terms(s, opened, stock, ship, short):
    """The profit and the rows, which read alike in all four libraries."""
    costs = sum(RENT[d] * opened[d] + 2 * stock[d] + FREIGHT[d] * ship[d] for d in (0, 1))
    rows = [stock[d] <= 50 * opened[d] for d in (0, 1)]
    rows += [ship[0] <= s["intact"] * stock[0], ship[1] <= stock[1]]
    rows += [s["demand"] - ship[0] - ship[1] - short <= 0]
    return 100 - costs - s["penalty"] * short, rows


def in_gurobi(s):
    m = gurobi()
    opened, stock = m.addVars(2, vtype="B", name="open"), m.addVars(2, name="stock")
    profit, rows = _terms(s, opened, stock, m.addVars(2), m.addVar(name="short"))
    m.setObjective(profit, gp.GRB.MAXIMIZE)
    m.addConstrs(row for row in rows)
    m.addRange(stock.sum(), 5, 60)
    return m


def in_pyomo(s):
    m = pyo.ConcreteModel()
    m.open, m.stock = pyo.Var([0, 1], within=pyo.Binary), pyo.Var([0, 1], bounds=(0, None))
    m.ship, m.short = pyo.Var([0, 1], bounds=(0, None)), pyo.Var(bounds=(0, None))
    profit, rows = _terms(s, m.open, m.stock, m.ship, m.short)
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    m.rows = pyo.ConstraintList(rule=[*rows, (5, m.stock[0] + m.stock[1], 60)])
    return m


def in_pulp(s):
    m = pulp.LpProblem("depots", pulp.LpMaximize)
    opened = m.add_variable_dicts("open", [0, 1], cat="Binary")
    stock, ship = (m.add_variable_dicts(name, [0, 1], 0) for name in ("stock", "ship"))
    profit, rows = _terms(s, opened, stock, ship, m.add_variable("short", 0))
    for part in (profit, *rows, stock[0] + stock[1] >= 5, stock[0] + stock[1] <= 60):
        m += part
    return m


def in_highs(s):
    m = highspy.Highs()
    m.silent()
    opened, stock = m.addBinaries(2, name_prefix="open"), m.addVariables(2, name_prefix="stock")
    profit, rows = _terms(s, opened, stock, m.addVariables(2), m.addVariable())
    m.addConstrs([*rows, 5 <= stock[0] + stock[1] <= 60])
    m.setObjective(profit, highspy.ObjSense.kMaximize)
    return m


def scenario_cost(model, first):
    """Gurobi's own optimum of a built model, with the variables in `first` fixed."""
    model.update()
    for name, value in first.items():
        model.getVarByName(name).LB = model.getVarByName(name).UB = value
    model.optimize()
    return model.ObjVal


def records(table):
    return [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]


def farmer(name, land=500, probabilities=None):
    """Birge and Louveaux's farmer, in mpi-sppy's style."""
    from mpisppy.utils import sputils

    crops, weather = range(3), {"bad": 0.8, "fair": 1.0, "good": 1.2}[name]
    harvest, feed = weather * np.array([2.5, 3, 20]), (200, 240, 0)
    m = pyo.ConcreteModel("farmer")
    m.acres = pyo.Var(crops, bounds=(0, land))
    m.buy, m.sell = pyo.Var(range(2), bounds=(0, None)), pyo.Var(range(4), bounds=(0, None))
    m.land = pyo.Constraint(expr=sum(m.acres[:]) <= land)
    m.quota = pyo.Constraint(expr=m.sell[2] <= 6000)
    net = (m.buy[0] - m.sell[0], m.buy[1] - m.sell[1], -m.sell[2] - m.sell[3])
    m.feed = pyo.Constraint(crops, rule=lambda m, c: harvest[c] * m.acres[c] + net[c] >= feed[c])
    planting = sum(cost * m.acres[c] for c, cost in enumerate((150, 230, 260)))
    sales = sum(price * m.sell[c] for c, price in enumerate((170, 150, 36, 10)))
    m.cost = pyo.Objective(expr=planting + 238 * m.buy[0] + 210 * m.buy[1] - sales)
    sputils.attach_root_node(m, planting, [m.acres])
    m._mpisppy_probability = probabilities[name] if probabilities else "uniform"
    return m
