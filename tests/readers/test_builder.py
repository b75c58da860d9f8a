"""`from_builder`, against the user's own models solved one scenario at a time."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest

import neur2sp_jax as n2
from neur2sp_jax._base.naming import find_columns
from tests.builders import ROOT, python
from tests.readers import models
from tests.readers.models import HISTORY, gurobi, records, scenario_cost

ONE = {"workers": 1}
CALLS = itertools.count()


def by_hand():
    m = models.in_gurobi({"demand": 1, "intact": 1, "penalty": 1})
    m.update()
    rows, variable = m.getConstrs(), m.getVarByName
    random = [
        n2.RandomEntry("demand", "rhs", rows[4], scale=-1),
        n2.RandomEntry("intact", "coefficient", rows[2], variable("stock[0]"), scale=-1),
        n2.RandomEntry("penalty", "cost", column=variable("short"), scale=-1),
    ]
    return n2.from_gurobi(m, m.getVars()[:4], random, HISTORY)


@pytest.mark.parametrize("library", ["gurobi", "pyomo", "pulp", "highs"])
def test_each_library_gives_the_problem_written_by_hand(library):
    problem = n2.from_builder(getattr(models, f"in_{library}"), ["open", "stock"], HISTORY)
    ours, theirs = n2.extensive(problem, **ONE), n2.extensive(by_hand(), **ONE)
    assert problem.scenario_names == tuple(HISTORY)
    assert ours.objective == pytest.approx(theirs.objective)
    assert ours.x == pytest.approx(theirs.x)


def shop(change):
    """A builder of a newsvendor's model, which `change` makes random."""

    def build(s):
        m = gurobi()
        order, rush = m.addVar(ub=100, obj=2, name="order"), m.addVar(obj=7, name="rush")
        change(s, m, order, rush)
        m.addConstr(order <= 90, name="" if "shift" in s else "room")
        return m

    return build


def cover(need):
    return shop(lambda s, m, order, rush: m.addConstr(order + rush >= need(s), name="cover"))


def assert_true_costs(problem, build, table):
    for s in records(table):
        ours = n2.evaluate(problem, [20], [s], fresh=0, **ONE).objective
        assert ours == pytest.approx(scenario_cost(build(s), {"order": 20})), s


def optional_row(s, m, order, rush):
    if s["a"] > 40:
        m.addConstr(order + rush >= s["a"])
    m.addConstr(order + 2 * rush >= s["b"])


def optional_variable(s, m, order, rush):
    spare = m.addVar(lb=1, ub=s["a"], obj=1, name="spare") if s["b"] > 40 else 0
    m.addConstr(order + rush + spare >= 60)


def optional_bound(s, m, order, rush):
    m.addConstr(order + rush + m.addVar(ub=s["a"] if s["b"] > 40 else math.inf, obj=1) >= 90)


def changing_sense(s, m, order, rush):
    m.addConstr(order + rush >= s["a"] if s["b"] > 40 else rush - order <= s["a"], name="cover")


def random_prices(s, m, order, rush):
    m.addConstr(order + rush >= 50)
    m.setObjective(s["a"] * order + s["a"] * s["b"] * rush + 3 * s["b"])


def must_be_ordered(s):
    assert s["a"] + s["b"] == 100
    return s["a"]


TABLE = {"a": [30, 55, 80, 10], "b": [70, 45, 20, 90]}


@pytest.mark.parametrize(
    "build",
    [
        cover(lambda s: s["a"] * s["b"] / 30),
        cover(lambda s: max(s["a"], s["b"])),
        cover(lambda s: sum(1.5 for _ in range(s["a"]))),
        cover(must_be_ordered),
        *map(shop, [optional_row, optional_variable, optional_bound, changing_sense]),
        shop(random_prices),
    ],
)
def test_models_that_are_not_affine_are_right_on_old_and_new_scenarios(build):
    problem = n2.from_builder(build, "order", TABLE)
    assert_true_costs(problem, build, {"a": [*TABLE["a"], 42, 97], "b": [*TABLE["b"], 58, 3]})


def test_a_row_that_comes_and_goes_does_not_disturb_the_unnamed_rows_after_it():
    table = TABLE | {"shift": [0] * 4}
    problem = n2.from_builder(shop(optional_row), "order", table)
    assert problem.first.row_upper.tolist() == [90]
    assert_true_costs(problem, shop(optional_row), table)


def test_values_that_are_constant_or_collinear_in_the_history_are_told_apart():
    build = cover(lambda s: 0.1 * s["a"] + 3 * s["b"] + 2 * s["c"] + 4)
    problem = n2.from_builder(build, "order", {"a": [10, 20, 30], "b": [20, 40, 60], "c": [5] * 3})
    assert [(e.scale, e.offset) for e in problem.random] == [(0.1, 4), (3, 0), (2, 0)]
    assert_true_costs(problem, build, {"a": [30], "b": [7], "c": [11]})


def test_a_rare_branch_is_found():
    build = cover(lambda s: s["a"] + 500 * (s["a"] > 98 and s["b"] < 2))
    draw = lambda rng, n: {"a": rng.uniform(0, 100, n), "b": rng.uniform(0, 100, n)}  # noqa: E731
    assert_true_costs(n2.from_builder(build, "order", draw), build, {"a": [99, 99], "b": [1, 9]})


@pytest.mark.parametrize("others", [0, 40])
def test_a_branch_beyond_the_distribution_is_refused_when_a_scenario_takes_it(others):
    build = cover(lambda s: min(s["a"], 1000))
    problem = n2.from_builder(build, "order", TABLE)
    assert_true_costs(problem, build, {"a": [900], "b": [0]})
    with pytest.raises(n2.InputError, match=r"cover is unexpectedly 1000.* a=1001"):
        problem.scenario_set([[1001, 0], *([200 + k, 0] for k in range(others))])


def test_a_constant_that_the_first_stage_uses_may_not_change():
    def change(s, m, order, rush):
        m.addConstr(order <= s["budget"], name="budget")
        m.addConstr(order + rush >= s["a"])

    problem = n2.from_builder(shop(change), "order", {"a": [30, 50], "budget": [40, 40]})
    assert n2.extensive(problem, **ONE).objective == pytest.approx(80 + 7 * 5)
    with pytest.raises(n2.InputError, match="budget is unexpectedly 45"):
        problem.scenario_set({"a": [30], "budget": [45]})


@pytest.mark.parametrize("seed", range(4))
def test_many_values_need_few_builds_unless_an_entry_mixes_them_all(seed):
    rng, width, calls = np.random.default_rng(seed), 120, []
    weights = np.zeros((30, width))
    for row in weights:
        row[rng.choice(width, rng.integers(1, 3))] = rng.uniform(-5, 5)
    weights[0] = rng.uniform(1, 2, width) if seed == 0 else 0.3
    history = rng.lognormal(0, 1, (3, width)) if seed % 2 else rng.integers(0, 2, (3, width))

    def change(s, m, order, rush):
        calls.append(s)
        for need in weights @ list(s.values()):
            m.addLConstr(order + rush, ">", need)

    table = {f"v{k}": column for k, column in enumerate(history.T)}
    problem = n2.from_builder(shop(change), "order", table)
    assert problem.scenario_names == tuple(table)
    assert problem.recourse.targets["row_lower"].weights.toarray() == pytest.approx(weights)
    assert len(calls) < (width + 30 if seed == 0 else 45)


def cubed(s):
    m = models.in_pyomo(s)
    m.curve = pyo.Constraint(expr=m.short**3 <= 9)
    return m


@pytest.mark.parametrize(
    ("build", "first", "distribution", "message"),
    [
        (cubed, "open", HISTORY, "curve is nonlinear"),
        (shop(lambda s, m, x, y: m.addConstr(x <= s["a"], "cash")), "order", TABLE, "cash changes"),
        (shop(lambda s, m, x, y: x.setAttr("UB", s["a"])), "order", TABLE, "order:upper changes"),
        (cover(lambda s: next(CALLS)), "order", TABLE, "two models for one"),
        (cover(lambda s: 5), "order", TABLE, "nothing is random"),
        (cover(lambda s: s["c"]), "order", TABLE, r"KeyError\('c'\).* values are a, b"),
        (cover(lambda s: s["a"]), "ordre", TABLE, "Did you mean 'order'"),
        (cover(lambda s: s["a"]), [0], TABLE, "first_stage must list names"),
        (cover(lambda s: s["a"]), "order", np.ones((3, 2)), "must name its values"),
        (lambda s: None, "order", TABLE, "returned NoneType"),
    ],
)
def test_refusals_name_their_cause(build, first, distribution, message):
    with pytest.raises(n2.InputError, match=message):
        n2.from_builder(build, first, distribution)


def test_fingerprints_do_not_depend_on_the_process():
    code = (
        "import neur2sp_jax as n2; from tests.readers.models import *; "
        "print(n2.from_builder(in_pulp, ['open', 'stock'], HISTORY).recourse.fingerprint)"
    )
    here = n2.from_builder(models.in_pulp, ["open", "stock"], HISTORY).recourse.fingerprint
    assert python("-c", code, cwd=ROOT).strip() == here


def test_a_family_is_not_confused_with_one_whose_name_is_longer():
    assert find_columns(["x"], ["xy[0]", "x[0]", "x_left[0]", "x[1]"]) == [1, 3]
    assert find_columns(["x"], ["x_corn", "x_sugar_beets", "xy_corn"]) == [0, 1]
    assert find_columns(["x", "x_left"], ["x_1", "x_left_1", "y"]) == [0, 1]
    for names in (["x_1", "x_total"], ["x_corn", "x_left_corn"]):
        with pytest.raises(n2.InputError, match="full name"):
            find_columns(["x"], names)
