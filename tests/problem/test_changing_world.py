"""Scenarios that follow trends, levels and rare conditions, and their cheap update."""

import dataclasses
import datetime

import numpy as np
import pytest

from neur2sp_jax.problem.contextual import choosing
from neur2sp_jax.problem.contextual.regression import Forest, Form, RidgeModel
from neur2sp_jax.problem.contextual.similar_days import Conditional
from neur2sp_jax.tables.schema import Dates, Schema

DATED = Schema({"date": Dates(datetime.date(2024, 1, 1), "", ["2024-01-01"])})
MONDAY = 45292  # The first day of 2024, as a spreadsheet counts.
DAY = np.arange(140)
NOISE = np.random.default_rng(0).normal(size=400)


def learned(outcomes, earlier=None, **features):
    table, days = np.column_stack(list(features.values())), len(outcomes)
    more = np.full(days, 1 / days), DATED, (), False, earlier
    outcomes = np.array(outcomes, float).reshape(days, -1)
    return Conditional(tuple(features), table.astype(float), outcomes, *more)


def scenarios(model, *today):
    return model.scenarios(np.array(today, float))[1].squeeze()


def test_a_counter_gives_a_trend_that_leaves_the_past_range():
    model = learned(100 + 5 * DAY + NOISE[:140], number=DAY)
    assert np.quantile(scenarios(model, 140), 0.95) == pytest.approx(800 + 1.6, abs=1)
    assert model.novelty(np.array([140.0])) is None


def test_a_date_gives_the_weekday_and_a_trend_that_stops_at_zero():
    model = learned(600 - 4 * DAY + 30 * (DAY % 7 == 5) + NOISE[:140], date=MONDAY + DAY)
    means = [scenarios(model, MONDAY + day).mean() for day in (140, 145, 165)]
    assert means == pytest.approx([40, 50, 0], abs=1)
    assert "ends at date 2024-05-19" in model.novelty(np.array([MONDAY + 165.0]))


def test_a_date_gives_the_season():
    weeks = 7 * np.arange(150)
    model = learned(200 + 80 * np.sin(weeks / 58.13) + NOISE[:150], date=MONDAY + weeks)
    assert scenarios(model, MONDAY + 1190).mean() == pytest.approx(280, abs=2)


def test_a_wandering_level_is_followed_and_is_less_certain_further_ahead():
    walk = 500 + 5 * NOISE.cumsum()
    model = learned(walk, date=MONDAY + np.arange(400))
    next_day, ninth = scenarios(model, MONDAY + 400), scenarios(model, MONDAY + 408)
    assert next_day.mean() == pytest.approx(walk[-1], abs=2)
    assert (next_day.std(), ninth.std()) == pytest.approx(
        [np.std(walk[100:] - walk[100 - ahead : -ahead]) for ahead in (1, 9)], rel=0.3
    )
    assert scenarios(model, MONDAY + 200).mean() == pytest.approx(walk[199], abs=2)


def test_errors_come_from_forecasts_that_saw_no_later_day():
    x, form = NOISE[:200, None], Form((0,), rate=0.2, share=1.0, penalty=1.0)
    y = x + NOISE[200:, None]
    later = np.where(np.arange(200)[:, None] < 150, y, 9 * y)
    one, other = (RidgeModel(x, own, True, np.ones(1), form).errors for own in (y, later))
    assert one[40:150] == pytest.approx(other[40:150])


def test_more_features_than_days_give_the_ridge_of_scikit_learn():
    from sklearn.linear_model import Ridge

    x, y = NOISE[:360].reshape(12, 30), NOISE[360:384].reshape(12, 2)
    own = RidgeModel(x, y, False, np.ones(30), Form(tuple(range(30)), penalty=3.0))
    assert own.predict(x + 1, 12) == pytest.approx(Ridge(3.0).fit(x, y).predict(x + 1), abs=1e-6)


def test_a_forest_in_arrays_predicts_as_scikit_learn_does():
    from sklearn.ensemble import RandomForestRegressor

    table = NOISE.reshape(200, 2)
    steps = np.sign(table[:, 1:]) * [1, 2]
    theirs = RandomForestRegressor(60, min_samples_leaf=15, random_state=0).fit(table[:, 1:], steps)
    own = Forest.of(table, [1], steps, np.ones(2)).predict(table + 0.1)
    assert own == pytest.approx(theirs.predict(table[:, 1:] + 0.1))


def test_a_capacity_is_kept_but_a_range_that_only_the_features_set_is_left():
    wind = np.random.default_rng(1).uniform(0, 1, 300)
    capped = learned(np.minimum(40 + 90 * wind + 10 * NOISE[:300], 100), wind=wind)
    assert scenarios(capped, 1.1).max() == 100
    assert scenarios(learned(100 * wind + NOISE[:300], wind=wind), 1.2).mean() > 118


@pytest.mark.parametrize("closed_days", [[40], [40, 41, 42], range(6, 140, 7)])
def test_a_closed_day_has_no_demand_and_does_not_blur_the_others(closed_days):
    closed, warmth = np.isin(DAY, closed_days), NOISE[200:340]
    model = learned((60 + 9 * warmth + NOISE[:140]) * ~closed, closed=closed, warmth=warmth)
    assert not scenarios(model, 1, 2).any()
    assert np.quantile(scenarios(model, 0, 2), [0, 1]) == pytest.approx([78, 78], abs=4)


def test_one_closed_shop_leaves_the_other_its_own_scenarios():
    closed = DAY % 10 == 0
    demands = np.column_stack([(60 + 5 * NOISE[:140]) * ~closed, 30 + 20 * closed + NOISE[140:280]])
    model = learned(demands, closed=closed)
    assert scenarios(model, 1).mean(axis=0) == pytest.approx([0, 50], abs=1)
    assert scenarios(model, 0).std(axis=0) == pytest.approx([5, 1], rel=0.2)


def test_a_rare_event_moves_the_prediction_and_borrows_all_days_errors():
    fair = np.isin(np.arange(400), [30, 170, 333])
    values = scenarios(learned(60 + 50 * fair + 10 * NOISE, fair=fair), 1)
    assert len(values) == 400 and values.mean() == pytest.approx(110, abs=15)


def test_few_similar_days_still_give_enough_scenarios_for_a_tail():
    risk = np.random.default_rng(1).uniform(0, 1, 400)
    values = scenarios(learned(100 + (1 + 20 * risk) * NOISE, risk=risk), 0.95)
    assert len(values) >= 100 and np.quantile(values, 0.95) == pytest.approx(133, abs=6)


def test_a_new_day_is_learned_from_without_choosing_again_unless_it_surprises(monkeypatch):
    steady = 100 + 2 * NOISE[:140]
    choice = learned(steady[:130], date=MONDAY + DAY[:130]).settled()
    shifted = learned(steady + 40 * (DAY >= 130), choice, date=MONDAY + DAY)
    assert scenarios(shifted, MONDAY + 140).mean() == pytest.approx(140, abs=3)
    monkeypatch.setattr(choosing, "best_form", None)
    assert len(scenarios(learned(steady, choice, date=MONDAY + DAY), MONDAY + 140)) == 140
    for stale in (dataclasses.replace(choice, days=100), dataclasses.replace(choice, basis="")):
        with pytest.raises(TypeError):
            learned(steady, stale, date=MONDAY + DAY).settled()
