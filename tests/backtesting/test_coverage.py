"""Whether a backtest's scenarios held, its plans, its growing history, and its page."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import neur2sp_jax as n2
from neur2sp_jax.backtesting.coverage import Ranges, complaint, coverage
from neur2sp_jax.report import plots
from tests import kiosk
from tests.fitting.shops import shop

RNG = np.random.default_rng(0)
PAST, LATER = RNG.uniform(40, 80, 19), np.array([50, 120.25, 130, 140, 150, 20])


def dated(demand, start):
    return pd.DataFrame({"date": pd.date_range(start, periods=len(demand)), "demand": demand})


def replay(**more):
    problem, days = shop(dated(PAST, "2030-01-01")), dated(LATER, "2030-02-01")
    return n2.backtest(problem, None, days, improve=60, workers=1, **more)


@pytest.fixture(scope="module")
def missed():
    with pytest.warns(n2.ExtrapolationWarning, match="scenarios miss: demand .* `grow=True`"):
        return replay()


def test_outcomes_outside_the_scenarios_are_counted(missed):
    shares = {"outside": 5 / 6, "above": 4 / 6, "below": 1 / 6, "expected": 0.1, "far": True}
    assert missed.to_dict()["coverage"]["values"] == {"demand": pytest.approx(shares)}
    assert "scenarios miss" in missed.notes[0] and "83.3% of days" in str(missed)


def found(scenarios, outcomes):
    names = [f"v{k}" for k in range(outcomes.shape[1])]
    sets = (n2.ScenarioSet(own, names=names) for own in scenarios)
    rows = (dict(zip(names, row, strict=True)) for row in outcomes)
    return coverage(Ranges(*np.stack(list(map(Ranges.of_day, sets, rows)), axis=1)), names)


@pytest.mark.parametrize(
    "draw", [RNG.normal, RNG.poisson, lambda size: RNG.normal(size=size).clip(0)]
)
@pytest.mark.parametrize("count", [3, 15, 200])
def test_scenarios_that_are_drawn_like_the_outcome_raise_no_alarm(draw, count):
    result = found(draw(size=(200, count, 20)), draw(size=(200, 20)))
    assert not result["far"] and result["outside"] < 1.2 * result["expected"] + 0.003


@pytest.mark.parametrize(("width", "words"), [(0.3, "miss: v7"), (5, "too wide: v7")])
def test_one_value_among_many_whose_scenarios_are_wrong_is_named(width, words):
    scenarios = RNG.normal(size=(200, 15, 20))
    scenarios[..., 7] *= width
    result = found(scenarios, RNG.normal(size=(200, 20)))
    assert result["far"] and words in complaint(result, grow=False)


@pytest.mark.filterwarnings("ignore::neur2sp_jax.ExtrapolationWarning")
def test_a_growing_history_has_each_day_before_the_one_that_is_decided(
    missed, tmp_path, monkeypatch
):
    monkeypatch.setattr(n2.Backtest, "report", lambda *_: None)
    assert replay(workdir=tmp_path).days == missed.days
    plans = replay(grow=True, workdir=tmp_path).plans()
    for day, order in enumerate(plans["x0"]):
        seen = np.append(PAST, LATER[:day])
        costs = [2 * x + 7 * np.maximum(seen - x, 0).mean() for x in (order, *seen)]
        assert costs[0] == pytest.approx(min(costs))
    with pytest.raises(n2.InputError, match="needs a history"):
        n2.backtest(shop(lambda rng: [rng.random()]), None, [[1.0]], improve=1, grow=True)


def test_plans_hold_both_stages_of_each_policy(missed):
    plans, order = missed.plans().to_frame(), np.sort(PAST)[13]  # The fractile 5/7.
    assert list(plans) == ["day", "cost", "x0", "y0"] and plans["day"][0] == "2030-02-01"
    assert plans["x0"].tolist() == pytest.approx([order] * 6)
    assert plans["y0"].tolist() == pytest.approx(np.maximum(LATER - order, 0))
    assert plans["cost"].tolist() == pytest.approx(2 * order + 7 * plans["y0"])
    assert missed.plans("foresight")["x0"] == pytest.approx(LATER)
    with pytest.raises(n2.InputError, match="Choose from decision"):
        missed.plans("myopic")


def test_a_day_without_a_recourse_has_only_its_first_stage():
    day = kiosk.days(1, seed=1)[0] | {"demand": 400}
    problem = kiosk.from_arrays(kiosk.days(7), most_short=100)
    [plan] = n2.backtest(problem, None, [day, *kiosk.days(1, 2)], improve=60, workers=1).plans()[:1]
    assert plan["order"] > 0 and np.isnan([plan["cost"], plan["short"]]).all()


def test_the_page_has_dates_on_its_axes_and_one_number_of_decimals(missed, tmp_path, monkeypatch):
    drawn, finish = [], plots.finish
    monkeypatch.setattr(plots, "finish", lambda axes: (drawn.append(axes), finish(axes)))
    page = missed.report(tmp_path / "page.html").read_text()
    assert ["2030-Feb" in axes.xaxis.get_offset_text().get_text() for axes in drawn] == [True] * 2
    assert "Did the scenarios hold?" in page and "scenarios miss" in page
    for table in re.findall("<table.*?</table>", page, re.S):
        rows = [re.findall("<td>(.*?)</td>", row) for row in table.split("<tr")[2:]]
        for column in list(zip(*rows, strict=True))[1:]:
            numbers = re.findall(r"\d[\d,]*(\.\d+)?", " ".join(column))
            assert len(set(map(len, numbers))) <= 1


def test_words_are_replayed_and_carried_as_the_table_has_them():
    table = pd.DataFrame({"sky": ["wet", "dry"] * 21, "demand": RNG.uniform(20, 22, 42)})
    table.loc[table.sky == "dry", "demand"] += 60
    problem, seen = replace(shop(table[["demand"]]), distribution=table[:40], known="sky"), []

    def carry(plan):
        seen.append(plan["sky"])
        return {"sky": "DRY"}

    days = table[40:].assign(sky="Wet")
    result = n2.backtest(problem, None, days, carry=carry, grow=True, improve=60, workers=1)
    assert set(seen) == {"wet"} and result.plans()["x0"] == pytest.approx([21, 81], abs=1.5)
