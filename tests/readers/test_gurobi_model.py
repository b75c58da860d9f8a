import gurobipy as gp
import pytest

import neur2sp_jax as n2
from neur2sp_jax.solvers.licence import gurobi_environment
from tests.builders import ROOT


def test_every_example_of_the_bakery_gives_one_value():
    scenarios = n2.ScenarioSet([[120, 30], [250, 90], [180, 50]], [0.2, 0.3, 0.5])
    # The best plan bakes 180 loaves and 50 cakes.
    values = [
        n2.extensive(n2.load_problem(f"{ROOT}/examples/{name}.py:bakery"), scenarios).objective
        for name in ("arrays", "builder", "gurobi_model", "smps")
    ]
    by_hand = 3 * (0.2 * 120 + 0.8 * 180) + 8 * (0.2 * 30 + 0.8 * 50) - 180 - 2.5 * 50 - 150
    assert values == pytest.approx([by_hand] * 4)


@pytest.fixture
def model():
    with gp.Model(env=gurobi_environment()) as made:
        yield made


def test_every_kind_of_entry_with_matrix_objects(model):
    y, x = model.addMVar(2, name="y"), model.addMVar(1, ub=2, vtype="I", name="x")
    rows = model.addConstr(x + y[:1] + y[1:] >= 0, name="need")
    model.setObjective(x.sum() + 5 * y[0] + 50 * y[1] + 4)
    random = [
        n2.RandomEntry("need", "rhs", row=rows[0]),
        n2.RandomEntry("yield", "coefficient", row="need[0]", column=x[0]),
        n2.RandomEntry("price", "cost", column=y[0]),
        n2.RandomEntry("fee", "cost", column=x[0]),
        n2.RandomEntry("most", "upper", column="y[0]"),
    ]
    problem = n2.from_gurobi(model, x, random, [[10, 3, 7, 2, 3]])
    assert n2.extensive(problem).objective == pytest.approx(4 + 2 * 2 + 7 * 3 + 50 * 1)


def test_quadratic_rows_and_foreign_variables_are_refused(model):
    x, y = model.addVar(), model.addVar()
    random = [n2.RandomEntry("d", "rhs", model.addConstr(x + y >= 1))]
    with pytest.raises(n2.InputError, match="not one variable of this model"):
        n2.from_gurobi(model, ["z"], random, [[1]])
    model.addConstr(x * x <= y, "bowl")
    with pytest.raises(n2.InputError, match="quadratic constraint 'bowl'"):
        n2.from_gurobi(model, [x], random, [[1]])


def test_entire_matrix_objects_make_one_value_for_each_member(model):
    x, y = model.addMVar(2, obj=1, name="x"), model.addVars(["a", "b"], name="y")
    rows = model.addConstr(x + gp.MVar.fromlist(list(y.values())) >= 0)
    random = [
        n2.RandomEntry("need", "rhs", row=rows, scale=[1, 10]),
        n2.RandomEntry("yield", "coefficient", row=rows, column=x),
        n2.RandomEntry("price", "cost", column=y),
    ]
    problem = n2.from_gurobi(model, x, random, [[6, 3, 2, 0.1, 9, 4]])
    names = ("need[0]", "need[1]", "yield[0]", "yield[1]", "price[a]", "price[b]")
    assert problem.scenario_names == names
    assert n2.extensive(problem, workers=1).objective == pytest.approx(6 / 2 + 30 * 4)
    with pytest.raises(n2.InputError, match="'need' have the shapes"):
        n2.from_gurobi(model, x, [n2.RandomEntry("need", "rhs", rows, scale=[1, 2, 3])], [[1]])


@pytest.mark.parametrize("constant", [45, 1, 0])
@pytest.mark.parametrize("equality", [False, True])
def test_a_side_stored_with_the_opposite_sign_is_refused(model, constant, equality):
    x, y = model.addVar(obj=8), model.addVar(obj=7)
    row = model.addConstr(constant - x == y if equality else constant - x <= y, name="gap")

    def read(scale):
        return n2.from_gurobi(
            model, x, [n2.RandomEntry("d", "rhs", row, scale=scale)], [[30], [60]]
        )

    with pytest.raises(n2.InputError, match=r"constraint gap .* flipped"):
        read(1)
    assert n2.extensive(read(-1), workers=1).objective == pytest.approx(7 * 45)


def test_ranges_keep_their_stage_and_their_sides(model):
    x, y = model.addVar(obj=2, name="x"), model.addVar(obj=7, name="y")
    model.addRange(x, 10, 40, name="contract")
    row = model.addRange(x + y, 45, 500, name="cover")
    problem = n2.from_gurobi(model, x, [n2.RandomEntry("d", "row_lower", row)], [[30], [70]])
    assert (problem.first.row_lower, problem.first.row_upper) == ([10], [40])
    assert n2.extensive(problem, workers=1).objective == pytest.approx(80 + 7 * 15)
    with pytest.raises(n2.InputError, match="cover is a range"):
        n2.from_gurobi(model, x, [n2.RandomEntry("d", "rhs", row)], [[30], [70]])
