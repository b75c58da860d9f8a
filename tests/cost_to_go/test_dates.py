"""A known date tells the cost-to-go the weekday, the hour and the month."""

import numpy as np
import pandas as pd
import pytest

import neur2sp_jax as n2
from neur2sp_jax.cost_to_go.dates import telling_columns, with_calendar
from tests.cost_to_go.models import build


def serials(dates):
    return np.array((dates - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1))[:, None]


def test_the_calendar_is_that_of_pandas():
    dates = pd.date_range("1965-12-20", periods=500, freq="1777h")
    expected = np.column_stack([dates.day_of_week, dates.hour, dates.month])
    assert np.array_equal(with_calendar(serials(dates), [0])[:, 1:], expected)


@pytest.mark.parametrize(
    ("step", "count", "parts"), [("h", 200, [1, 2]), ("B", 100, [1]), ("MS", 30, [3]), ("W", 9, [])]
)
def test_only_what_comes_round_again_counts(step, count, parts):
    dates = pd.date_range("2030-01-07", periods=count, freq=step)
    assert telling_columns(serials(dates), [0]) == parts


def test_stock_is_built_up_for_a_weekday_that_only_the_date_tells(tmp_path):
    dates = pd.date_range("2030-01-07", periods=7 * 20)
    table = pd.DataFrame({"date": dates, "demand": np.where(dates.day_of_week == 5, 6.0, 1.0)})

    def model(day):  # Only three units can be bought in a day, and holding them costs.
        m = build({"price": 1.0, **day})
        m.changeColCost(3, 1.0)
        return m

    problem = n2.from_builder(model, "buy", table, known="date", state={"stock": "left"})
    n2.fit(problem, tmp_path, samples=600, configs=1, workers=1)
    monday, friday = (
        n2.solve(problem, tmp_path, known={"date": dates[day], "stock": 0}).x[0] for day in (0, 4)
    )
    assert (monday, friday) == pytest.approx((1, 3), abs=0.2)
