"""Known columns of words, truth values and dates, and a history that grows."""

import datetime
import pickle

import highspy
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyomo.environ as pyo
import pytest

import neur2sp_jax as n2

DATES = pd.date_range("2024-01-01", periods=42)
SKY = np.array(["clear", "rain", "mist"])[np.arange(42) % 3]
DEMAND = np.where(SKY == "rain", 20, 50) + np.random.default_rng(0).uniform(0, 1, 42)
DAYS = pd.DataFrame({"date": DATES, "sky": SKY, "sale": DATES.day % 4 == 0, "demand": DEMAND})
LAST = DATES[41].to_pydatetime()
KNOWN = ["date", "sky", "sale"]
TODAY = {"date": "2024-02-12", "sky": "rain", "sale": False}


def shop(day):
    """A unit costs 1 in advance and 20 when short."""
    m = highspy.Highs()
    m.silent()
    order, short = m.addVariable(ub=1000, obj=1, name="order"), m.addVariable(obj=20, name="short")
    m.addConstr(order + short >= day["demand"])
    return m


def made(history, known=KNOWN, build=shop, **options):
    return n2.from_builder(build, "order", history, known=known, workers=1, **options)


def order(problem, today=None):
    return n2.extensive(problem, known=today, workers=1).x[0]


@pytest.fixture(scope="module")
def problem():
    return made(DAYS)


def saved(write, name):
    return lambda folder: write(folder / name) or folder / name


HOLDERS = {
    "pandas": (lambda _: DAYS.astype({"sky": "category"}).set_index("date"), DATES[41]),
    "polars": (lambda _: pl.from_pandas(DAYS).cast({"date": pl.Date}), datetime.date(2024, 2, 11)),
    "arrow": (lambda _: pa.Table.from_pandas(DAYS), LAST),
    "arrays": (lambda _: {k: v.to_numpy() for k, v in DAYS.items()}, DAYS.date.to_numpy()[41]),
    "records": (lambda _: DAYS.assign(date=DATES.date).to_dict("records"), DATES[41].date()),
    "serials": (lambda _: DAYS.assign(date=45292 + np.arange(42)), 45333),
    "digits": (lambda _: DAYS.assign(date=DATES.strftime("%Y%m%d").astype(int)), 20240211),
    "csv": (saved(lambda p: DAYS.to_csv(p, date_format="%m/%d/%Y"), "a.csv"), "02/11/2024"),
    "newest first": (lambda _: DAYS.assign(date=DATES.strftime("%d %b %y"))[::-1], "11 Feb 24"),
    "xlsx": (saved(DAYS.to_excel, "a.xlsx"), LAST),
    "parquet": (saved(DAYS.to_parquet, "a.parquet"), LAST),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_every_table_gives_one_decision_and_its_own_values(holder, problem, tmp_path):
    (table, last), seen = HOLDERS[holder], []
    own = made(table(tmp_path), build=lambda day: seen.append(dict(day)) or shop(day))
    day = next(
        day
        for day in seen
        if day["demand"] == pytest.approx(DEMAND[41], abs=1e-12) and day["date"] == last
    )
    assert isinstance(day["date"], type(last)) and day["sky"] == "mist" and day["sale"] is False
    assert order(own, TODAY) == pytest.approx(order(problem, TODAY)) == pytest.approx(21, abs=0.3)


def test_today_comes_in_any_form_and_letter_case(problem, tmp_path):
    row = pd.DataFrame(
        [{"Date": DATES[-1] + pd.Timedelta(days=1), "sky": "RAIN ", "sale": "false"}]
    )
    row.to_csv(tmp_path / "row.csv", index=False)
    row.T.to_csv(tmp_path / "pairs.csv", index_label="name", header=["value"])
    row.iloc[0].to_json(tmp_path / "row.json", date_format="iso")
    numbers = problem.known.read(TODAY)
    again = dict(zip(KNOWN, numbers.tolist(), strict=True))
    for given in (row, row.iloc[0], again, TODAY | {"date": "2/12/2024"}, *tmp_path.iterdir()):
        assert problem.known.read(given).tolist() == numbers.tolist()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sky": "snow"}, "sky: 'snow' is not in the history.* 'clear', 'mist', 'rain'"),
        ({"sky": 2}, "'2' is not in the history"),
        ({"sky": None}, "sky: the cell is empty"),
        ({"date": "soon"}, "'soon' is not a date"),
    ],
)
def test_a_day_that_cannot_be_read_is_refused(problem, change, message):
    with pytest.raises(n2.InputError, match=message):
        problem.given(TODAY | change)


@pytest.mark.parametrize(
    ("history", "message"),
    [
        (DAYS.assign(date=DATES.strftime("%d-%b")), "column date: '01-Jan' is neither a date"),
        (DAYS.assign(date=[*DATES[:-1], "Total"]), "row 42.*not a date. Write it like 2024-02-10"),
        (DAYS.assign(sky=np.nan), "column sky: it is empty"),
        (DAYS.assign(sky=[*range(41), "4o"]), "row 42, column sky: '4o' is not a finite number"),
        (DAYS.assign(demand=[*DEMAND[1:], None]), "row 42.*empty.*drop_empty=True"),
        (DAYS[:0], "no row below this header"),
    ],
)
def test_a_history_that_cannot_be_read_is_refused_with_the_cause(history, message):
    with pytest.raises(n2.InputError, match=message):
        made(history)


def test_likely_slips_are_warned_of_and_codes_are_words(caplog):
    table = DAYS.assign(sky=[*SKY[:-1], "misst"], date=[*DATES[:-1], DATES[40]])
    table = table.assign(line=["1", "2", "2b"] * 14, sale=["yes", "no"] * 21)
    known = made(table, [*KNOWN, "line"]).known
    assert "'misst' counts apart from 'mist'" in caplog.text and "2024-02-10 twice" in caplog.text
    today = dict(zip(known.names, known.read(TODAY | {"line": 2}), strict=True))
    assert known.schema.shown(today) == TODAY | {
        "date": DATES[41] + DATES.freq,
        "sale": "no",
        "line": "2",
    }


def test_punctuation_case_and_spacing_make_no_new_word(problem):
    sky = [
        {1: "Rain.", 4: " 'rain' ", 7: "rain ,", 10: "rain."}.get(k, v) for k, v in enumerate(SKY)
    ]
    untidy = made(DAYS.assign(sky=sky))
    assert np.array_equal(untidy.known.history.values, problem.known.history.values)
    assert sorted(untidy.schema.codings["sky"].spellings.values()) == ["clear", "mist", "rain"]
    assert np.array_equal(problem.known.read(TODAY | {"sky": "rain."}), problem.known.read(TODAY))


def test_signs_tell_words_apart_and_a_new_slip_is_warned_of(caplog):
    table = DAYS.assign(sky=["A+", "A-", "light rain"] * 14)
    problem = made(table)
    assert len(problem.schema.codings["sky"].spellings) == 3 and not caplog.text
    problem.extended(TODAY | {"sky": "ligth rain", "demand": 5})
    assert "'ligth rain' counts apart from 'light rain'" in caplog.text
    made(DAYS.assign(sky=["light-rain", "light rain"] * 21))
    assert "'light-rain' counts apart from 'light rain'" in caplog.text


LONG = {
    "dates as keys": lambda days: days.melt("date"),
    "words beside": lambda days: days.assign(cost=1).melt(["date", "sky", "sale"]),
    "all in rows": lambda days: days.rename_axis("scenario").reset_index().melt("scenario"),
}


@pytest.mark.parametrize("layout", LONG.values(), ids=LONG)
def test_a_long_table_gives_what_the_wide_one_does(layout, problem, tmp_path):
    def build(day):
        return shop({"demand": day["demand"] * day.get("cost", 1)})

    layout(DAYS[:38]).to_csv(tmp_path / "long.csv", index=False)
    for history in (layout(DAYS[:38]), tmp_path / "long.csv"):
        short = made(history, build=build)
        longer = short.extended(layout(DAYS[38:]))
        assert np.allclose(longer.known.history.values[:, :4], problem.known.history.values, 1e-14)
    replay = n2.backtest(short, None, layout(DAYS[38:40]), improve=5, workers=1)
    assert replay.totals["foresight"] == pytest.approx(DEMAND[38:40].sum())


@pytest.mark.parametrize(
    ("history", "message"),
    [
        (DAYS.melt("date")[1:], "'2024-01-01' has no row for 'sky'"),
        (DAYS.melt(["date", "sale"]).assign(sale=np.arange(84) > 50), "two values of 'sale'"),
        (DAYS.T.reset_index(), "needs a column for each name"),
    ],
)
def test_a_long_table_of_words_that_cannot_be_read_is_refused(history, message):
    with pytest.raises(n2.InputError, match=message):
        made(history)


def test_a_model_may_branch_on_words_dates_and_truth_values():
    def build(day):
        m = pyo.ConcreteModel()
        m.order = pyo.Var(bounds=(0, 10 if day["date"].day_name() == "Sunday" else 99))
        m.short = pyo.Var(bounds=(0, None))
        m.cover = pyo.Constraint(expr=m.order + m.short >= day["demand"])
        rush = {"clear": 20, "mist": 9, "rain": 0.5}[day["sky"]] * m.short
        m.cost = pyo.Objective(expr=m.order + day["sale"] * m.order + rush)
        return m

    problem, ensemble = made(DAYS, build=build), {"demand": [30], "sky": ["mist"]}
    for date, sale, cost in (("2024-02-12", True, 60), ("2024-02-18", False, 10 + 9 * 20)):
        today = {"date": date, "sky": "mist", "sale": sale}
        assert n2.extensive(problem, ensemble, known=today).objective == pytest.approx(cost)
    with pytest.raises(n2.InputError, match="other values of 'sky' than today's, rain"):
        n2.extensive(problem, ensemble, known=TODAY)


def test_a_sum_of_all_numbers_takes_in_no_word_or_date():
    table = DAYS[["date", "sky", "demand"]].assign(extra=np.arange(42) % 5 / 2)
    summed = made(table, KNOWN[:2], lambda day: shop({"demand": day["demand"] + day["extra"]}))
    assert set(summed.scenario_names) == {"demand", "extra"}
    assert summed.extended(table[-1:].assign(date="2024-02-12")).recourse is summed.recourse


def test_a_problem_from_arrays_takes_words_and_dates(problem):
    parts = problem.first, problem.second, problem.technology, problem.random
    own = n2.TwoStageProblem(*parts, DAYS, known=KNOWN)
    assert order(own, TODAY) == pytest.approx(order(problem, TODAY))


def test_unneeded_columns_and_rows_with_gaps_are_left_out_on_request(caplog):
    table = DAYS.assign(sold=np.nan, note="").astype({"demand": object})
    table.loc[3, "demand"], table.loc[5, "sky"], table.loc[8, "demand"] = np.nan, None, "n/a"
    with pytest.raises(n2.InputError, match="row 6, column sky: the cell is empty"):
        made(table, ignore="sold")
    problem = made(table[:40], ignore="sold", drop_empty=True)
    assert "left out 3 of 40 rows, for empty cells in sky, demand" in caplog.text
    assert len(problem.extended(table[40:].assign(sold=7)).known.history) == 39
    assert order(problem, TODAY | {"sold": 3}) == pytest.approx(21, abs=0.3)


def test_extended_is_the_problem_of_the_longer_history(problem):
    short = made(DAYS[:30])
    longer = short.extended(DAYS[30:40]).extended(DAYS.iloc[40]).extended(dict(DAYS.iloc[41]))
    assert np.array_equal(longer.known.history.values, problem.known.history.values)
    assert longer.known.history.dates == problem.known.history.dates
    assert longer.recourse is short.recourse and len(short.known.history) == 30
    assert order(longer, TODAY) == pytest.approx(order(problem, TODAY), abs=0.1)
    with pytest.raises(n2.InputError, match="has 2024-02-11, as the history does"):
        longer.extended(DAYS[41:])
    snowy, today = longer.extended(TODAY | {"sky": "snow", "demand": 5}), TODAY | {"sky": "snow"}
    assert snowy.given(today).recourse is short.recourse
    with pytest.raises(n2.InputError, match="'snow' is not in the history"):
        longer.given(today)


def test_new_rows_are_held_to_the_builder():
    plain = made({"demand": np.linspace(30, 60, 30)}, None, lambda day: shop(banded(day)))
    assert order(plain.extended({"demand": [70, 70]})) == pytest.approx(70)
    assert order(plain.extended({"demand": 70}).extended({"demand": [200, 200]})) == 400


def banded(day):
    return {"demand": day["demand"] * (2 if day["demand"] > 100 else 1)}


@pytest.mark.parametrize(
    ("history", "message"),
    [
        (lambda rng: {"demand": rng.uniform()}, "no table of past days"),
        ({"demand": [1, 2], "probability": [0.3, 0.7]}, "probabilities of their own"),
    ],
)
def test_only_a_table_of_days_can_be_extended(history, message):
    with pytest.raises(n2.InputError, match=message):
        made(history, None, check="sample").extended({"demand": 3})


def test_a_pickled_problem_decides_and_still_checks_its_builder(problem):
    assert order(pickle.loads(pickle.dumps(problem)), TODAY) == order(problem, TODAY)
    plain = made({"demand": np.linspace(30, 60, 30)}, None, lambda day: shop(banded(day)))
    assert n2.extensive(pickle.loads(pickle.dumps(plain)), {"demand": [200]}).x[0] == 400
