"""A solution's fields, plans and display."""

import dataclasses
import json
import pickle
from html import escape

import numpy as np
import pandas
import pytest

import neur2sp_jax as n2
from neur2sp_jax.deciding.results import plans as plans_module
from neur2sp_jax.deciding.results.display import (
    Facts,
    Listing,
    Variables,
    describe,
    group_variables,
)
from neur2sp_jax.deciding.results.solution import make_solution
from neur2sp_jax.deciding.results.wording import number
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.recourse.statistics import draws_needed, sampling_interval
from tests.builders import dense_scenario, random_problem, recourse_cost


def cover(demand, most=np.inf, name="rush"):
    """Order at 2 a unit, then rush at 7 whatever the demand still needs."""
    rush = n2.Stage([7.0], [[1]], row_lower=0, upper=most, names=[name])
    random = [n2.RandomEntry("demand", "rhs", row=0)]
    return n2.TwoStageProblem(n2.Stage([2.0], names=["<order>"]), rush, [[1]], random, demand)


@pytest.mark.parametrize("seed", range(4))
def test_plans_are_feasible_and_cost_what_an_independent_solve_does(seed, monkeypatch):
    monkeypatch.setattr(plans_module, "_CHUNK_SCENARIOS", 2)
    problem, x = random_problem(seed, "binary", seed > 1, bool(seed % 2)), np.array([1, 0, 0, 0])
    solution = n2.evaluate(problem, x, fresh=0, workers=1)
    frame = pandas.DataFrame(solution.plans())
    assert frame["probability"] @ frame["cost"] == pytest.approx(solution.objective)
    assert np.allclose(frame["cost"] - frame["second_stage_cost"], solution.first_stage_cost)
    for row, scenario in zip(solution.plans(), problem.own_scenarios().values, strict=True):
        data, y = dense_scenario(problem, scenario), [row[name] for name in problem.second.names]
        used = data["technology"] @ x + data["recourse"] @ y
        assert (used >= data["row_lower"] - 1e-6).all() and (used <= data["row_upper"] + 1e-6).all()
        best = problem.sign * recourse_cost(problem, x, scenario)
        assert [row["second_stage_cost"], data["cost"] @ y] == pytest.approx([best, best], abs=1e-5)


def test_plans_are_solved_only_as_they_are_read():
    problem = cover([[1.0]], most=5000, name="cost")
    scenarios = n2.ScenarioSet(np.arange(10_000.0)[:, None])  # The last half has no recourse.
    plans = make_solution(problem, scenarios, status="feasible", x=np.array([10.0])).plans()
    assert len(plans) == 10_000 and [row["scenario"] for row in plans[1:3]] == [2, 3]
    assert (plans[np.int64(12)]["cost"], plans[12]["_cost"]) == pytest.approx((2, 34))
    with pytest.raises(n2.RecourseError):
        plans[-1]
    with pytest.raises(IndexError):
        plans[10_000]


def test_a_solution_travels_without_the_users_closure():
    problem = cover(lambda rng: rng.uniform(0, 9))
    solution = n2.evaluate(problem, [4], [[3], [6]], fresh=np.int64(5), seed=np.int8(1), workers=1)
    copy = pickle.loads(pickle.dumps(dataclasses.replace(solution, notes=("<b>",))))
    assert copy.plans()["rush"] == pytest.approx([0, 2])
    assert copy.plans().to_frame()["cost"].tolist() == pytest.approx([8, 22])
    assert json.loads(json.dumps(copy.to_dict()))["worst_scenarios"][0]["scenario"] == 2
    for decision in (copy, copy.decision(), copy.to_frame()):
        assert n2.evaluate(problem, decision, [[6]], fresh=0, workers=1).objective == pytest.approx(
            22
        )
    assert "&lt;order&gt;" in copy._repr_html_() and "<b>" not in copy._repr_html_()


@pytest.mark.parametrize("bad", [{"seed": -1}, {"seed": 0.5}, {"fresh": "9"}, {"risk": 0.9}])
def test_evaluate_refuses_an_argument_by_name(bad):
    with pytest.raises(n2.InputError, match=next(iter(bad))):
        n2.evaluate(cover([[1.0]]), [1], workers=1, **bad)


def test_a_bound_beyond_the_true_cost_is_an_error():
    problem = cover([[5.0]])
    scenarios = problem.own_scenarios()
    known = {
        "status": "optimal",
        "evaluation": Evaluator(problem).evaluate(np.array([5.0]), scenarios),
    }
    assert make_solution(problem, scenarios, bound=10 + 1e-9, **known).gap == 0
    with pytest.raises(n2.SolverError, match="bound"):
        make_solution(problem, scenarios, bound=10.01, **known)


@pytest.mark.parametrize(("most", "noted"), [(10, True), (1000, False)])
def test_an_impossible_scenario_is_noted_when_it_binds(most, noted):
    problem = cover(n2.ScenarioSet([[30], [50], [500]], [0.5, 0.5, 0]), most)
    solution = n2.extensive(problem, workers=1)
    assert any("probability" in note for note in solution.notes) == noted
    assert len(solution.worst_scenarios) == 2


def test_the_interval_covers_a_skewed_tail(monkeypatch):
    monkeypatch.setattr("neur2sp_jax.recourse.statistics._RESAMPLES", 99)
    rng, risk = np.random.default_rng(0), n2.CVaR(0.9, 0.5)
    true = 0.5 * 1 + 0.5 * (1 + np.log(10))  # An exponential's tail is its quantile plus its mean.
    found = [
        sampling_interval(rng.exponential(size=draws_needed(risk, 100)), risk, 0)
        for _ in range(150)
    ]
    assert np.mean([low <= true <= high for _, low, high in found]) >= 0.91
    assert np.median([high - low for _, low, high in found]) < 0.4 * true


def test_too_thin_a_tail_gets_a_note_instead_of_an_interval():
    solution = n2.evaluate(cover([[1.0]]), [1], risk=n2.CVaR(0.9999), workers=1)
    assert solution.confidence_interval is None and "`fresh=250000`" in solution.notes[0]


@pytest.mark.parametrize("pattern", ["on[{},{}]", "on({},{})", "on_{}_{}", "on_({},_{})"])
def test_each_librarys_indexed_names_make_a_grid(pattern):
    names = [pattern.format(unit, hour) for unit in range(3) for hour in range(4)]
    on, loose = group_variables([*names, "budget"], [1] * 4 + [0] * 7 + [1, 2.5])
    grid = on.grid()
    assert (on.name, on.headline, loose.members[0].name) == ("on", "5 of 12 set to 1", "budget")
    assert (grid.columns, list(grid.rows), grid.zero_rows) == (tuple("0123"), ["0", "2"], 1)


def test_no_variable_is_lost_in_grouping():
    rng = np.random.default_rng(0)
    for _ in range(200):
        names = list(
            {"".join(rng.choice(list("ab_[],(1 )2"), rng.integers(1, 6))) for _ in range(40)}
        )
        values = rng.integers(0, 3, len(names)).tolist()
        found = [(m.name, m.value) for g in group_variables(names, values) for m in g.members]
        assert sorted(found) == sorted(zip(names, values, strict=True))


def test_the_terminal_shows_the_split_the_worst_case_and_a_grid():
    data = n2.evaluate(cover([[3000], [6000]]), [4000], fresh=0, workers=1).to_dict()
    names = [f"on[{unit},{hour}]" for unit in range(12) for hour in range(24)]
    parts = describe(data | {"names": names, "x": [1] * 288})
    lines = [" ".join(line.split()) for part in parts for line in part.text().splitlines()]
    assert {"now 8,000", "later 7,000 on average", "on: 288 of 288 set to 1"} <= set(lines)
    assert "worst case 22,000 (scenario 2, probability 50%)" in lines and len(lines) < 30


@pytest.mark.parametrize(
    "part",
    [
        Facts([("<i>cost", "1,234"), ("note", "\x1b[2J")]),
        Listing(("<i>cost", "note"), [("1,234", "\x1b[2J")]),
        Variables(["<i>cost", "note\x1b[2J"], [1234, 1]),
        Variables([f"<i>cost[note\x1b{k // 4},{k % 4}]" for k in range(16)], [1234] * 16),
    ],
)
def test_a_part_says_the_same_as_text_and_as_html_and_is_safe_in_both(part):
    text, html = part.text(), part.html()
    assert all(word in text and escape(word) in html for word in ("<i>cost", "1,234", "note"))
    assert "\x1b" not in text and "<i>" not in html


def test_one_number_format():
    values = [1550047406.2, 47036.64, 100.0, -0.0, 0.2164291, 999.9999999, 3e-9, 1234]
    assert (
        " ".join(map(number, values)) == "1,550,047,406 47,036.6 100 0 0.216429 1,000 3e-09 1,234"
    )
