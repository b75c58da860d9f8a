import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.fitting import provenance
from neur2sp_jax.fitting.job import open_job
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.problem.history import history_record
from tests.compatibility.released import SETTINGS, newsvendor
from tests.compatibility.test_stored_formats import STORED
from tests.fitting.shops import QUICK, fit, shop
from tests.readers.models import gurobi

HISTORY = np.random.default_rng(0).uniform(50, 170, (20_000, 1))


def edited(row):
    history = HISTORY.copy()
    history[row] += 1e-6
    return history


def reweighted():
    weights = np.full(len(HISTORY), 1 / len(HISTORY))
    weights[:2] += [1e-9, -1e-9]
    return n2.ScenarioSet(HISTORY, weights)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    fit(shop(HISTORY), folder)
    return folder


@pytest.fixture
def work(original, tmp_path):
    return shutil.copytree(original, tmp_path / "work")


@pytest.mark.parametrize("history", [edited(0), edited(-1)])
def test_the_smallest_edit_to_a_history_is_noticed(work, history):
    assert provenance.changes(Workdir(work), shop(HISTORY)) == []
    assert provenance.changes(Workdir(work), shop(history)) == ["whole_distribution"]
    assert "refit" in fit(shop(history), work).info
    assert provenance.changes(Workdir(work), shop(history)) == []


@pytest.mark.parametrize("distribution", [reweighted(), lambda rng: [rng.uniform(50, 170)]])
def test_another_distribution_is_no_later_history(work, distribution):
    with pytest.raises(n2.InputError, match="distribution of the scenarios has changed"):
        fit(shop(distribution), work)


@pytest.mark.parametrize("removed", ["fast/data", "fast/data/settings.json", "fast/icnn"])
@pytest.mark.parametrize(
    "changed", [shop(reweighted()), shop(HISTORY, rush=9), shop(HISTORY, most=90)]
)
def test_a_changed_problem_is_refused_whatever_was_removed(work, removed, changed):
    path = work / removed
    shutil.rmtree(path) if path.is_dir() else path.unlink()
    for _ in range(2):  # A refusal must leave nothing that lets the next try through.
        with pytest.raises(n2.InputError, match=r"differ|other"):
            fit(changed, work)


def test_another_problems_results_are_moved_aside_at_once(work):
    before = (work / "surrogate.npz").read_bytes()
    shutil.rmtree(work / "fast")
    with open_job(shop(HISTORY, rush=9), QUICK, work, workers=1) as job:
        job.remember()
    assert not (work / "surrogate.npz").exists() and not (work / "fit.json").exists()
    assert (work / "earlier-1" / "surrogate.npz").read_bytes() == before


def test_a_version_1_directory_is_reused_and_then_knows_its_problem(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    stored = n2.load_surrogate(STORED / "fast/icnn")
    assert n2.fit(newsvendor(), tmp_path, samples=20, **SETTINGS).info == stored.info
    assert (tmp_path / "solution.json").exists()
    longer = n2.ScenarioSet([[10], [25], [40], [99]], [1 / 3, 1 / 3, 1 / 3 - 1e-9, 1e-9])
    with pytest.raises(n2.InputError, match="distribution"):
        n2.fit(replace(newsvendor(), distribution=longer), tmp_path, samples=20, **SETTINGS)


def test_a_version_1_fit_without_its_labels_is_not_trusted(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    shutil.rmtree(tmp_path / "fast/data")
    with pytest.raises(n2.InputError, match="may have changed"):
        n2.fit(newsvendor(), tmp_path, samples=20, **SETTINGS)


def test_a_resumed_fit_counts_its_earlier_seconds(work):
    path = work / "fast/data/seconds.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"seconds": {"label": 1e6}}))
    (work / "fast/icnn/surrogate.npz").unlink()
    seconds = fit(shop(HISTORY), work).info["seconds"]
    assert 2e6 > seconds["total"] > seconds["label"] >= 1e6


def test_numpy_integers_are_the_same_settings(work):
    counts = {"samples": np.int64(300), "epochs": np.int32(3), "seed": np.uint8(0)}
    assert fit(shop(HISTORY), work, **counts).info == n2.load_surrogate(work).info


def claim(problem, folder, **changes):
    with open_job(problem, replace(QUICK, **changes), folder, workers=1) as job:
        job.remember()


def cold_shop(known=("stock", "warmth"), cold=90.0, price=2.5, frost=1.0, constant=0.0):
    """Cold days have their own limit, and one rare day its own demand. The mean price is 2."""

    def build(day):
        m, warm = gurobi(), day["warmth"] > 20
        order = m.addVar(ub=300 if warm else cold, obj=price if warm else 4 - price, name="order")
        demand = day["demand"] * (frost if day["warmth"] < 0 else 1) * (1 + day["warmth"] ** 2)
        m.addConstr(day["stock"] + order + m.addVar(obj=9, name="rush") >= demand)
        m.ObjCon = constant
        return m

    rng = np.random.default_rng(0)
    warmth = np.append(np.tile([15.0, 25.0], 4), [25.0, -5.0])
    history = {"stock": rng.uniform(0, 30, 10), "warmth": warmth, "demand": rng.random(10)}
    return n2.from_builder(build, "order", history, known=known, workers=1)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"known": ["warmth"]}, r"was \['stock', 'warmth'\], now \['warmth'\]"),
        ({"cold": 20.0}, "first stage of some past days"),
        ({"price": 3.0}, "first stage of some past days"),
        ({"frost": 2.0}, "model that is built for some scenarios"),
        ({"constant": 500.0}, "constant was 0, now 500"),
    ],
)
def test_a_fit_depends_on_what_is_known_and_on_each_past_days_model(tmp_path, change, words):
    claim(cold_shop(), tmp_path)
    claim(cold_shop(), tmp_path)
    with pytest.raises(n2.InputError, match=words):
        claim(cold_shop(**change), tmp_path)


@pytest.mark.filterwarnings("ignore::neur2sp_jax.FitWarning")
def test_a_fit_records_its_days_and_is_not_reused_once_another_column_is_known(tmp_path):
    problem = cold_shop(known=["warmth"])
    assert fit(problem, tmp_path).info["history"] == history_record(problem) is not None
    with pytest.raises(n2.InputError, match="`known`"):
        fit(cold_shop(), tmp_path)


def test_a_fit_that_was_told_not_to_search_does_not_stand_for_the_default(tmp_path):
    claim(shop(HISTORY), tmp_path, rounds=1, searches=0)
    with pytest.raises(n2.InputError, match="searches was 0"):
        claim(shop(HISTORY), tmp_path, rounds=1)


def test_a_fit_is_the_same_under_any_risk_and_so_is_reused(tmp_path):
    neutral = shop(HISTORY[:50])
    cautious = replace(neutral, risk=n2.CVaR(0.9))
    stored, fresh = fit(neutral, tmp_path, rounds=1), fit(cautious, rounds=1)
    assert np.array_equal(stored.pool, fresh.pool)
    assert stored.info["expected_excess"] == fresh.info["expected_excess"]
    assert fit(cautious, tmp_path, rounds=1).info == stored.info
