"""A second stage with cones or products, against each library's own solve of the same model."""

import pickle

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest

import neur2sp_jax as n2
from neur2sp_jax.solvers import nonlinear
from neur2sp_jax.solvers.licence import choose_solver
from tests.cones.models import DAYS, RISK, builder, in_cvxpy, in_gurobi, in_pyomo, optimum, risk
from tests.readers.models import gurobi

X = np.array([1.0, 2.0, 1.0])


def losses(x, y, day):
    return [y[0] * y[0] * day["sun"] <= 4 * (x[0] + 1)]


def blend(x, y, day):
    return [y[0] * y[1] >= day["need"] - x[0] * y[0]]


def cone(x, y, day):
    return [cp.norm2(cp.hstack([y[0], day["sun"]])) <= 1 + x[0]]


def problem_of(library, days=DAYS, known=None, **parts):
    return n2.from_builder(builder(library, **parts), "x", days, known=known, workers=1)


def true_cost(problem, x=X, *scenarios, **options):
    return n2.evaluate(problem, x, *scenarios, fresh=0, workers=1, **options)


CONVEX = [
    (in_cvxpy, {"late": cone}),
    (in_cvxpy, {"late": cone, "early": lambda x, _: [cp.quad_form(x, RISK) + cp.exp(x[0]) <= 12]}),
    (in_cvxpy, {"cost": lambda x, y, day: cp.exp(y[0] - x[1]) + cp.sum_squares(x - day["sun"])}),
    (
        in_cvxpy,
        {"cost": lambda x, y, day: cp.power(y[0] + x[0], 1.5, approx=False) + day["sun"] ** 2},
    ),
    (in_cvxpy, {"cost": lambda x, y, day: cp.lambda_max(RISK * y[0] - cp.diag(x) * day["sun"])}),
    (in_cvxpy, {"cost": lambda x, y, day: cp.norm2(x - day["need"])}),
    (in_cvxpy, {"late": cone, "cost": lambda x, y, day: day["sun"] * x[0]}),
    (in_gurobi, {"late": losses, "cost": lambda x, y, _: risk(x) / 9 + (y[1] - x[0]) ** 2 / 9}),
    (in_pyomo, {"late": losses, "early": lambda x, *_: [risk(x) <= 12]}),
]


@pytest.mark.parametrize(("library", "parts"), CONVEX)
def test_a_convex_model_has_its_own_cost_and_subgradients(library, parts):
    problem, reference = (
        problem_of(library, **parts),
        in_cvxpy if library is in_cvxpy else in_gurobi,
    )
    assert problem.recourse.has_duals and not problem.recourse.has_matrices
    assert true_cost(problem).objective == pytest.approx(optimum(reference(DAYS, **parts), X), 2e-6)
    x, scenario = np.zeros(problem.first.size), problem.scenario_set().values[1]
    x[:3], call = X, problem.recourse.call
    steps = 1e-3 * np.eye(len(x))
    changes = [call(x + step, scenario).cost - call(x - step, scenario).cost for step in steps]
    assert call(x, scenario).subgradient == pytest.approx(np.array(changes) / 2e-3, 1e-3, 2e-3)


@pytest.mark.parametrize("library", [in_gurobi, in_pyomo])
@pytest.mark.parametrize(
    "parts",
    [
        {"late": blend},
        {"late": lambda *given: blend(*given) + losses(*given), "integer": (True, True)},
        {"late": losses, "integer": (False, True)},
        {"late": lambda x, y, day: [x[0] * y[0] <= day["sun"] + x[1] * x[2]]},
        {"cost": lambda x, y, day: -day["sun"] * y[0] * (y[0] + x[1]) / 9},
    ],
)
def test_products_have_their_global_optimum(library, parts):
    problem = problem_of(library, **parts)
    assert not problem.recourse.has_duals
    assert true_cost(problem).objective == pytest.approx(optimum(in_gurobi(DAYS, **parts), X), 1e-5)


@pytest.mark.parametrize("unit", [1e4, 1e6])
def test_a_cost_in_large_units_is_checked(unit):
    def build(day):
        x, y = cp.Variable(name="x", bounds=[0, 1]), cp.Variable(4, bounds=[0, 30 * unit])
        cost = x + cp.sum(day["rate"] * y / unit + cp.inv_pos(y / unit))
        return cp.Problem(cp.Minimize(cost), [y >= x])

    problem = n2.from_builder(build, "x", {"rate": [0.25, 4]}, workers=1)
    assert true_cost(problem, [1]).objective == pytest.approx(1 + 4 * (1 + 4) / 2, 2e-5)


def test_a_model_without_linear_rows():
    def build(day):
        m = gurobi()
        x, y = m.addVar(ub=9, obj=1, name="x"), m.addVar(ub=20, obj=2)
        m.addConstr(x * y >= day["need"])
        return m

    problem = n2.from_builder(build, "x", {"need": [6, 10]}, workers=1)
    assert true_cost(problem, [4]).objective == pytest.approx(4 + 2 * 8 / 4)


def test_a_product_on_one_day_in_many():
    def late(x, y, day):
        return [day["sun"] * y[0] * y[1] + y[1] >= 2]

    days = [{"need": 5 + k / 7, "sun": float(k == 10)} for k in range(12)]
    found = true_cost(problem_of(in_gurobi, days, late=late))
    assert found.objective == pytest.approx(optimum(in_gurobi(days, late=late), X), 1e-5)


@pytest.mark.filterwarnings("ignore:The fit is poor")
def test_a_fit_and_a_search_reach_the_extensive_forms_optimum():
    parts = {"late": cone, "early": lambda x, _: [cp.quad_form(x, RISK) <= 12]}
    problem, best = problem_of(in_cvxpy, **parts), optimum(in_cvxpy(DAYS, **parts))
    surrogate = n2.fit(problem, samples=200, epochs=20, configs=1, space={"hidden": 8}, workers=1)
    plain = n2.solve(problem, surrogate)
    assert true_cost(problem, plain).objective == pytest.approx(best, 0.03)
    found = n2.solve(problem, surrogate, improve=600, patient=False, workers=1)
    assert found.objective == pytest.approx(best, 1e-4) and found.status != "optimal"


def test_cones_need_neither_clarabel_nor_continuous_variables(monkeypatch):
    def cost(x, y, day):
        return cp.exp(day["sun"] * y[0] / 4)

    def by_listing(day):
        y = np.stack(np.meshgrid(range(31), range(31)), -1).reshape(-1, 2)
        enough = y[y.sum(axis=1) >= day["need"] - 2.5 - 2 * day["sun"]]
        return (enough @ [3, 5] + np.exp(day["sun"] * enough[:, 0] / 4)).min() + 3.6

    found = true_cost(problem_of(in_cvxpy, cost=cost, integer=(False, True)))
    assert found.objective == pytest.approx(np.mean(list(map(by_listing, DAYS))), 1e-6)
    monkeypatch.setattr(nonlinear, "find_spec", lambda name: None)
    found = true_cost(problem_of(in_cvxpy, cost=cost))
    assert found.objective == pytest.approx(optimum(in_cvxpy(DAYS, cost=cost), X), 1e-6)


def test_plans_and_a_profit():
    def build(day):
        model = in_cvxpy([day], late=cone)
        return cp.Problem(cp.Maximize(50 - model.objective.expr), model.constraints)

    found = true_cost(n2.from_builder(build, "x", DAYS, workers=1))
    assert found.objective == pytest.approx(50 - optimum(in_cvxpy(DAYS, late=cone), X), 1e-6)
    plan = found.plans(workers=1)[1]
    assert [plan["y[0]"], plan["y[1]"]] == pytest.approx([3**0.5, 9.5 - 3**0.5], 1e-5)


def test_known_values_set_the_first_stage():
    parts = {"late": cone, "early": lambda x, day: [cp.norm2(x) <= day["room"]]}
    history = [day | {"room": 2.0 + k} for k, day in enumerate(DAYS)]
    problem = problem_of(in_cvxpy, history, "room", **parts)
    found = true_cost(problem, X, DAYS, known={"room": 2.5})
    assert found.objective == pytest.approx(optimum(in_cvxpy(DAYS, late=cone), X), 1e-6)
    with pytest.raises(n2.InputError, match="infeasible"):
        true_cost(problem, X, DAYS, known={"room": 2.4})


def test_the_fingerprint_follows_the_model_and_not_the_table():
    def weaker(x, y, day):
        return [cp.norm2(cp.hstack([y[0], day["sun"]])) <= 2 + x[0]]

    problems = [problem_of(in_cvxpy, days, late=cone) for days in (DAYS, DAYS[1:])]
    prints = [p.recourse.fingerprint for p in (*problems, problem_of(in_cvxpy, late=weaker))]
    assert prints[0] == prints[1] != prints[2]
    sent = pickle.loads(pickle.dumps(problems[0].recourse))
    assert sent.call(X, np.ones(2)).cost == problems[0].recourse.call(X, np.ones(2)).cost


def test_a_missing_solver_is_named():
    def large(day):
        m = in_gurobi([day], late=blend)
        m.addMVar(3000, ub=1, obj=-1)
        return m

    semidefinite = {"cost": CONVEX[4][1]["cost"], "integer": (False, True)}
    for build, message in [
        (builder(in_cvxpy, **semidefinite), "needs Clarabel .* no integer variables"),
        (builder(in_pyomo, cost=lambda x, y, _: pyo.sin(y[0])), r"in y\[0\], which needs a solver"),
        *[(large, "only Gurobi can solve .* Install a full licence")] * is_restricted(),
    ]:
        with pytest.raises(n2.InputError, match=message):
            true_cost(n2.from_builder(build, "x", DAYS, workers=1))


def is_restricted():
    return choose_solver("auto", 3000, 1) == "highs"


def test_no_recourse_and_no_proof_are_reported():
    problem = problem_of(in_cvxpy, late=lambda x, y, day: [cp.norm2(y) <= 1 + x[0]])
    with pytest.raises(n2.RecourseError, match=r"infeasible|no recourse"):
        true_cost(problem)
    with pytest.raises(n2.InputError, match="needs the matrices"):
        n2.extensive(problem)
