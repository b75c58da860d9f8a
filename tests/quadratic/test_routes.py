"""Fits, known values, slack and reports on problems with quadratic costs."""

import gurobipy as gp
import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.embedding import add_surrogate, load_surrogate
from neur2sp_jax.fitting.labels.maxout_units import pinned_costs
from neur2sp_jax.problem import with_slack
from tests import kiosk
from tests.readers.models import gurobi

EARLY = np.array([[1.0, 0.5], [0.5, 2.0]])


def mill(integer=False, early=EARLY, late=(2, 1)):
    """A profit. Without its quadratic costs, the best decision would be the upper bounds."""
    first = n2.Stage([3, 4], upper=12, integer=integer, names=["a", "b"], hessian=-early)
    second = n2.Stage(
        [-1, -2], [[1, 1]], row_lower=0, hessian=-np.array(late), names=["rush", "buy"]
    )
    needs = np.random.default_rng(0).uniform(4, 14, (30, 1))
    random = [n2.RandomEntry("need", "rhs", 0)]
    return n2.TwoStageProblem(first, second, [[1, 1.5]], random, needs, maximize=True, constant=60)


@pytest.mark.filterwarnings("ignore:The fit is poor")
@pytest.mark.parametrize(("integer", "late"), [(False, (2, 1)), (True, (0, 0))])
def test_a_fit_serves_every_route(integer, late, tmp_path):
    problem = mill(integer, late=late)
    n2.fit(problem, samples=600, epochs=60, configs=1, space={"hidden": 16}, workers=1).save(
        tmp_path / "mill.npz"
    )
    surrogate, best = load_surrogate(tmp_path / "mill.npz"), n2.extensive(problem, workers=1)

    def true(x):
        return n2.evaluate(problem, x, fresh=0, workers=1).objective

    plain = n2.solve(problem, surrogate, solver="highs")
    assert [true(plain), plain.predicted_objective] == pytest.approx([best.objective] * 2, rel=0.02)
    assert plain.first_stage_cost == pytest.approx(60 + plain.x @ ([3, 4] - EARLY @ plain.x / 2))
    verified = n2.solve(problem, surrogate, verify=4, workers=1)
    assert verified.objective == pytest.approx(best.objective, rel=1e-3)

    model = gurobi()
    x = model.addMVar(2, ub=12, vtype="I" if integer else "C")
    added = add_surrogate(model, surrogate, x, problem.scenario_set(), pieces=4)
    model.setObjective(np.array([3, 4]) @ x - x @ (EARLY / 2) @ x + added.output, gp.GRB.MAXIMIZE)
    model.optimize()
    assert true(x.X) == pytest.approx(best.objective, rel=0.02)


def test_only_the_recourses_hessian_is_part_of_its_fingerprint():
    problems = mill(), mill(early=2 * EARLY), mill(late=(2, 2)), mill(late=(0, 0))
    assert len({problem.recourse.fingerprint for problem in problems}) == 3
    assert problems[0].recourse.fingerprint == problems[1].recourse.fingerprint


def test_slack_keeps_the_quadratic_costs():
    found = (n2.extensive(problem, workers=1) for problem in (mill(), with_slack(mill(), 1e4)))
    assert next(found).objective == pytest.approx(next(found).objective)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"early": np.array([[1, 2], [2, 1]])}, "cost on a, b is not convex"),
        ({"late": (2, -1)}, "cost on buy is not convex"),
        ({"late": (2, 1, 1)}, "hessian has shape"),
        ({"late": (2, np.nan)}, "hessian has nan"),
    ],
)
def test_a_wrong_hessian_is_refused(change, message):
    with pytest.raises(n2.InputError, match=message):
        mill(**change)


def test_a_known_value_may_set_the_first_stages_hessian():
    def build(day):
        m = kiosk.build(day)
        m.update()
        order, short = map(m.getVarByName, ("order", "short"))
        m.setObjective(m.getObjective() + day["price"] / 50 * order * order + short * short / 9)
        return m

    problem = n2.from_builder(build, "order", kiosk.days(30), known=kiosk.KNOWN, workers=1)
    days = kiosk.days(2, seed=1)
    assert problem.given(days[0]).first.hessian[0, 0] == pytest.approx(days[0]["price"] / 25)
    models = list(map(build, days))
    for model in models:
        model.optimize()
    totals = n2.backtest(problem, None, days, improve=60, workers=1).totals
    assert totals["foresight"] == pytest.approx(sum(model.ObjVal for model in models), rel=1e-5)
    assert totals["decision"] >= totals["foresight"]


def test_random_first_stage_costs_are_one_exact_cut():
    def build(day):
        m = gurobi()
        x, short = m.addVars(2, name="x"), m.addVar(name="short")
        m.addConstr(x.sum() + short >= day["need"])
        m.setObjective((2 * day["price"] + 1) * x[0] - day["need"] * x[1] + short * short)
        return m

    rng = np.random.default_rng(0)
    days = {"price": rng.random(6), "need": rng.random(6)}
    problem, x = n2.from_builder(build, "x", days, workers=1), rng.random((6, 2))
    paid = (2 * days["price"] + 1) * x[:, 0] - days["need"] * x[:, 1]
    assert pinned_costs(problem.recourse)(x, problem.scenario_set().values) == pytest.approx(paid)
    assert pinned_costs(mill().recourse) is None
