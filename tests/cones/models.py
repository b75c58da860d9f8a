"""One small plant in three libraries. Each function gives the extensive form of some days."""

import cvxpy as cp
import gurobipy as gp
import numpy as np
import pyomo.environ as pyo

from tests.readers.models import gurobi

DAYS = [{"need": 9.0, "sun": 0.4}, {"need": 14.0, "sun": 1.0}, {"need": 6.5, "sun": 0.7}]
COSTS = np.array([1.0, 0.6, 1.4])
RISK = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, -0.3], [0.0, -0.3, 1.5]])


def supply(x, day):
    return x[0] + day["sun"] * x[1] + 1.5 * x[2]


def total(terms):
    return sum(terms[1:], terms[0])


def risk(x):
    return total([RISK[i, j] * x[i] * x[j] for i in range(3) for j in range(3)])


def nothing(*_):
    return []


def in_cvxpy(days, early=nothing, late=nothing, cost=None, integer=(False, False)):
    """`early(x)` and `late(x, y, day)` give constraints, and `cost(x, y, day)` a further cost."""
    x = cp.Variable(3, name="x", bounds=[0, 8], integer=integer[0])
    rows, costs = list(early(x, days[0])), []
    for day in days:
        y = cp.Variable(2, name="y", bounds=[0, 30], integer=integer[1])
        rows += [supply(x, day) + cp.sum(y) >= day["need"], *late(x, y, day)]
        costs.append(3 * y[0] + 5 * y[1] + (cost(x, y, day) if cost else 0))
    return cp.Problem(cp.Minimize(COSTS @ x + total(costs) / len(days)), rows)


def in_gurobi(days, early=nothing, late=nothing, cost=None, integer=(False, False)):
    m, kinds = gurobi(), ["I" if flag else "C" for flag in integer]
    x, costs = m.addVars(3, ub=8, vtype=kinds[0], name="x"), []
    m._variable = lambda name, lower, upper: m.addVar(lower, upper, name=name)
    rows = list(early(x, days[0], m))
    for day in days:
        y = m.addVars(2, ub=30, vtype=kinds[1], name="y")
        rows += [supply(x, day) + y.sum() >= day["need"], *late(x, y, day)]
        costs.append(3 * y[0] + 5 * y[1] + (cost(x, y, day) if cost else 0))
    for row in rows:
        m.addConstr(row)
    m.setObjective(gp.quicksum(COSTS[k] * x[k] for k in range(3)) + total(costs) / len(days))
    return m


def in_pyomo(days, early=nothing, late=nothing, cost=None, integer=(False, False)):
    (day,), m = days, pyo.ConcreteModel()
    domains = [pyo.Integers if flag else pyo.Reals for flag in integer]
    m.x = pyo.Var(range(3), bounds=(0, 8), domain=domains[0])
    m.y = pyo.Var(range(2), bounds=(0, 30), domain=domains[1])

    def variable(name, lower, upper):
        m.add_component(name, pyo.Var(bounds=(lower, upper)))
        return m.component(name)

    m._variable, m.rows = variable, pyo.ConstraintList()
    meets = supply(m.x, day) + m.y[0] + m.y[1] >= day["need"]
    for row in (*early(m.x, day, m), meets, *late(m.x, m.y, day)):
        m.rows.add(row)
    later = 3 * m.y[0] + 5 * m.y[1] + (cost(m.x, m.y, day) if cost else 0)
    m.cost = pyo.Objective(expr=sum(COSTS[k] * m.x[k] for k in range(3)) + later)
    return m


def builder(library, **parts):
    return lambda day: library([day], **parts)


def optimum(model, x=None):
    """By the library's own solver, with `x` held if it is given."""
    if isinstance(model, cp.Problem):
        held = [v == x for v in model.variables() if v.name() == "x" and x is not None]
        model = cp.Problem(model.objective, [*model.constraints, *held])
        return model.solve(solver=cp.GUROBI if model.is_mixed_integer() else cp.CLARABEL)
    model.update()
    for variable, value in zip(model.getVars(), () if x is None else x, strict=False):
        variable.LB = variable.UB = value
    model.Params.MIPGap, model.Params.BarQCPConvTol = 1e-8, 1e-9
    model.optimize()
    return model.ObjVal
