"""A model need have no linear row: bounds, a quadratic cost or a cone may be all there is."""

import cvxpy as cp
import linopy
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.special import kl_div

import neur2sp_jax as n2
from tests.readers.models import gurobi

NEEDS = np.array([1.0, 2.0, 3.0, 4.5])


def cost(x, y, need):
    return x + x * x - 2 * x * y + 2 * y * y - 2 * need * y


def in_gurobi(day):
    m = gurobi()
    m.setObjective(cost(m.addVar(ub=5, name="x"), m.addVar(name="y"), day["need"]))
    return m


def in_pyomo(day):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(0, None))
    m.cost = pyo.Objective(expr=cost(m.x, m.y, day["need"]))
    return m


def in_linopy(day):
    m = linopy.Model()
    m.add_objective(
        cost(m.add_variables(0, 5, name="x"), m.add_variables(0, name="y"), day["need"])
    )
    return m


def all_in_linopy():
    m, need = linopy.Model(), pd.Series(NEEDS).rename_axis("scenario").to_xarray()
    x, y = m.add_variables(0, 5, name="x"), m.add_variables(0, coords=need.coords, name="y")
    m.add_objective(x + x * x + (2 * y * y - 2 * x * y - 2 * need * y).sum() / len(NEEDS))
    return n2.from_linopy(m)


@pytest.mark.parametrize("build", [in_gurobi, in_pyomo, in_linopy, None])
def test_bounds_and_a_quadratic_cost_make_a_problem(build):
    problem = n2.from_builder(build, "x", {"need": NEEDS}, workers=1) if build else all_in_linopy()
    found, x = n2.extensive(problem, workers=1), NEEDS.mean() - 1
    assert found.x == pytest.approx([x], abs=1e-5)
    assert found.objective == pytest.approx(cost(x, (x + NEEDS) / 2, NEEDS).mean())


@pytest.mark.parametrize("build", [in_gurobi, in_pyomo, in_linopy])
def test_such_a_model_can_be_the_first_stage_of_a_function(build):
    problem = n2.from_function(lambda x, day: day["need"], build({"need": 1}), {"need": NEEDS})
    found = n2.evaluate(problem, {"x": 2, "y": 1}, fresh=0, workers=1)
    assert found.objective == pytest.approx(cost(2, 1, 1) + NEEDS.mean())


def test_a_cone_may_be_the_only_constraint():
    def build(day):
        m = gurobi()
        x, y = m.addVar(ub=5, obj=1, name="x"), m.addVar(obj=3, name="y")
        m.addConstr((x + y - day["need"]) ** 2 <= 1)
        return m

    problem = n2.from_builder(build, "x", {"need": NEEDS}, workers=1)
    found = n2.evaluate(problem, [1.5], fresh=0, workers=1)
    assert found.objective == pytest.approx(1.5 + 3 * (NEEDS - 2.5).clip(0).mean(), 1e-5)


@pytest.mark.parametrize("conic", [False, True])
@pytest.mark.parametrize("x", [[0.0, 1.0], [1.5, 3.0]])
def test_a_first_stage_may_pay_a_divergence_and_have_no_row(x, conic):
    def build(day):
        x = cp.Variable(2, name="x", bounds=[0, 5])
        short = day["need"] - cp.sum(x)
        later = cp.norm2(cp.hstack([short, 1])) if conic else cp.pos(short)
        return cp.Problem(cp.Minimize(cp.sum(cp.kl_div(x, np.array([1, 2]))) + later))

    problem, short = n2.from_builder(build, "x", {"need": NEEDS}, workers=1), NEEDS - sum(x)
    later = np.hypot(short, 1) if conic else short.clip(0)
    found = n2.evaluate(problem, x, fresh=0, workers=1)
    assert found.objective == pytest.approx(kl_div(x, [1, 2]).sum() + later.mean(), 1e-4)
