"""MPS and LP files as other tools write them."""

import gurobipy as gp
import numpy as np
import pulp
import pytest

import neur2sp_jax as n2
from neur2sp_jax.readers.loading import with_first_costs
from neur2sp_jax.readers.smps.core import read_core

CORE = """NAME mill
ROWS
 N spend
 L silo
 G bread
COLUMNS
    grain spend 3 silo 1
    grain bread 1
    flour spend 8 bread 1
RHS
    B silo 90 bread 1
ENDATA
"""
LP = "\\ mill\nMinimize\n spend: 3 grain + 8 flour\nst\n silo: grain <= 90\n"
LP += " bread: grain + flour >= 1\nEnd\n"
TIME = "TIME mill\nPERIODS\n    grain silo T1\n    flour bread T2\nENDATA\n"
STOCH = """STOCH mill
SCENARIOS
 SC low ROOT 0.5 T2
    B bread 20
    flour spend 4
 SC high ROOT 0.5 T2
    B bread 60
    flour spend 12
ENDATA
"""
INDEP = (
    "STOCH\nINDEP DISCRETE\n B bread 60 T2 1\n flour spend 4 T2 .5\n flour spend 12 T2 .5\nENDATA"
)
COST = 180  # A unit bought later costs at least 6 on average, so buy 60 now.


@pytest.fixture
def load(tmp_path):
    def write(core=CORE, time=TIME, stoch=STOCH, **renamed):
        for kind, text in (("cor", core), ("tim", time), ("sto", stoch)):
            for old, new in renamed.items():
                text = text.replace(old, new)
            (tmp_path / f"mill.{kind}").write_text(text)
        return n2.load_problem(tmp_path / "mill.cor")

    return write


def optimum(problem):
    return n2.extensive(problem, workers=1).objective


@pytest.mark.parametrize("word", ["UP", "li", "SC", "BL", "RHS", "b", "bounds", "$f", "marker"])
def test_names_that_look_like_keywords(load, word):
    plain = load()
    for problem in (
        load(flour=word),
        load(bread=word),
        load(CORE.replace("    flour", "flour"), flour=word),
    ):
        assert problem.recourse.fingerprint == plain.recourse.fingerprint
        assert problem.distribution.fingerprint == plain.distribution.fingerprint
    assert load(stoch=INDEP, flour=word).own_scenarios().values.tolist() == [[4, 60], [12, 60]]


def test_a_column_with_the_name_of_the_rhs_set_is_refused(load):
    with pytest.raises(n2.InputError, match="line 4: B is both a column and the RHS set"):
        load(flour="B")


def test_dollar_comments_anywhere(load):
    def noted(text):
        return "$ from 2031\n" + text.replace("\n", " $see note 4\n  $a remark\n")

    problem = load(*map(noted, (CORE, TIME, STOCH)))
    assert optimum(problem) == pytest.approx(COST)
    assert problem.own_scenarios().labels == ("low", "high")


@pytest.mark.parametrize(
    "repeat",
    [
        ("RHS\n", "    flour bread 5\nRHS\n"),
        ("    flour", "    grain spend 1\n    flour"),
        ("ENDATA", "    B silo 5\nENDATA"),
        ("ENDATA", "BOUNDS\n UP X grain 70\n UP X grain 7\nENDATA"),
    ],
)
def test_the_first_of_two_entries_stands_with_a_warning(load, repeat, caplog):
    problem = load(CORE.replace(*repeat))
    assert problem.recourse.fingerprint == load().recourse.fingerprint
    assert optimum(problem) == pytest.approx(COST)
    assert "is given again" in caplog.text


@pytest.mark.parametrize("side", ["-Infinity", "-1e30"])
def test_an_infinite_side_may_be_random(load, side):
    core = CORE.replace("silo 90 bread 1", f"silo +inf bread {side}")
    assert optimum(load(core)) == pytest.approx(COST)


def test_lazy_rows_bind_and_user_cuts_do_not(load):
    for section, cost in (("LAZYCONS 2", 90 + 0.5 * 12 * 30), ("USERCUTS", COST)):
        core = CORE.replace(" L silo\n G bread", f" G bread\n{section}\n L silo")
        assert optimum(load(core.replace("90", "30"))) == pytest.approx(cost)


def test_a_column_before_the_first_period_is_reported(load, caplog):
    load(CORE.replace("COLUMNS\n", "COLUMNS\n    rye spend 9 bread 1\n"))
    assert "the column rye comes before" in caplog.text


def test_a_random_first_cost_cannot_be_replaced(load):
    problem = load(stoch=STOCH.replace("flour spend", "grain spend"))
    with pytest.raises(n2.InputError, match="cost of grain is random"):
        with_first_costs(problem, {"grain": 1})


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("sense", [pulp.LpMaximize, pulp.LpMinimize])
def test_files_from_pulp_keep_their_sense(tmp_path, sense):
    model = pulp.LpProblem("mill", sense)
    x = getattr(model, "add_variable", pulp.LpVariable)("x", 0, 4)
    model += 3 * x
    model += 2 * x >= 1
    for name, write in (("m.mps", model.writeMPS), ("m.lp", model.writeLP)):
        write(str(tmp_path / name))
        program = read_core(tmp_path / name, "m").program
        assert (program.maximize, *program.full.cost) == (sense == pulp.LpMaximize, 3)


def test_an_lp_core_is_the_same_problem(load):
    problem = load(LP, stoch=STOCH.replace(" B ", " RHS "), grain="grain[a,-1]", bread="bread[0]")
    assert problem.first.names == ("grain[a,-1]",)
    assert optimum(problem) == pytest.approx(COST)


def test_lp_and_mps_files_from_gurobi_agree(tmp_path):
    with gp.Env(params={"OutputFlag": 0}) as env, gp.Model(env=env) as model:
        x = model.addVars(2, 2, lb=[0, -3, -np.inf, 0], ub=9, vtype=list("CICB"), name="x")
        model.addConstr(x[0, 0] - 1e-10 * x[0, 1] + 1e16 * x[1, 1] == 4, name="mix")
        model.addConstr(x.sum() <= 7, name="cap[0]").Lazy = 1
        model.setObjective(x.sum(), gp.GRB.MAXIMIZE)
        for name in ("m.lp", "m.mps"):
            model.write(str(tmp_path / name))
    lp, mps = (read_core(tmp_path / name, "m").program for name in ("m.lp", "m.mps"))
    assert lp.maximize and mps.maximize
    assert np.array_equal(lp.full.matrix.toarray(), mps.full.matrix.toarray())
    for part in ("cost", "row_lower", "row_upper", "lower", "upper", "integer", "names"):
        assert np.array_equal(getattr(lp.full, part), getattr(mps.full, part)), part


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("grain <= 90", "grain + 5 <= 90"), "LP format"),
        (("grain <= 90", "1e-14 grain <= 90"), "LP format"),
        (("End", ""), "LP format"),
        (("grain <= 90", "grain + [ grain^2 ] <= 90"), "each row linear"),
        (("End", "Bounds\n flour <= 4\nSemi\n flour\nEnd"), "semi-continuous"),
        (("grain <= 90", "grain + oats <= 90"), "oats is in a first-period row"),
    ],
)
def test_an_lp_core_is_never_read_in_part(load, change, message):
    with pytest.raises(n2.InputError, match=message):
        load(LP.replace(*change))
