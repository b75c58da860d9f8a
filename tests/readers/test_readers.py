"""Each library's model is read as that library solves it."""

import gurobipy as gp
import pulp
import pyomo.environ as pyo
import pytest

import neur2sp_jax as n2
from neur2sp_jax.readers.libraries.reading import read_model
from tests.readers.models import gurobi


@pytest.mark.parametrize("weight", [1, 4, -0.5])
def test_a_single_numbered_objective_is_gurobis_own(weight):
    m = gurobi()
    x = m.addVar(lb=2, ub=5)
    m.addConstr(x <= 9)
    m.setObjectiveN(3 * x + 1, 0, weight=weight)
    program = read_model(m)
    m.optimize()
    assert program.full.cost[0] * (5 if program.maximize else 2) + program.constant == m.ObjVal
    m.setObjectiveN(gp.LinExpr(x), 1)
    with pytest.raises(n2.InputError, match="several objectives"):
        read_model(m)


def test_a_disposed_model_is_bad_input():
    m = gurobi()
    m.dispose()
    with pytest.raises(n2.InputError, match="freed"):
        read_model(m)


def test_a_category_that_pulp_would_relax_is_refused():
    m = pulp.LpProblem("vans")
    m += 2 * m.add_variable("vans", 0, 9, cat="integer")
    with pytest.raises(n2.InputError, match="vans has the category 'integer'"):
        read_model(m)


def test_fixed_and_unused_pyomo_variables():
    m = pyo.ConcreteModel()
    m.lease, m.rate, m.hire = pyo.Var(), pyo.Var(), pyo.Var(bounds=(0, 9))
    m.spare = pyo.Var(bounds=(0.2, 0.8), within=pyo.Integers)
    m.lease.fix(4)
    m.rate.fix(3)
    m.need = pyo.Constraint(expr=m.lease + m.hire >= 6)
    m.cost = pyo.Objective(expr=5 * m.lease + m.rate * m.hire + 1)
    program = read_model(m).with_costs_of({"lease"})
    assert program.full.names == ("lease", "rate", "hire")
    assert (program.full.cost.tolist(), program.constant) == ([5, 0, 3], 1)
    assert program.fixed_terms == {"need": ("lease",)}
    assert m.lease.fixed and m.rate.fixed
