"""What `from_builder` builds, checks and reads, and what it refuses to guess."""

import os
import tracemalloc

import highspy
import numpy as np
import pandas as pd
import pulp
import pyomo.environ as pyo
import pytest

import neur2sp_jax as n2
from neur2sp_jax.deciding.instance import as_fitted, read_instance
from neur2sp_jax.readers.builder import builds
from neur2sp_jax.readers.builder import study as builder
from neur2sp_jax.readers.builder.affine import fit_entries
from tests.readers.models import gurobi


def vans(need, calls=None):
    """Hire at 3 now, or at 8 later, to meet `need(s)`."""

    def build(s):
        if calls is not None:
            calls.append(s)
        m = gurobi()
        for amount in np.atleast_1d(need(s)):
            m.update()
            hire = m.getVarByName("hire") if m.NumVars else m.addVar(ub=500, obj=3, name="hire")
            m.addLConstr(hire + m.addVar(obj=8), ">", amount)
        return m

    return build


def evaluated(problem, scenarios=None):
    return n2.evaluate(problem, [10], scenarios, fresh=0, workers=1)


def by_hand(needs, weights=None):
    return pytest.approx(30 + 8 * np.average(np.maximum(np.array(needs) - 10, 0), weights=weights))


@pytest.mark.parametrize("rows", [5, 40])
@pytest.mark.parametrize(
    "need", [lambda s: s["a"] // 1, lambda s: s["a"] + 50 * (33.1 < s["a"] < 33.4)]
)
def test_a_forecast_that_departs_from_the_fit_is_evaluated_as_it_is_built(need, rows):
    problem = n2.from_builder(vans(need), "hire", {"a": 20 + 3 * np.arange(rows)})
    forecast = [{"a": 33.25}, {"a": 21.75}]
    assert evaluated(problem, forecast).objective == by_hand(list(map(need, forecast)))
    with pytest.raises(n2.InputError, match=r"a=33\.25 unlike"):
        evaluated(n2.with_slack(problem, 99), forecast)


def test_each_row_is_built_once_and_only_for_a_true_cost():
    calls, table = [], np.random.default_rng(0).uniform(20, 90, 120)
    need = lambda s: s["a"] + 900 * (s["a"] == table[77])  # noqa: E731
    problem = n2.from_builder(vans(need, calls), "hire", {"a": table})
    assert evaluated(problem).objective == by_hand([need({"a": a}) for a in table])
    assert len(calls) - len({s["a"] for s in calls}) == 1  # One shows that builds repeat.

    problem = n2.from_builder(vans(lambda s: s["a"], calls), "hire", {"a": table[:30]})
    calls.clear()
    read_instance(problem, {"a": table + 500}, evaluated=False)
    assert not calls
    assert not evaluated(problem, {"a": table + 500}).notes and len(calls) == 120
    evaluated(problem, {"a": table + 500})
    assert len(calls) == 120


@pytest.mark.parametrize(("check", "built"), [("auto", 64), ("sample", 64), ("all", 90)])
def test_a_drawn_set_is_sampled_and_the_result_says_so(check, built):
    calls, draw = [], lambda rng: {"a": rng.uniform(20, 90)}
    problem = n2.from_builder(vans(lambda s: s["a"], calls), "hire", draw, check=check)
    calls.clear()
    notes = evaluated(problem, 90).notes
    assert len(calls) == built
    assert [note[:13] for note in notes] == ["64 of the 90 "] * (built < 90)


def test_slow_builds_go_to_other_processes(tmp_path, monkeypatch):
    def build(s):  # It names nothing of this module, whose libraries each worker would import.
        (tmp_path / str(os.getpid())).touch()
        m = highspy.Highs()
        m.silent()
        m.addConstr(m.addVariable(obj=3, name="hire") + m.addVariable(obj=8) >= s["a"] ** 2)
        return m

    monkeypatch.setattr(builds, "_PARALLEL_SECONDS", 0)
    problem = n2.from_builder(build, "hire", {"a": range(12)}, workers=2)
    assert len(list(tmp_path.iterdir())) > 1
    assert evaluated(problem).objective == by_hand(np.arange(12) ** 2)


@pytest.mark.parametrize("square", [False, True])
def test_ten_rows_take_about_ten_builds(square):
    rng, calls = np.random.default_rng(0), []
    table = {f"load_{t}": rng.uniform(50, 90, 10) for t in range(40)}
    table |= {f"sun_{t}": rng.random(10) * (t % 2) for t in range(40)}

    def need(s):
        return [s[f"load_{t}"] - 20 * s[f"sun_{t}"] ** (1 + square) for t in range(40)]

    problem = n2.from_builder(vans(need, calls), "hire", table)
    assert len(calls) <= 16 and (square or problem.scenario_names == tuple(table))
    new = dict(zip(table, rng.random(80), strict=True)) | {"load_0": 70}
    assert evaluated(problem, [new]).objective == by_hand(need(new)[:1])


def test_a_short_table_can_take_the_form_that_a_released_fit_knows(monkeypatch):
    build, table = vans(lambda s: s["a"] / 3 + s["b"] / 7), {"a": [31, 47, 95], "b": [3.3, 1, 8]}
    problem = n2.from_builder(build, "hire", table)
    monkeypatch.setattr(builder, "FEW_ROWS", 0)
    released = n2.from_builder(build, "hire", table).recourse.fingerprint
    assert as_fitted(problem, released).recourse.fingerprint == released
    assert as_fitted(problem, "another") is problem


def test_fitting_many_values_takes_memory_in_proportion():
    values = np.random.default_rng(0).random((12, 1500))
    tracemalloc.start()
    fit = fit_entries(values, 0.3 * values[:, ::-1] + 2, [f"v{k}" for k in range(1500)])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 * values.nbytes
    assert fit.weights.indices.tolist() == list(range(1500))[::-1] and set(fit.offsets) == {2}


@pytest.mark.parametrize("need", [lambda s: s["a"], lambda s: max({**s}["a"], 25)])
def test_a_column_without_effect_is_reported_or_refused(need, caplog):
    table = {"a": [20, 40, 70]}
    n2.from_builder(vans(lambda s: s["a"]), "hire", table | {"rain": [3, 9, 4]})
    assert "does not use rain" in caplog.text
    for title, column in (("share", [20, 30, 50]), ("Frequency", [7, 1, 4]), ("weight", [1, 2, 4])):
        with pytest.raises(n2.InputError, match=title):
            n2.from_builder(vans(need), "hire", table | {title: column})


def test_a_builder_reads_whatever_load_scenarios_reads(tmp_path):
    frame = pd.DataFrame({"a": [20, 40, 70], "week": [1, 2, 5]}, index=["dry", "mild", "wet"])
    long = frame.rename_axis(index="Fall", columns="Größe").stack().rename("Menge").reset_index()
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame(np.eye(4), columns=list("pqrs")).to_excel(book, sheet_name="rates")
        frame.to_excel(book, sheet_name="days", startrow=2)
    for table in (frame, frame.T, frame.to_dict(), long, frame.rename(columns=str.upper)):
        problem = n2.from_builder(vans(lambda s: s["a"] + s["week"]), "hire", table)
        assert evaluated(problem).objective == by_hand([21, 42, 75])
    build = vans(lambda s: s["a"] + s.get("week", 0))
    problem = n2.from_builder(build, "hire", tmp_path / "book.xlsx")
    assert evaluated(problem).objective == by_hand([21, 42, 75])


@pytest.mark.parametrize("strikes", [[1, 0, 0], [1, 1, 0], [0, 0, 1]])
def test_a_shared_model_that_keeps_an_event_is_refused(strikes):
    m = vans(lambda s: 0)({})

    def build(s):
        m.update()
        m.getConstrs()[0].RHS = s["a"]
        if s["strike"]:
            m.getVars()[1].Obj = 80
        return m

    with pytest.raises(n2.InputError, match="new model"):
        n2.from_builder(build, "hire", {"a": [20, 40, 70], "strike": strikes})


def test_first_stages_are_not_guessed():
    def in_highs(s):
        m = highspy.Highs()
        m.silent()
        now, late = (
            m.addVariables(["ams", "rtm"], obj=1, name_prefix=p) for p in ("van", "vanlate")
        )
        m.addConstr(m.qsum([*now.values(), *late.values()]) >= s["a"])
        return m

    def in_pulp(s):
        m = pulp.LpProblem()
        m += (total := m.add_variable("van_ams", 0) + m.add_variable("van2", 0))
        m += total >= s["a"]
        return m

    def unnamed(s):
        m = gurobi()
        spare = m.addVar(obj=5) if s["a"] > 30 else 0
        m.addConstr(spare + m.addVar(obj=3) + m.addVar(obj=8) >= s["a"])
        return m

    for build, name, message in [
        (in_highs, "van", "both"),
        (in_pulp, "van", "both"),
        (unnamed, "C0", "position"),
    ]:
        with pytest.raises(n2.InputError, match=message):
            n2.from_builder(build, name, {"a": [20, 40]})


def test_a_row_whose_recourse_is_fixed_binds_in_every_scenario():
    def build(s):
        m = pyo.ConcreteModel()
        m.hire, m.late = pyo.Var(bounds=(0, 99)), pyo.Var(bounds=(0, None))
        m.late.fix(5)
        m.need = pyo.Constraint(expr=m.hire + m.late >= s["a"])
        m.cost = pyo.Objective(expr=3 * m.hire + 8 * m.late)
        return m

    problem = n2.from_builder(build, "hire", {"a": [20, 40]})
    assert n2.extensive(problem, workers=1).objective == pytest.approx(3 * 35 + 40)
