"""Logical and piecewise terms, against Gurobi's own treatment of them and against enumeration."""

import itertools

import gurobipy as gp
import numpy as np
import pyomo.environ as pyo
import pytest
from gurobipy import GRB
from pyomo.gdp import Disjunct, Disjunction

import neur2sp_jax as n2
from neur2sp_jax.readers.libraries.reading import read_model
from neur2sp_jax.solvers import LinearModel, SolverOptions, solve_model

DEMANDS = {"demand": [2.0, 5.5, 9.0]}


def quiet_model():
    model = gp.Model()
    model.Params.OutputFlag, model.Params.MIPGap = 0, 0
    return model


def tangle(seed, unit=1.0):
    """One term of each kind on shared variables, with costs of either sign."""
    rng, m = np.random.default_rng(seed), quiet_model()
    lows = rng.choice([-5, 0], 6)
    v = [m.addVar(unit * low, unit * rng.uniform(3, 8), rng.normal()) for low in lows]
    b = [m.addVar(vtype="B", obj=unit * rng.normal()) for _ in range(4)]

    def result():
        return m.addVar(rng.choice([-GRB.INFINITY, 0]), obj=rng.normal())

    def points():
        x = np.sort(rng.choice(np.arange(-2, 6), 4, replace=False))
        x = np.insert(x, 2, x[1]) if rng.random() < 0.3 else x
        slopes = rng.normal(size=len(x))
        slopes = (np.sort(slopes), -np.sort(slopes), slopes)[rng.integers(3)]
        return unit * x, unit * (np.cumsum(slopes * np.maximum(np.diff(x, prepend=0), 1)) + 4)

    inner, outer = result(), result()
    m.addGenConstrMax(outer, [inner, v[0]], rng.choice([-GRB.INFINITY, unit]))
    m.addGenConstrMin(inner, [v[1], v[2]], rng.choice([GRB.INFINITY, 2 * unit]))
    m.addGenConstrAbs(result(), v[3])
    m.addGenConstrPWL(v[4], result(), *points())
    m.update()
    m.setPWLObj(v[5], *points())
    m.addGenConstrAnd(b[2], b[:2])
    m.addGenConstrOr(b[3], b[:2])
    for switch, sense in zip(b, "<>=", strict=False):
        body = v[rng.integers(3)] - 2 * v[3 + rng.integers(3)]
        m.addGenConstrIndicator(switch, bool(rng.integers(2)), body, sense, unit * rng.normal())
    m.addSOS(int(rng.integers(1, 3)), v[1:5], rng.permutation(4).tolist())
    batch = m.addVar(2 * unit, GRB.INFINITY, rng.normal(), "SN"[unit == 1 and seed % 2])
    m.addConstr(gp.quicksum(v) + batch == 6 * unit)
    m.ModelSense = int(rng.choice([1, -1]))
    return m


@pytest.mark.parametrize("unit", [1.0, 1e-2, 1e4])
def test_every_kind_of_term_has_gurobis_optimum(unit):
    solved = 0
    for seed in range(30):
        model = tangle(seed, unit)
        program = read_model(model)
        sign = -1 if program.maximize else 1
        linear = LinearModel.of_stage(program.full, sign * program.full.cost)
        result = solve_model(linear, SolverOptions("gurobi", 1e-9))
        model.optimize()
        assert (result.x is None) == (model.SolCount == 0), seed
        if model.SolCount:
            solved += 1
            assert sign * result.objective == pytest.approx(model.ObjVal, abs=1e-4 * unit), seed
    assert solved > 20


def plant(scenario, m=None, first=None):
    """Nonconvex terms on the first stage, and convex ones on the second."""
    m, weight = m or quiet_model(), scenario.get("weight", 1)
    if first is None:
        first = m.addVar(0, 10, name="size")
        m.update()
        m.setPWLObj(first, [0, 3, 10], [0, 9, 12])
        built = m.addVar(vtype="B", obj=1, name="built")
        m.addConstr((built == 0) >> (first <= 0), "closed")
    gap, miss = m.addVar(-GRB.INFINITY, name="gap"), m.addVar(obj=6 * weight, name="miss")
    m.addConstr(gap + first == scenario["demand"], "balance")
    m.addConstr(miss == gp.abs_(gap), "distance")
    return m, first


def plant_problem():
    return n2.from_builder(lambda s: plant(s)[0], ["size", "built"], DEMANDS)


def test_auxiliary_variables_take_their_stage_and_stay_out_of_the_results():
    extensive, size = quiet_model(), None
    for demand in DEMANDS["demand"]:
        size = plant({"demand": demand, "weight": 1 / 3}, extensive, size)[1]
    extensive.optimize()
    problem = plant_problem()
    assert problem.recourse.continuous and problem.first.integer.sum() > 1
    for solution in (n2.extensive(problem), n2.solve(problem, None, improve=30, workers=1)):
        assert solution.objective == pytest.approx(extensive.ObjVal)
        assert solution.decision() == pytest.approx({"size": size.X, "built": 1})
        assert solution.plans().columns[4:] == ("gap", "miss")
        assert solution.plans()["cost"].mean() == pytest.approx(extensive.ObjVal)
        assert solution.prices().columns[2:] == ("balance",)
    evaluated = n2.evaluate(problem, {"size": 2, "built": 1}, fresh=0, workers=1)
    assert evaluated.objective == pytest.approx(6 + 1 + 2 * (0 + 3.5 + 7))
    costlier = n2.evaluate(problem, [2, 1], first_costs=[1, 5], fresh=0, workers=1)
    assert costlier.objective == pytest.approx(evaluated.objective + 2 + 4)
    with pytest.raises(n2.InputError, match=r"infeasible.*closed"):
        n2.evaluate(problem, [2, 0], fresh=0, workers=1)


def test_the_commands_take_and_show_decisions_without_auxiliary_variables(cli, cli_json, tmp_path):
    flags = (f"--problem={__file__}:plant_problem", "--workdir=run", "--workers=1")
    found = cli_json("extensive", *flags, "--output=best.csv")
    assert found["names"] == ["size", "built"]
    evaluated = cli_json("evaluate", *flags, "--decision=best.csv")
    assert evaluated["objective"] == pytest.approx(found["objective"])
    assert cli("report", "--workdir=run", "--workers=1")[0] == 0
    page = (tmp_path / "run" / "report.html").read_text()
    assert "~aux" not in page and "failed" not in page


def test_a_first_stage_result_equals_its_term_in_every_scenario():
    def build(scenario):
        m = quiet_model()
        peak, load = m.addVar(obj=1, name="peak"), m.addVar(0, 20, 1, name="load")
        m.addConstr(load >= scenario["demand"])
        m.addGenConstrMax(peak, [load], 1)
        return m

    assert n2.extensive(n2.from_builder(build, "peak", DEMANDS)).objective == pytest.approx(18)


def test_nothing_rests_on_an_entry_that_scenarios_replace():
    m = quiet_model()
    size, used, over = m.addVar(0, 4, 1), m.addVar(0, 1, name="used"), m.addVar(obj=1)
    need = m.addConstr(used + size == 1, "need")
    m.addGenConstrMax(over, [used], 3)
    demand = n2.RandomEntry("demand", "rhs", need)
    with pytest.raises(n2.InputError, match="used has no fixed upper bound"):
        reward = n2.RandomEntry("demand", "cost", column=over, scale=-1)
        room = n2.RandomEntry("demand", "upper", column=used)
        n2.from_gurobi(m, [size], [demand, reward, room], DEMANDS)
    used.UB = 20
    problem = n2.from_gurobi(m, [size], [demand, reward], DEMANDS)
    assert n2.extensive(problem).objective == pytest.approx(-(2 * 3 + 5.5**2 + 9**2) / 3)


def test_what_cannot_be_made_linear_is_named():
    for add, message in [
        (lambda m, x, y: m.addGenConstrAbs(y, x, "far"), "far needs a big-M, but x has no fixed"),
        (lambda m, x, y: m.addGenConstrNorm(y, [x], 0, "long"), "'long' is not supported"),
    ]:
        m = quiet_model()
        x, y = m.addVar(name="x"), m.addVar(obj=-1, name="y")
        m.addConstr(x >= 1)
        add(m, x, y)
        with pytest.raises(n2.InputError, match=message):
            read_model(m)


def curve(x, values):
    return np.interp(x, [0, 3, 6, 10], values)


@pytest.mark.parametrize(
    ("values", "form", "convex"),
    [
        ([0, 3, 12, 40], "SOS2", True),
        ([0, 15, 18, 20], "SOS2", False),
        ([0, 15, 18, 20], "INC", False),
    ],
)
def test_pyomos_piecewise(values, form, convex):
    def build(scenario):
        m = pyo.ConcreteModel()
        m.order, m.rush = pyo.Var(bounds=(0, 10)), pyo.Var([1], bounds=(0, 10))
        m.fee = pyo.Var([1], within=pyo.NonNegativeReals)
        points = {"pw_pts": [0, 3, 6, 10], "f_rule": values, "pw_constr_type": "EQ"}
        m.tariff = pyo.Piecewise([1], m.fee, m.rush, pw_repn=form, **points)
        m.cover = pyo.Constraint(expr=m.order + m.rush[1] >= scenario["demand"])
        m.cost = pyo.Objective(expr=2.2 * m.order + m.fee[1])
        return m

    problem = n2.from_builder(build, "order", DEMANDS)
    assert problem.recourse.continuous == convex
    solution, orders = n2.extensive(problem), np.arange(0, 10.1, 0.5)
    rush = np.maximum(np.array(DEMANDS["demand"]) - orders[:, None], 0)
    assert solution.objective == pytest.approx((2.2 * orders + curve(rush, values).mean(1)).min())
    assert solution.plans().columns[4:] == ("rush[1]", "fee[1]")


def kiln(scenario, most=10):
    m = pyo.ConcreteModel()
    m.order, m.rush, m.fee = (pyo.Var(bounds=(0, top)) for top in (10, most, 50))
    m.lot = Disjunction(expr=[[m.order <= 1], [m.order >= 7]])
    m.idle, m.fired = Disjunct(), Disjunct()
    m.idle.nothing = pyo.Constraint(expr=m.rush == 0)
    m.fired.fuel = pyo.Var(bounds=(0, 30))
    m.fired.burn = pyo.Constraint(expr=m.fired.fuel >= 2 * m.rush)
    m.fired.pay = pyo.Constraint(expr=m.fee >= 4 + m.fired.fuel)
    m.mode = Disjunction(expr=[m.idle, m.fired])
    m.permit = pyo.BooleanVar()
    m.law = pyo.LogicalConstraint(expr=m.fired.indicator_var.implies(m.permit))
    m.cover = pyo.Constraint(expr=m.order + m.rush >= scenario["demand"])
    m.cost = pyo.Objective(expr=-1.5 * m.order - m.fee, sense=pyo.maximize)
    return m


def test_pyomos_disjunctions():
    problem = n2.from_builder(kiln, ["order", "permit"], DEMANDS)
    for order, permit in itertools.product((1, 7, 9), (0, 1)):
        rush = np.maximum(np.array(DEMANDS["demand"]) - order, 0)
        if permit or not rush.any():
            evaluated = n2.evaluate(problem, [order, permit], fresh=0, workers=1)
            assert evaluated.objective == pytest.approx(
                -1.5 * order - (4 * (rush > 0) + 2 * rush).mean()
            )
        else:
            with pytest.raises(n2.RecourseError):
                n2.evaluate(problem, [order, permit], fresh=0, workers=1)
    with pytest.raises(n2.InputError, match="The decision is infeasible"):
        n2.evaluate(problem, [4, 1])
    solution = n2.extensive(problem)
    assert solution.decision() == {"order": 7, "permit": 1}
    indicators = {f"{mode}.binary_indicator_var" for mode in ("idle", "fired")}
    assert set(solution.plans().columns[4:]) == {"rush", "fee", "fired.fuel", *indicators}
    assert "fired.burn" in solution.prices().columns
    with pytest.raises(n2.InputError, match="needs a big-M, but rush has no upper bound"):
        n2.from_builder(lambda scenario: kiln(scenario, None), "order", DEMANDS)
