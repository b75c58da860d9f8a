"""Backtests, against a replay by hand."""

import numpy as np
import pandas as pd
import pytest

import neur2sp_jax as n2
from neur2sp_jax.backtesting.replay import Journal
from neur2sp_jax.recourse.statistics import dependent_total
from tests import kiosk

HISTORY, LATER = kiosk.days(40), kiosk.days(4, seed=1)


@pytest.fixture(scope="module")
def problem():
    return kiosk.from_arrays(HISTORY)


@pytest.fixture
def no_page(monkeypatch):
    """Drawing the page takes longer than a few days do. The command's test draws it."""
    monkeypatch.setattr(n2.Backtest, "report", lambda *_: None)


def replay(problem, days=LATER, **more):
    return n2.backtest(problem, None, days, **{"carry": kiosk.carry} | more, improve=60, workers=1)


@pytest.mark.parametrize("make", [kiosk.from_arrays, kiosk.from_builder])
def test_each_policy_is_evaluated_on_what_happened_and_carries_its_own_state(make):
    problem = make(HISTORY)
    result, column = replay(problem, LATER[:3]), problem.scenario_names.index("demand")
    for policy, total in result.totals.items():
        stock, costs = LATER[0]["stock"], []
        for day in LATER[:3]:
            day = day | {"stock": stock}
            demands = problem.given(day).own_scenarios().values[:, column]
            seen = {
                "decision": demands,
                "forecast": [demands.mean()],
                "no_features": [past["demand"] for past in HISTORY],
                "foresight": [day["demand"]],
            }[policy]
            order = kiosk.best_order(day, seen)
            costs.append(kiosk.cost(day, order, [day["demand"]]))
            stock = max(stock + order - day["demand"], 0) / 2
        assert result.to_frame()[policy].tolist() == pytest.approx(costs, rel=1e-4)
        assert total == pytest.approx(sum(costs), rel=1e-4)
    gain = result.totals["forecast"] - result.totals["decision"]
    assert result.savings["forecast"]["total"] == pytest.approx(gain)


def test_nothing_later_reaches_a_decision(problem):
    def orders(days):
        plans = []
        replay(problem, days, carry=lambda plan: plans.append(plan) or kiosk.carry(plan))
        return np.array([plan["order"] for plan in plans]).reshape(-1, 4)

    changed = [LATER[0], LATER[1] | {"demand": 7}, LATER[2] | {"warmth": 11, "demand": 900}]
    before, after = orders(LATER[:3]), orders(changed)
    assert np.array_equal(before[:, :3], after[:, :3])
    assert before[1, 3] != after[1, 3]  # Foresight alone sees the day itself.


def test_days_that_the_history_has_seen_are_refused(problem):
    with pytest.raises(n2.InputError, match="would see ahead"):
        replay(problem, HISTORY[-5:])
    dated = pd.DataFrame(HISTORY, index=pd.date_range("2030-01-01", periods=40))
    later = pd.DataFrame(LATER, index=pd.date_range("2030-02-05", periods=4))
    for days, message in ((later, "history ends on 2030-02-09"), (later[::-1], "Sort it")):
        with pytest.raises(n2.InputError, match=message):
            replay(kiosk.from_arrays(dated), days)


@pytest.mark.usefixtures("no_page")
def test_a_stopped_backtest_resumes_and_a_changed_day_is_played_again(
    problem, tmp_path, monkeypatch
):
    played, write, stop = [], Journal.write, [6]

    def counting(*arguments):
        if len(played) == stop[0]:
            raise KeyboardInterrupt
        played.append(arguments)
        write(*arguments)

    days = LATER[:2]
    unbroken = replay(problem, days)
    monkeypatch.setattr(Journal, "write", counting)
    with pytest.raises(KeyboardInterrupt):
        replay(problem, days, workdir=tmp_path)
    stop[0] = None
    assert replay(problem, days, workdir=tmp_path).days == unbroken.days and len(played) == 8
    replay(problem, [days[0], days[1] | {"demand": 1}], workdir=tmp_path)
    assert len(played) == 12


def limited(cold):
    """A kiosk that can order only so much on a cold day."""

    def build(day):
        m = kiosk.build(day)
        m.update()
        m.getVarByName("order").UB = 300 if day["warmth"] > 20 else cold
        return m

    return n2.from_builder(build, "order", HISTORY[:7], known=kiosk.KNOWN, workers=1)


def sampled(peak):
    """A kiosk whose demand has a peak that the first few draws lack."""

    def draw(rng):
        return {"demand": peak if rng.random() > 0.85 else rng.uniform(40, 60)}

    def build(day):
        return kiosk.build(LATER[0] | {"price": 0.5, "demand": day["demand"]})

    return n2.from_builder(build, "order", draw, workers=1)


@pytest.mark.parametrize(
    ("make", "old", "new", "day"),
    [(limited, 90, 20, LATER[0] | {"warmth": 15}), (sampled, 100, 250, {"demand": 50.5})],
)
@pytest.mark.usefixtures("no_page")
def test_a_stored_day_is_not_reused_after_a_change_that_only_its_own_model_shows(
    make, old, new, day, tmp_path, monkeypatch
):
    def totals(problem, workdir=None):
        return replay(problem, [day], carry=None, workdir=workdir).totals

    old, new = make(old), make(new)
    right = totals(new)
    for version in (1, 2):
        with monkeypatch.context() as earlier:
            earlier.setattr("neur2sp_jax.backtesting.replay.DAY_VERSION", version)
            before = totals(old, tmp_path / str(version))
        assert before["decision"] != pytest.approx(right["decision"])
        assert totals(new, tmp_path / str(version)) == pytest.approx(right)


@pytest.mark.usefixtures("no_page")
def test_days_of_the_first_version_serve_a_problem_that_their_names_cover(
    problem, tmp_path, monkeypatch
):
    with monkeypatch.context() as earlier:
        earlier.setattr("neur2sp_jax.backtesting.replay.DAY_VERSION", 1)
        before = replay(problem, LATER[:1], workdir=tmp_path)
    monkeypatch.delattr(Journal, "write")
    assert replay(problem, LATER[:1], workdir=tmp_path).days == before.days


def test_days_without_a_recourse_or_a_decision_are_counted():
    days = [LATER[0] | {"demand": 240, "cash": 400, "price": 2}, LATER[1] | {"cash": -1}]
    result = replay(kiosk.from_arrays(HISTORY, most_short=60), [*days, LATER[2] | {"demand": 30}])
    assert result.failed_days["forecast"] == 2 and result.failed_days["foresight"] == 1
    assert "forecast: no recourse" in result.days[0]["note"]
    assert result.compared_days == 1 and "leave out 2 days" in result.notes[0]
    assert result.totals["decision"] == result.days[2]["decision"]


def test_a_state_that_the_table_lacks_comes_from_known_and_carry(problem):
    days = pd.DataFrame(LATER[:2]).drop(columns="stock")
    assert (
        replay(problem, days, known={"stock": LATER[0]["stock"]}).days
        == replay(problem, LATER[:2]).days
    )
    for more, message in [
        ({}, "Day 1 has no known value for stock"),
        ({"known": {"stock": 1}, "carry": lambda plan: {"stok": 1}}, "is it 'stock'"),
        ({"known": {"stock": 1}, "carry": lambda plan: plan["rest"]}, r"KeyError\('rest'\)"),
        ({"known": {"stock": 1}, "carry": lambda plan: None}, "result of `carry`"),
    ]:
        with pytest.raises(n2.InputError, match=message):
            replay(problem, days, **more)


@pytest.mark.parametrize(("memory", "least"), [(0, 0.93), (0.5, 0.87)])
def test_the_interval_covers_the_true_saving(memory, least):
    daily = np.random.default_rng(0).normal(size=(120, 500))
    for day in range(1, len(daily)):
        daily[day] += memory * daily[day - 1]
    assert np.mean([s["lower"] < 0 < s["upper"] for s in map(dependent_total, daily.T)]) > least


def test_the_command_writes_days_and_a_page(cli, cli_json, tmp_path):
    source = "from tests.kiosk import *\nproblem = lambda: from_arrays(days(40))\n"
    (tmp_path / "model.py").write_text(source)
    pd.DataFrame(LATER[:2]).assign(date=["<b>", "=1+1"]).to_csv("later.csv", index=False)
    flags = ("backtest", "--problem=model.py:problem", "--workdir=run", "--days=later.csv")
    data = cli_json(
        *flags,
        "--carry=model.py:carry",
        "--improve=60",
        "--workers=1",
        "--output=d.csv",
        "--grow",
        "--plans=p.csv",
    )
    assert list(pd.read_csv("p.csv")) == ["day", "cost", "order", "short", "left"]
    assert pd.read_csv("d.csv")["decision"].sum() == pytest.approx(data["totals"]["decision"])
    page = (tmp_path / data["report"]).read_text()
    assert "&lt;b&gt;" in page and "<kiosk>" not in page and "data:image/png" in page
    for more, message in (("--carry=model.py:x", "must define"), ("--output=later.csv", "both")):
        status, _, error = cli(*flags, more, "--improve=1")
        assert status == 2 and message in error


@pytest.mark.filterwarnings("ignore::neur2sp_jax.ExtrapolationWarning", "ignore:The fit is poor")
@pytest.mark.usefixtures("no_page")
def test_one_fit_serves_every_day_and_builds_only_that_day(tmp_path, monkeypatch):
    calls = []
    problem = n2.from_builder(
        lambda day: calls.append(day) or kiosk.build(day), "order", HISTORY, known=kiosk.KNOWN
    )
    surrogate = n2.fit(problem, samples=400, configs=1, epochs=20, workers=1)
    calls.clear()
    for day in (*LATER, LATER[0] | {"cash": 40}):  # The last rules out every stored decision.
        demands = problem.given(day).own_scenarios().given.values[:, -1]
        found, best = n2.solve(problem, surrogate, known=day), kiosk.best_order(day, demands)
        order = found.x[0]
        assert not any("these costs" in note for note in found.notes)  # The fit saw many prices.
        assert order * day["price"] <= day["cash"] + 1e-6
        assert kiosk.cost(day, order, demands) <= 1.05 * kiosk.cost(day, best, demands)
    assert len(calls) <= len(LATER) + 1  # One model a day shows its first stage.
    first, again = (
        n2.backtest(problem, surrogate, LATER, carry=kiosk.carry, workdir=tmp_path) for _ in "12"
    )
    assert first.days == again.days and len(list((tmp_path / "backtest/days").iterdir())) == 16
    monkeypatch.setattr("neur2sp_jax.backtesting.replay._SLOW_DAY", -1)
    assert n2.backtest(problem, surrogate, LATER, carry=kiosk.carry, workers=2).days == first.days
    with pytest.raises(n2.InputError, match="rows of the surrogate's history"):
        n2.backtest(kiosk.from_builder(HISTORY[:7]), surrogate, HISTORY[-4:])
    with pytest.raises(n2.InputError, match=r"known=\[...\]"):
        n2.solve(
            n2.from_builder(costlier, "order", HISTORY, known=kiosk.KNOWN), surrogate, known=day
        )


def costlier(day):
    m = kiosk.build(day)
    m.update()
    m.getVarByName("short").Obj = 12
    return m
