"""One quadratic model in every library, against its optimum by hand."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import neur2sp_jax as n2
from tests.readers.models import gurobi

DAYS = {"need": [4.0, 7.0, 9.0], "steep": [0.5, 1.0, 2.0]}
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def cost(plan, made, steep):
    """With terms in each stage, one that joins them, and a random coefficient."""
    return 2 * plan + 0.1 * plan * plan + made + steep * (made - plan) * (made - plan)


def optimum(steeps=DAYS["steep"]):
    def mean(plan):
        made = np.maximum(DAYS["need"], plan - 0.5 / np.array(steeps))
        return cost(plan, made, np.array(steeps)).mean()

    return minimize_scalar(mean, bounds=(0, 10), options={"xatol": 1e-10}).fun


def in_gurobi(day, sign):
    m = gurobi()
    plan, made = m.addVar(name="plan"), m.addVar(name="made")
    m.addConstr(made >= day["need"], "need")
    m.addRange(plan, 0, 10, "room")
    m.setObjective(sign * cost(plan, made, day["steep"]), sign)
    return m


def in_pyomo(day, sign):
    import pyomo.environ as pyo

    m = pyo.ConcreteModel()
    m.plan, m.made = pyo.Var(bounds=(0, 10)), pyo.Var()
    m.need = pyo.Constraint(expr=m.made >= day["need"])
    m.cost = pyo.Objective(expr=sign * cost(m.plan, m.made, day["steep"]), sense=sign)
    return m


def in_highs(day, sign):
    import highspy

    m, twice = highspy.Highs(), 2.0 * sign * day["steep"]
    m.silent()
    m.addVariable(ub=10, obj=2 * sign, name="plan")
    m.addConstr(m.addVariable(obj=sign, name="made") >= day["need"], name="need")
    m.addVariable(name="idle")
    m.changeObjectiveSense(highspy.ObjSense(sign))
    pattern = np.array([0, 2, 3, 3], np.int32), np.array([0, 1, 1], np.int32)
    m.passHessian(3, 3, 1, *pattern, np.array([twice + 0.2 * sign, -twice, twice]))
    return m


def in_cvxpy(day, sign):
    import cvxpy as cp

    plan, made = cp.Variable(bounds=[0, 10], name="plan"), cp.Variable(name="made")
    total = 2 * plan + cp.square(plan) / 10 + made + day["steep"] * cp.square(made - plan)
    return cp.Problem(
        cp.Minimize(total) if sign > 0 else cp.Maximize(-total), [made >= day["need"]]
    )


def in_linopy(day, sign, coords=None):
    import linopy

    m = linopy.Model()
    plan, made = m.add_variables(0, 10, name="plan"), m.add_variables(0, coords=coords, name="made")
    m.add_constraints(made >= day["need"], name="need")
    apart = made * made - 2 * (made * plan) + plan * plan
    total = apart * day["steep"] + 0.1 * (plan * plan) + 2 * plan + made
    m.add_objective(sign * total.sum() / made.size, sense="min" if sign > 0 else "max")
    return m


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("build", [in_gurobi, in_pyomo, in_highs, in_cvxpy])
def test_builders(build, sign):
    problem = n2.from_builder(lambda day: build(day, sign), "plan", DAYS, workers=1)
    found = n2.solve(problem, None, certify=True, workers=1)
    assert found.objective == pytest.approx(sign * optimum())
    assert list(found.decision()) == ["plan"] and not any(
        "copy" in c for c in found.plans().columns
    )


def test_linopy_as_a_builder_and_as_one_model():
    import xarray as xr

    built = n2.from_builder(lambda day: in_linopy(day, -1), "plan", DAYS, workers=1)
    days = {name: xr.DataArray(values, {"scenario": [*"abc"]}) for name, values in DAYS.items()}
    sliced = n2.from_linopy(in_linopy(days, -1, days["need"].coords))
    for problem in (built, sliced):
        assert n2.extensive(problem, workers=1).objective == pytest.approx(-optimum())


def test_mpisppy():
    from mpisppy.utils import sputils

    def creator(name):
        m = in_pyomo({key: values[int(name)] for key, values in DAYS.items()}, 1)
        sputils.attach_root_node(m, 2 * m.plan, [m.plan])
        return m

    found = n2.extensive(n2.from_mpisppy(creator, [*"012"]), workers=1)
    assert found.objective == pytest.approx(optimum())


def test_one_gurobi_model_with_random_entries_of_its_hessian():
    m = in_gurobi({"need": 0, "steep": 5}, 1)
    random = [
        n2.RandomEntry("need", "rhs", "need"),
        n2.RandomEntry("steep", "hessian", column="made", scale=2),
        n2.RandomEntry("steep", "hessian", column="plan", scale=2, offset=0.2),
        n2.RandomEntry("steep", "hessian", "plan", "made", scale=-2),
    ]
    problem = n2.from_gurobi(m, ["plan"], random, DAYS)
    assert n2.extensive(problem, workers=1).objective == pytest.approx(optimum())
    with pytest.raises(n2.InputError, match="made, plan is not convex in every scenario"):
        n2.extensive(problem, DAYS | {"steep": [1, -0.01, 1]}, workers=1)


CORE = """NAME Q
ROWS
 N cost
 L room
 G need
COLUMNS
 plan cost 2 room 1
 made cost 1 need 1
RHS
 RHS room 10
{}
ENDATA
"""
LP = """Minimize
 cost: 2 plan + made + [ 2.2 plan^2 - 4 plan * made + 2 made^2 ] / 2
Subject To
 room: plan <= 10
 need: made >= 0
End
"""
TRIANGLE = "\n plan plan 2.2\n plan made -2\n made made 2"


@pytest.fixture
def smps(tmp_path):
    def load(core):
        outcomes = "".join(f" RHS need {need} LATER {1 / 3}\n" for need in DAYS["need"])
        (tmp_path / "q.cor").write_text(core)
        (tmp_path / "q.tim").write_text(
            "TIME Q\nPERIODS\n plan room NOW\n made need LATER\nENDATA\n"
        )
        (tmp_path / "q.sto").write_text(f"STOCH Q\nINDEP DISCRETE\n{outcomes}ENDATA\n")
        return n2.load_problem(tmp_path / "q.cor")

    return load


@pytest.mark.parametrize(
    "core",
    [
        CORE.format("QUADOBJ" + TRIANGLE),
        CORE.format("QSECTION cost" + TRIANGLE),
        CORE.format("QMATRIX" + TRIANGLE + "\n made plan -2"),
        LP,
    ],
    ids=["QUADOBJ", "QSECTION", "QMATRIX", "LP"],
)
def test_smps(smps, core):
    assert n2.extensive(smps(core), workers=1).objective == pytest.approx(optimum([1] * 3))


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ("QMATRIX" + TRIANGLE, "line 13: QMATRIX lacks"),
        ("QUADOBJ" + TRIANGLE + "\n made plan -2", "line 15: .* is given again"),
        ("QUADOBJ\n plan maid 1", "'maid' names no column"),
        ("QSECTION need" + TRIANGLE, "the row need is quadratic"),
        ("QUADOBJ\n plan made 1", "cost on made, plan is not convex"),
        ("QUADOBJ\n plan plan -1", "cost on plan is not convex"),
    ],
)
def test_what_an_smps_core_cannot_mean_is_refused(smps, section, message):
    with pytest.raises(n2.InputError, match=message):
        smps(CORE.format(section))


def test_cvxpy_with_integers_and_auxiliary_variables_in_both_stages():
    import cvxpy as cp

    def full(needs):
        plan = cp.Variable(2, integer=True, bounds=[0, 4], name="plan")
        made = cp.Variable((len(needs), 2), nonneg=True, name="made")
        now = cp.quad_form(plan, np.array([[2, 1], [1, 1]])) / 9 + cp.square(cp.pos(plan[1] - 2))
        later = (
            cp.sum(cp.huber(cp.sum(made, axis=1) - np.array(needs), 2))
            + cp.sum(made)
            + 3 * len(needs)
        )
        return cp.Problem(cp.Minimize(now + later / len(needs)), [row <= plan for row in made])

    needs = {"need": DAYS["need"]}
    problem = n2.from_builder(lambda day: full([day["need"]]), "plan", needs, workers=1)
    found = n2.solve(problem, None, certify=True, solver="highs", workers=1)
    expected = full(DAYS["need"]).solve(cp.GUROBI, MIPGap=1e-9)
    assert found.objective == pytest.approx(expected)
    assert n2.evaluate(problem, found.decision(), workers=1).objective == pytest.approx(expected)


def test_pypsa_ends_as_after_its_own_optimisation():
    from tests.readers.test_pypsa import grid, solved

    network = grid(marginal_cost_quadratic=0.4)
    problem, reference = n2.from_pypsa(network), solved(network)
    found = n2.solve(problem, None, improve=60, workers=1)
    n2.to_pypsa(found, network)
    assert network.objective == pytest.approx(reference.objective)
    prices = [n.buses_t.marginal_price.sum().to_numpy() for n in (network, reference)]
    assert prices[0] == pytest.approx(prices[1], rel=0.01)
