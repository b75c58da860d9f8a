"""Convex constraints on the first stage, against each library's own extensive form."""

import cvxpy as cp
import gurobipy as gp
import numpy as np
import pyomo.environ as pyo
import pytest

import neur2sp_jax as n2
from tests.cones.models import (
    DAYS,
    RISK,
    builder,
    in_cvxpy,
    in_gurobi,
    in_pyomo,
    optimum,
    risk,
    total,
)


def squares(x, centre=0.0):
    return total([(x[k] - centre) * (x[k] - centre) for k in range(3)])


def variance(x, _day):
    return [cp.quad_form(x, RISK) <= 12]


def problem_of(build, first="x", days=DAYS, **options):
    return n2.from_builder(build, first, days, workers=1, **options)


def below_a_product(x, _day, m):
    return [x[0] * x[0] + (x[2] - 1) * (x[2] - 1) + 2 <= x[1] * (m._variable("z", 0, 2))]


def defined(x, _day, m):
    z = m._variable("z", 0, 99)
    return [z == risk(x), z + x[0] <= 12]


def tracking(x, _day, m):
    away = [m._variable(f"away{k}", -9, 9) for k in range(3)]
    return [*(away[k] == x[k] - 1 for k in range(3)), risk(away) <= 4]


@pytest.mark.parametrize("library", [in_gurobi, in_pyomo])
@pytest.mark.parametrize(
    ("early", "first"),
    [
        (lambda x, *_: [risk(x) <= 12], "x"),
        (lambda x, *_: [12 - x[1] >= risk(x), squares(x, 1000) <= 3 * 999**2], "x"),
        (lambda x, *_: [x[0] * x[0] + x[2] * x[2] <= x[1] * x[1]], "x"),
        (below_a_product, ["x", "z"]),
        (tracking, "x"),
        (defined, "x"),
        (defined, ["x", "z"]),
    ],
)
def test_quadratic_rows_in_each_convex_form(library, early, first):
    problem = problem_of(builder(library, early=early), first)
    found = n2.extensive(problem, workers=1)
    assert problem.recourse.has_matrices and found.status == "optimal"
    assert found.objective == pytest.approx(optimum(in_gurobi(DAYS, early)), rel=2e-6)
    if early is defined and "z" in first:
        assert found.decision()["z"] == pytest.approx(risk(found.x))


def test_a_norm_as_each_library_writes_it():
    def of_gurobi(x, _day, m):
        return [m.addVar(ub=3, name="z") == gp.norm(x.values(), 2)]

    best = optimum(in_cvxpy(DAYS, lambda x, _: [cp.norm2(x) <= 3]))
    for library, early, first in [
        (in_cvxpy, lambda x, _: [2 * cp.norm2(x) <= 6], "x"),
        (in_cvxpy, lambda x, _: [cp.SOC(cp.Constant(3), x)], "x"),
        (in_pyomo, lambda x, *_: [pyo.sqrt(squares(x)) <= 3], "x"),
        (in_pyomo, lambda x, *_: [6 - 2 * squares(x) ** 0.5 >= 0], "x"),
        (in_gurobi, of_gurobi, ["x", "z"]),
    ]:
        problem = problem_of(builder(library, early=early), first)
        assert problem.first.own.all()
        assert n2.extensive(problem, workers=1).objective == pytest.approx(best, rel=1e-6)


def test_square_roots_in_pyomo_as_a_cost_and_as_a_floor():
    def parts(sqrt, norm):
        return {
            "early": lambda x, *_: [sqrt(x[0]) + sqrt(x[1]) >= 4],
            "cost": lambda x, y, _: 2 * norm(x),
        }

    ours = builder(in_pyomo, **parts(pyo.sqrt, lambda x: pyo.sqrt(squares(x, 1))))
    best = optimum(in_cvxpy(DAYS, **parts(cp.sqrt, lambda x: cp.norm2(x - 1))))
    assert n2.extensive(problem_of(ours), workers=1).objective == pytest.approx(best, rel=1e-6)


def test_a_state_moves_the_limit():
    def early(x, day):
        return [cp.norm2(x - np.array([day["last"], 0, 0])) <= 1.5]

    problem = problem_of(builder(in_cvxpy, early=early), state={"last": "x[0]"})
    with pytest.warns(n2.FitWarning):
        found = n2.solve(problem, None, known={"last": 2})
    best = optimum(in_cvxpy([day | {"last": 2} for day in DAYS], early))
    assert found.predicted_objective == pytest.approx(best, rel=1e-5)


def test_a_product_of_binaries_is_convex():
    def early(x, _day, m):
        x[0].UB = x[2].UB = 1
        return [x[0] * x[2] == 0]

    parts = {"early": early, "integer": (True, False)}
    found = n2.extensive(problem_of(builder(in_gurobi, **parts)), workers=1)
    assert found.objective == pytest.approx(optimum(in_gurobi(DAYS, **parts)))


@pytest.mark.parametrize("integer", [(False, False), (True, False), (False, True), (True, True)])
@pytest.mark.parametrize("cost", [None, lambda x, y, _: cp.square(y[0]) + cp.norm2(x - 1)])
def test_the_search_proves_the_optimum_with_every_recourse(integer, cost):
    parts = {"early": variance, "integer": integer, "cost": cost}
    problem, best = problem_of(builder(in_cvxpy, **parts)), optimum(in_cvxpy(DAYS, **parts))
    for found in (
        n2.extensive(problem, workers=1),
        n2.solve(problem, None, certify=True, workers=1),
    ):
        assert found.status == "optimal" and found.objective == pytest.approx(best, rel=1e-5)
        assert risk(found.x) <= 12 * (1 + 1e-5)


@pytest.mark.filterwarnings("ignore:The fit is poor")
def test_a_fit_decides_within_the_limit_of_each_day():
    def early(x, day):
        return [cp.norm2(x - day["centre"]) <= day["radius"]]

    rng = np.random.default_rng(0)
    ranges = {"need": (5, 16), "sun": (0.2, 1.3), "centre": (0, 1), "radius": (2, 3)}
    history = {name: rng.uniform(*ends, 12) for name, ends in ranges.items()}
    problem = problem_of(builder(in_cvxpy, early=early), days=history, known=["centre", "radius"])
    surrogate = n2.fit(problem, samples=300, epochs=20, configs=1, space={"hidden": 8}, workers=1)
    today = {"centre": 0.25, "radius": 2.5}
    best = optimum(in_cvxpy([day | today for day in DAYS], early))
    plain = n2.solve(problem, surrogate, DAYS, known=today)
    assert np.linalg.norm(plain.x - 0.25) <= 2.5 * (1 + 1e-6)
    true = n2.evaluate(problem, plain, DAYS, known=today, fresh=0, workers=1).objective
    assert true == pytest.approx(best, rel=0.02)
    proved = n2.solve(problem, surrogate, DAYS, known=today, certify=True, workers=1)
    assert proved.objective == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("term", [cp.norm2, cp.sum_squares])
def test_the_usual_first_stage_holds_that_of_every_day(term):
    history = [day | {"centre": centre} for day, centre in zip(DAYS, (1, 2, 7), strict=True)]
    build = builder(in_cvxpy, early=lambda x, day: [term(x - day["centre"]) <= 1])
    problem = problem_of(build, days=history, known="centre")
    points, day = np.outer([0.5, 7.5, 8, 6.4], np.ones(3)), problem.given({"centre": 7})
    assert problem.first.feasible(points).tolist() == [True, True, False, True]
    assert day.first.feasible(points).tolist() == [False, True, False, False]


def test_a_decision_is_held_to_the_constraint_by_its_name():
    def labelled(term):
        return problem_of(builder(in_cvxpy, early=lambda x, _: [(term(x) <= 3).set_label("safe")]))

    for problem in (labelled(cp.norm2), labelled(lambda x: cp.norm2(x) / 2 + cp.norm2(x / 2))):
        edge = n2.evaluate(problem, [1, 2, 2.0000001], fresh=0, workers=1)
        assert edge.objective == pytest.approx(optimum(in_cvxpy(DAYS), [1, 2, 2]), rel=1e-6)
        with pytest.raises(n2.InputError, match=r"infeasible.*safe"):
            n2.evaluate(problem, [1, 2, 2.001], fresh=0, workers=1)


def test_one_gurobi_model_with_random_entries():
    def early(x, *_):
        return [risk(x) <= 12]

    m = in_gurobi([{"need": 1, "sun": 1}], early)
    m.update()
    x, (need,) = m.getVars()[:3], m.getConstrs()
    random = [n2.RandomEntry("need", "rhs", need), n2.RandomEntry("sun", "coefficient", need, x[1])]
    found = n2.extensive(n2.from_gurobi(m, x, random, DAYS), workers=1)
    assert found.objective == pytest.approx(optimum(in_gurobi(DAYS, early)), rel=2e-6)


@pytest.mark.parametrize(
    ("library", "early", "message"),
    [
        (
            in_gurobi,
            lambda x, *_: [risk(x) >= 12],
            "'QC0' is on the first stage, and is not in a convex form",
        ),
        (in_pyomo, lambda x, *_: [x[0] * x[1] <= 2], r"rows\[1\]' is on the first stage"),
        (in_cvxpy, lambda x, day: [cp.norm2(x) <= day["need"]], "C0 changes with the scenario"),
        (in_cvxpy, lambda x, _: [cp.lambda_max(RISK + cp.diag(x)) <= 4], "semidefinite"),
        (in_cvxpy, lambda x, _: [cp.norm2(x - 9) <= 1], "first stage .* is infeasible"),
    ],
)
def test_what_cannot_be_met_is_refused(library, early, message):
    with pytest.raises(n2.InputError, match=message):
        n2.extensive(problem_of(builder(library, early=early)), workers=1)
