"""A fit in the same folder keeps up with the history. Best orders are fractiles, found by hand."""

import json
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest

import neur2sp_jax as n2
from neur2sp_jax._base import storage
from tests import kiosk
from tests.fitting.shops import shop

SMALL = {"samples": 200, "configs": 1, "epochs": 2, "workers": 1}
DEMAND = np.random.default_rng(0).uniform(40, 80, (60, 1))
GROWN = np.vstack([DEMAND[:40], DEMAND + 100])

pytestmark = pytest.mark.filterwarnings("ignore::neur2sp_jax.FitWarning")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    n2.fit(shop(DEMAND[:40]), folder, **SMALL)
    return folder


@pytest.fixture
def work(original, tmp_path):
    return shutil.copytree(original, tmp_path / "work")


def excess(demand, surrogate):
    def cost(order):
        return 2 * order + 7 * np.maximum(demand - order, 0).mean()

    return cost(n2.solve(shop(demand), surrogate).x[0]) / min(map(cost, demand.ravel())) - 1


def labels(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("labels-*.npz")}


@pytest.mark.parametrize(
    ("demand", "new"),
    [
        (DEMAND[:41], 1),
        (DEMAND[5:45], 5),
        (np.vstack([DEMAND[:40], DEMAND[:1]]), 1),
        (np.vstack([DEMAND[:39], [[60.0]]]), 1),
    ],
    ids=["longer", "later", "repeating", "corrected"],
)
def test_a_surrogate_that_still_decides_well_is_reused(work, demand, new, caplog):
    old, stored = n2.load_surrogate(work), labels(work)
    with caplog.at_level("INFO", "neur2sp_jax"):
        kept = n2.fit(shop(demand), work, **SMALL)
    assert (kept.info["refit"]["action"], kept.info["refit"]["new_days"]) == ("reused", new)
    assert "Reused the surrogate" in caplog.text and labels(work) == stored
    assert kept.predict([60], DEMAND) == old.predict([60], DEMAND) and excess(demand, kept) < 0.01
    assert n2.fit(shop(demand), work, **SMALL).info == kept.info == n2.load_surrogate(work).info


def test_a_fit_goes_on_from_its_labels_once_demand_has_moved(work):
    old, stored = n2.load_surrogate(work), labels(work)
    new = n2.fit(shop(GROWN), work, **SMALL)
    with pytest.warns(n2.ExtrapolationWarning):
        assert excess(GROWN, old) > 0.1
    assert excess(GROWN, new) < 0.01 and stored.items() <= labels(work).items()
    refit = new.info["refit"]
    assert (refit["action"], refit["new_days"]) == ("continued", 60)
    assert refit["excess_before"] > 0.1 > refit["excess"] and refit["kept_labels"] > 100
    assert new.info["recourse_solves"] > old.info["recourse_solves"]
    assert n2.fit(shop(np.vstack([GROWN, [[150]]])), work, **SMALL).info["refit"]["new_days"] == 1
    with pytest.raises(n2.InputError, match="fitted on later days"):
        n2.fit(shop(DEMAND[:40]), work, **SMALL)


@pytest.mark.parametrize("last", ["refit-1/data/labels-0000", "icnn/fit"])
def test_a_stopped_refit_leaves_the_old_surrogate_and_goes_on_with_a_later_day(
    work, last, monkeypatch
):
    before, replace = (work / "surrogate.npz").read_bytes(), storage.Path.replace

    def stopping(partial, target):
        replace(partial, target)
        if target.with_suffix("").as_posix().endswith(last):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(storage.Path, "replace", stopping)
        n2.fit(shop(GROWN[:-1]), work, **SMALL)
    assert (work / "surrogate.npz").read_bytes() == before
    assert excess(GROWN, n2.fit(shop(GROWN), work, **SMALL)) < 0.01


def test_a_first_fit_that_was_stopped_goes_on_with_a_longer_history(work):
    for path in work.rglob("surrogate.npz"):
        path.unlink()
    surrogate = n2.fit(shop(DEMAND), work, **SMALL)
    assert surrogate.info["refit"]["kept_labels"] > 100 and excess(DEMAND, surrogate) < 0.01


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"rush": 9}, "the second stage's costs have changed"),
        ({"most_rushed": 500}, "the second stage's bounds or integer variables have changed"),
        ({"most": 90}, "the first stage's costs, bounds or rows have changed"),
    ],
)
@pytest.mark.parametrize("days", [40, 41])
def test_another_model_is_refused_in_words(work, change, words, days):
    with pytest.raises(n2.InputError, match=f"other settings: {words}\\. Repeat"):
        n2.fit(shop(DEMAND[:days], **change), work, **SMALL)
    assert (work / "surrogate.npz").exists()


def test_known_days_are_checked_one_by_one_and_the_commands_say_so(cli, cli_json, tmp_path):
    (tmp_path / "model.py").write_text(
        "from tests.kiosk import *\nproblem = lambda: from_arrays('history.csv')\n"
    )
    days = pd.DataFrame(kiosk.days(43), pd.date_range("2030-01-01", periods=43, name="date"))
    days[-1:].to_csv("today.csv")
    flags = "--problem=model.py:problem", "--workdir=run", "--workers=1"
    small = (*flags, "--samples=200", "--configs=1", "--epochs=2")
    days[:40].to_csv("history.csv")
    assert "refit" not in cli_json("fit", *small)
    days[:42].to_csv("history.csv")
    assert "`neur2sp fit` checks it" in cli_json("solve", *flags, "--known=today.csv")["notes"][-1]
    assert "history or distribution" in cli("generate", *flags, "--samples=200")[2]
    night = cli_json("run", *small, "--known=today.csv", "--improve=0")
    assert night["refit"]["new_days"] == 2 and not any("changed" in n for n in night["notes"])
    assert night["refit"]["note"] in " ".join(cli("fit", *small)[1].split())
    days[:39].to_csv("history.csv")
    status, _, error = cli("fit", *small)
    assert status == 2 and "see ahead" in error


def capped(cold):
    """A kiosk that can order only so much on a cold day, and 300 on a warm one."""

    def build(day):
        m = kiosk.build(day)
        m.update()
        m.getVarByName("order").UB = 300 if day["warmth"] > 26 else cold
        return m

    days = [day | {"warmth": 27} if k == 0 else day for k, day in enumerate(kiosk.days(20))]
    return n2.from_builder(build, "order", days, known=kiosk.KNOWN, workers=1)


def test_a_fit_that_recorded_less_of_its_problem_is_checked_before_it_adopts_one(tmp_path):
    n2.fit(capped(10), tmp_path, **SMALL)
    added = ("known", "constant", "history", "first_stage_rule", "daily_first_stage")
    for path in (*tmp_path.glob("fast/*/settings.json"), tmp_path / "run.json"):
        record = json.loads(path.read_text())
        for key in (*added, "derived_scenarios"):
            del record.get("settings", record.get("identity"))[key]
        path.write_text(json.dumps(record))
    with pytest.warns(n2.FitWarning, match="now decides worse"):
        n2.fit(capped(200), tmp_path, **SMALL)
    with warnings.catch_warnings(record=True, action="always") as caught:
        n2.fit(capped(10), tmp_path, **SMALL)
    assert not any("now decides worse" in str(warning.message) for warning in caught)
    with pytest.raises(n2.InputError, match="first stage of some past days"):
        n2.fit(capped(200), tmp_path, **SMALL)


def test_weights_that_no_decimal_gives_do_not_make_another_model(tmp_path):
    def problem(count):
        def build(day):
            return kiosk.build(day | {"demand": day["demand"] / 0.93, "cash": day["cash"] / 1.19})

        return n2.from_builder(build, "order", kiosk.days(count), known=kiosk.KNOWN, workers=1)

    first, *later = map(problem, (12, 13, 14, 30))
    other = next(p for p in later if p.recourse.fingerprint != first.recourse.fingerprint)
    old, today = n2.fit(first, tmp_path, **SMALL), kiosk.days(1)[0]
    assert n2.solve(other, old, known=today).x > 0
    assert n2.solve(other, n2.fit(other, tmp_path, **SMALL), known=today).x > 0
    assert not list(tmp_path.glob("earlier-*"))
