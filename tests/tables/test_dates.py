"""Dates mean the same however they are written and whatever holds them."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import neur2sp_jax as n2
from neur2sp_jax.tables.dates import as_dates

HOURS = pd.date_range("2030-10-27", periods=5, freq="h", tz="Europe/Berlin")  # 02:00 repeats.
FRAME = pd.DataFrame({"shift": list("abcde"), "due": HOURS, "load": [3.5, 1.2, 8.1, 0.4, 6.6]})


def dates_in(source):
    return as_dates(n2.load_scenarios(source, ["load"]).dates)


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y%m%d", "%Y/%m/%d", "%d.%m.%Y", "%d.%m.%y", "%d/%m/%Y", "%m/%d/%Y"),
        *("%m/%d/%y", "%d-%b-%y", "%B %d, %Y", "%a, %d %b %Y", "%G-W%V-%u"),
        *("%Y.%m.%d.", "%Y年%m月%d日", "%d%b%Y", "%dth of %B %Y"),
    ],
)
def test_days_are_read_in_every_usual_form(form):
    for days in (pd.date_range("2030-03-02", periods=4), pd.date_range("2029-12-30", periods=20)):
        assert as_dates(days.strftime(form)) == list(days)


@pytest.mark.parametrize(
    "text",
    [
        *("2030-07-14T13:30:00Z", "2030-07-14 15:30+02:00", "14.07.2030 15:30 CEST"),
        *("7/14/2030 9:30 AM EDT", "2030-07-14 13:30:00 UTC", "14 Jul 2030 15:30:00 +0200"),
        *("2030/07/14 15:30 UTC+2", "2030-07-14T15:30:00+02:00[Europe/Berlin]"),
        "2030-07-14 15:30 Europe/Berlin",
    ],
)
def test_a_time_keeps_its_zone(text):
    assert as_dates([text]) == [datetime(2030, 7, 14, 13, 30, tzinfo=UTC)]


@pytest.mark.parametrize("frequency", ["W", "M", "Q"])
def test_a_period_is_its_first_day(frequency):
    periods = pd.period_range("2030-01-01", periods=6, freq=frequency)
    assert as_dates(list(map(str, periods))) == list(periods.start_time)


def test_other_labels_are_no_dates_and_one_column_settles_another():
    others = ["", "7", "2030", "2030.5", "s1-2-30", "1-2-3", "May", "market 2030", "31/31/2030"]
    assert not any(as_dates(others))
    assert as_dates(["3/30/2030"], ["4/1/2030"])[1] == datetime(2030, 4, 1)
    assert as_dates(["30/3/2030"], ["4/1/2030"])[1] == datetime(2030, 1, 4)


def test_every_holder_keeps_the_instants_and_the_local_times(tmp_path):
    FRAME.to_csv(tmp_path / "t.csv", index=False)
    FRAME.to_parquet(tmp_path / "t.parquet")
    polars, indexed = pl.from_pandas(FRAME), FRAME.set_index("due")
    for source in (
        *(FRAME, indexed, indexed["load"], dict(indexed.items()), FRAME.to_dict("records")),
        *(polars, polars.lazy(), polars.to_dicts(), pa.table(FRAME), n2.ScenarioSet(FRAME)),
        *(tmp_path / "t.csv", tmp_path / "t.parquet"),
        FRAME.melt(["shift", "due"], var_name="name").rename(columns={"shift": "scenario"}),
    ):
        assert [date.isoformat() for date in dates_in(source)] == [h.isoformat() for h in HOURS]
    assert n2.load_scenarios(polars, ["load"]).labels[0] == "2030-10-27 00:00:00+02:00"


def test_times_without_a_zone_come_from_workbooks_numpy_and_two_columns(tmp_path):
    hours = pd.date_range("2030-03-01 22:00", periods=5, freq="h")
    frame = FRAME.assign(due=hours)
    frame.to_excel(tmp_path / "t.xlsx", index=False)
    for source in (
        tmp_path / "t.xlsx",
        frame.to_records(index=False),
        [{"due": np.datetime64(hour, "ns"), "load": hour.hour % 7} for hour in hours],
        frame.assign(due=hours.date, at=hours.time),
    ):
        assert dates_in(source) == list(hours)


def test_a_spreadsheets_counts_of_days_are_dates_only_under_that_title():
    table = {"date": [47553, 47554.25], "load": [3, 1]}
    assert dates_in(table) == [datetime(2030, 3, 11), datetime(2030, 3, 12, 6)]
    assert n2.load_scenarios({"id": table["date"], "load": [3, 1]}, ["load"]).dates is None


def test_a_family_of_truth_values_is_known_from_a_file_as_from_a_frame(tmp_path):
    frame = FRAME.assign(day_sat=HOURS.hour == 1, day_sun=HOURS.hour == 2, daylight=False)
    frame.to_csv(tmp_path / "t.csv", index=False)
    first, second = n2.Stage([1]), n2.Stage([3], [[1]], row_lower=0)
    for history in (frame.drop(columns="daylight"), tmp_path / "t.csv"):
        random = [n2.RandomEntry("load", "rhs", 0)]
        problem = n2.TwoStageProblem(first, second, [[1]], random, history, known="day")
        assert problem.known.names == ("day_sat", "day_sun")
