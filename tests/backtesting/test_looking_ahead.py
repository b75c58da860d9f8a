"""A backtest refuses days that its problem or its surrogate has seen, and no others."""

import numpy as np
import pandas as pd
import pytest

import neur2sp_jax as n2
from neur2sp_jax.backtesting.days import read_days
from neur2sp_jax.problem.history import history_record

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"stock": RNG.uniform(0, 9, 50), "demand": RNG.uniform(20, 60, 50)})
DAYS = pd.date_range("2030-03-01", periods=50)

both_ways = pytest.mark.parametrize("known", [None, "stock"])


def shop(history, known="stock"):
    first, second = n2.Stage([2], upper=99), n2.Stage([9], [[1]], row_lower=0)
    random = [n2.RandomEntry("demand", "rhs", 0), n2.RandomEntry("stock", "rhs", 0, scale=-1)]
    return n2.TwoStageProblem(first, second, [[1]], random, history, known=known)


def count(problem, days, fitted=None):
    return len(read_days(problem, days, None, (), fitted))


@both_ways
@pytest.mark.parametrize("form", [None, "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y"])
def test_dates_are_found_by_their_type_and_compared_as_dates(known, form):
    table = TABLE.assign(weekday=DAYS.day_name(), due=DAYS.strftime(form) if form else DAYS)
    table.insert(0, "scenario", [f"s{k}" for k in range(50)])
    assert count(shop(table[:32].sample(frac=1, random_state=0), known), table[32:36]) == 4
    with pytest.raises(n2.InputError, match=r"starts on 2030-03-01, .* ends on 2030-04-19"):
        n2.backtest(shop(table[10:], known), None, table[:2], improve=1)
    with pytest.raises(n2.InputError, match="2030-04-19 before 2030-04-18"):
        count(shop(table[:32], known), table[:45:-1])


@both_ways
@pytest.mark.parametrize("order", [np.arange(40), np.arange(40)[::-1], RNG.permutation(40)])
def test_undated_rows_of_the_history_are_refused_in_any_order(known, order):
    problem = shop(TABLE.iloc[order].to_dict("list"), known)
    assert count(problem, TABLE[40:]) == 10
    for days in (TABLE[35:40], TABLE[39:], TABLE.iloc[[7]], TABLE[3:9].astype("f4")):
        with pytest.raises(n2.InputError, match="would see ahead"):
            count(problem, days)


def test_rows_are_recognised_without_the_state_that_is_carried():
    with pytest.raises(n2.InputError, match="would see ahead"):
        count(shop(TABLE), TABLE[["demand"]].iloc[[30, 4, 17]])


@both_ways
@pytest.mark.parametrize("size", [4, 40, 400])
def test_integers_may_recur_by_chance(known, size):
    for rng in map(np.random.default_rng, range(3)):
        table = pd.DataFrame({"stock": rng.poisson(2, 600), "demand": rng.poisson(50, 600)})
        table.iloc[::30] = 0  # The shop is closed.
        assert count(shop(table[:size], known), table[size:]) == 600 - size


def test_the_outcomes_of_a_stated_distribution_may_recur():
    assert count(shop(TABLE[:3].assign(prob=[0.2, 0.3, 0.5]), None), TABLE[:3]) == 3


def test_hours_are_compared_as_instants():
    hours = pd.date_range("2030-10-26 16:00", periods=50, freq="15min", tz="Europe/Berlin")
    table = TABLE.set_axis(hours)  # Rows 40 to 47 are the hour from 02:00, twice.
    assert count(shop(table[:44]), table[44:]) == 6
    for days in (table[38:], table[38:].tz_localize(None)):
        assert count(shop(table[:38]), days) == 12
    with pytest.raises(n2.InputError, match="history ends"):
        count(shop(table[:20].tz_convert("UTC")), table[18:22] + 1)


@both_ways
@pytest.mark.parametrize(
    ("table", "message"),
    [(TABLE, "rows of the surrogate's"), (TABLE.set_axis(DAYS), "surrogate's history ends")],
)
def test_the_days_of_a_fit_are_refused(known, table, message):
    problem = shop(table[:40], known)
    assert count(problem, table[40:], history_record(problem)) == 10
    with pytest.raises(n2.InputError, match=message):
        count(problem, table[40:], history_record(shop(table[:43], known)))
    with pytest.raises(n2.InputError, match="damaged"):
        count(problem, table[40:], {"rows": 7})
