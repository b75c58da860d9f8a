"""Values that are known before deciding, and scenarios from a history."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest

import neur2sp_jax as n2
from neur2sp_jax.fitting.sampling.regions import draw_regions, past_days
from neur2sp_jax.problem.contextual.similar_days import Conditional
from neur2sp_jax.problem.inspection import difference
from tests import kiosk
from tests.readers.models import gurobi, scenario_cost

HISTORY = kiosk.days(80)
TODAY = {"stock": 11.0, "cash": 160.0, "price": 2.5, "warmth": 25.0}


@pytest.fixture(scope="module", params=[kiosk.from_arrays, kiosk.from_builder])
def problem(request):
    return request.param(HISTORY)


def test_known_values_set_rows_and_costs_of_both_stages(problem):
    demands = [40.0, 70.0, 95.0, 120.0]
    for day in kiosk.days(5, seed=1):
        found = n2.extensive(problem, {"demand": demands}, known=day, workers=1)
        order = kiosk.best_order(day, demands)
        assert found.objective == pytest.approx(kiosk.cost(day, order, demands))
        assert found.first_stage_cost == pytest.approx(day["price"] * found.x[0])
        assert problem.given(day).recourse is problem.recourse
    assert set(problem.scenario_names) == {"stock", "demand"}


def test_an_ensemble_may_repeat_the_known_columns_but_not_contradict_them(problem, tmp_path):
    def cost(scenarios, **more):
        return n2.evaluate(problem, [30], scenarios, known=TODAY, fresh=0, workers=1, **more)

    right, frame = kiosk.cost(TODAY, 30, [50, 90]), pd.DataFrame({"demand": [50, 90]})
    frame.assign(stock=11, warmth=3).to_csv(tmp_path / "ensemble.csv", index=False)
    loaded = n2.load_scenarios(tmp_path / "ensemble.csv", problem)
    for given in (frame, [[50], [90]], n2.ScenarioSet(frame), tmp_path / "ensemble.csv", loaded):
        assert cost(given).objective == pytest.approx(right)
    with pytest.raises(n2.InputError, match="other values of 'stock' than today's, 11"):
        cost(frame.assign(stock=5))
    assert cost(frame.assign(stock=5), ignore="stock").objective == pytest.approx(right)
    assert cost(frame, first_costs={"order": 1}).objective == pytest.approx(right - 45)


@pytest.mark.parametrize(
    ("known", "message"),
    [
        (None, "needs today's values of .*stock"),
        ({"stock": 1, "cash": 200, "price": 2}, "'warmth'"),
        (TODAY | {"wramth": 3}, "'wramth' is not a known value .is it 'warmth'"),
        (TODAY | {"cash": None}, "empty.*'cash'"),
        (TODAY | {"cash": np.nan}, "empty.*'cash'"),
        (pd.DataFrame([TODAY | {"cash": np.nan}]), "cash.*empty"),
        (pd.DataFrame([TODAY, TODAY]), "one row"),
    ],
)
def test_bad_known_values_are_refused_by_name(problem, known, message):
    with pytest.raises(n2.InputError, match=message):
        n2.extensive(problem, known=known, workers=1)


def test_a_row_of_a_frame_is_a_day(problem):
    row = pd.DataFrame([TODAY | {"when": pd.Timestamp("2031-05-02"), "day": 7, "demand": None}])
    for given in (row, row.iloc[0], row.iloc[0].to_dict()):
        assert problem.given(given).first.row_upper.tolist() == [160]


def test_changed_copies_keep_their_known_values(problem):
    def solved(own):
        return n2.extensive(own, known=TODAY | {"cash": 400}, workers=1)

    usual = solved(problem)
    assert solved(n2.with_slack(problem, 99)).objective == pytest.approx(usual.objective)
    assert pickle.loads(pickle.dumps(usual)).plans()["cost"].mean() == pytest.approx(
        usual.objective
    )
    busier = [day | {"demand": day["demand"] + 20} for day in HISTORY]
    assert solved(dataclasses.replace(problem, distribution=busier)).x == pytest.approx(
        usual.x + 20
    )


@pytest.mark.parametrize("make", [kiosk.from_arrays, kiosk.from_builder])
def test_a_function_is_a_history_too(make):
    problem = make(lambda rng, count: kiosk.days(count, rng))
    found = n2.extensive(problem, known=TODAY | {"cash": 400}, workers=1)
    assert found.x[0] + 11 == pytest.approx(4 * 25 + 0.59 * 8, abs=2)


def test_a_surrogate_of_another_problem_is_told_what_differs():
    problem = kiosk.from_arrays(HISTORY[:5], most_short=70)
    variables, values = problem.first.names, problem.scenario_names
    assert "known=[...]" in difference(problem, variables, values, False)
    assert "only the problem has stock" in difference(problem, variables, ["demand"], False)
    assert "another order" in difference(problem, variables, values[::-1], False)


def test_a_first_stage_that_needs_a_known_value_says_so():
    with pytest.raises(n2.InputError, match=r"add known=\['cash'\]"):
        kiosk.from_arrays(HISTORY, known=["stock", "price", "warmth"])
    with pytest.raises(n2.InputError, match=r"budget changes .* known=\['cash'\]"):
        n2.from_builder(kiosk.build, "order", HISTORY[:9], known=["stock", "price", "warmth"])
    with pytest.raises(n2.InputError, match="Did you mean 'warmth'"):
        n2.from_builder(kiosk.build, "order", HISTORY, known=["warmht"])
    with pytest.raises(n2.InputError, match="has no known values"):
        n2.extensive(n2.load_problem("invp_b_e"), 4, known=TODAY)


def test_a_first_stage_may_branch_on_a_known_state():
    def build(day):
        m = gurobi()
        run = m.addVars(2, ub=[max(0, 60 - day["hours_0"] ** 2), 90], obj=[1, 3], name="run")
        if day["hours_1"] > 5:
            m.addConstr(run.sum() <= 70)
        m.addConstr(run.sum() + m.addVar(obj=9) >= day["load"])
        return m

    rows = np.random.default_rng(0).uniform(0, [10, 10, 120], (40, 3))
    history = pd.DataFrame(rows, columns=["hours_0", "hours_1", "load"])
    problem = n2.from_builder(build, "run", history, known="hours")
    assert problem.scenario_names == ("load",)
    for day in ({"hours_0": 3, "hours_1": 7}, {"hours_0": 9.5, "hours_1": 1}):
        found = n2.extensive(problem, {"load": [100]}, known=day, workers=1)
        assert found.objective == pytest.approx(scenario_cost(build(day | {"load": 100}), {}))


def test_scenarios_follow_today_and_say_how_they_were_made(problem):
    found = n2.extensive(problem, known=TODAY | {"cash": 400}, workers=1)
    assert "regression on warmth," in found.scenarios
    assert found.x[0] + 11 == pytest.approx(4 * 25 + 0.59 * 8, abs=4)  # The quantile at 1 - 2.5/9.
    with pytest.warns(n2.ExtrapolationWarning, match="warmth is 45"):
        assert "unlike" in n2.extensive(problem, known=TODAY | {"warmth": 45}, workers=1).notes[0]


def conditional(features, outcomes):
    names = tuple(f"f{k}" for k in range(features.shape[1]))
    probabilities = np.full(len(features), 1 / len(features))
    return Conditional(names, features.astype(float), outcomes.astype(float), probabilities)


@pytest.mark.parametrize("seed", range(3))
def test_noise_counts_for_nothing(seed):
    rng = np.random.default_rng(seed)
    outcomes = rng.lognormal(size=(200, 3))
    _, values, how = conditional(rng.normal(size=(200, 4)), outcomes).scenarios(np.zeros(4))
    assert np.array_equal(values, outcomes) and "no feature counts" in how


def test_spread_range_and_kind_are_kept():
    rng = np.random.default_rng(0)
    level, storm = rng.random(400), rng.random(400) < 0.3
    outcomes = np.column_stack(
        [
            50 + rng.normal(size=400) * np.where(storm, 20, 2),
            rng.poisson(30 * level),
            np.clip(level + rng.normal(0, 0.2, 400), 0, 1),
            rng.random(400) < 0.8 * storm,
        ]
    )
    model = conditional(np.column_stack([level, storm]), outcomes)
    calm, stormy = (model.scenarios(np.array([0.95, flag]))[1] for flag in (0, 1))
    assert calm[:, 0].std() < 4 and stormy[:, 0].std() > 12
    assert calm[:, 1].mean() == pytest.approx(28.5, abs=2.5) and not (calm[:, 1] % 1).any()
    assert calm[:, 2].max() == 1 and not calm[:, 3].any() and set(stormy[:, 3]) == {0, 1}


def test_thresholds_and_proportional_errors_are_followed():
    rng = np.random.default_rng(0)
    features = rng.uniform(-2, 2, (400, 2))
    level = 50 * np.exp(features[:, :1]) * np.where(features[:, 1:] > 0.7, 2, 1)
    model = conditional(features, level * rng.lognormal(0, 0.1, (400, 1)))
    for today, mean in (([-1, 0.3], 50 / np.e), ([1, 1.1], 100 * np.e)):
        values = model.scenarios(np.array(today))[1]
        assert values.mean() == pytest.approx(mean, rel=0.1) and values.std() < 0.15 * mean


def test_values_near_zero_do_not_bring_logarithms():
    rng = np.random.default_rng(0)
    forecast = rng.uniform(-40, 100, (400, 1))
    output = np.maximum(forecast + rng.normal(0, 10, (400, 1)), 0) + 0.01
    _, values, how = conditional(forecast, output).scenarios(np.array([80.0]))
    assert values.mean() == pytest.approx(80, abs=4) and values.std() < 13 and "log" not in how


def test_a_table_with_probabilities_is_a_joint_distribution():
    table = {"demand": [10, 30, 80, 100], "warmth": [0, 0, 1, 1], "prob": [0.1, 0.3, 0.45, 0.15]}
    table |= {"stock": [0] * 4, "cash": [300] * 4, "price": [2] * 4}
    day = kiosk.from_arrays(table).given({"warmth": 1, "stock": 0, "cash": 300, "price": 2})
    assert day.own_scenarios().probabilities == pytest.approx([0.75, 0.25])


def test_past_days_hold_some_out_and_never_see_their_own_outcome():
    history = [day | {"date": f"d{k}"} for k, day in enumerate(HISTORY[:20])]
    problem, rng = kiosk.from_arrays(history), np.random.default_rng(0)
    dates = {day["cash"]: day["date"] for day in history}
    seen = []
    for held_out, count in ((False, 16), (True, 4)):
        for day in past_days(problem, rng, count, held_out=held_out):
            seen.append(dates[day.first.row_upper[0]])
            assert seen[-1] not in day.own_scenarios().labels
    assert sorted(seen) == sorted(dates.values())


def test_labels_meet_every_day_that_is_not_held_out():
    problem = kiosk.from_arrays(HISTORY[:20])
    regions = draw_regions(problem, 3, np.random.default_rng(0))
    stocks = np.vstack([region.values for region in regions])[
        :, problem.scenario_names.index("stock")
    ]
    assert set(stocks) == {day["stock"] for k, day in enumerate(HISTORY[:20]) if k % 5 != 4}


def test_the_command_line_takes_a_row_and_reports_on_that_day(cli, cli_json, tmp_path):
    pd.DataFrame([TODAY | {"date": "2031-05-02", "demand": None}]).to_csv("today.csv", index=False)
    source = "from tests import kiosk\nproblem = lambda: kiosk.from_builder(kiosk.days(20))\n"
    (tmp_path / "model.py").write_text(source)
    flags = ("--problem=model.py:problem", "--workdir=run", "--workers=1")
    assert cli_json("extensive", *flags, "--known=today.csv")["x"] == pytest.approx([160 / 2.5])
    assert cli("report", "--workdir=run", "--time_limit=0")[0] == 0
    assert "has changed" not in (tmp_path / "run" / "report.html").read_text()
    status, _, error = cli("extensive", *flags)
    assert status == 2 and "as --known." in error


def test_a_value_between_usual_levels_is_not_unusual_but_one_in_a_wide_gap_is():
    rng = np.random.default_rng(0)
    warmth = rng.choice([*range(10, 16), *range(25, 31)], (200, 1))
    model = conditional(warmth, 4 * warmth + rng.normal(size=(200, 1)))
    assert model.novelty(np.array([12.4])) is None
    assert "no past day" in model.novelty(np.array([20.0]))
