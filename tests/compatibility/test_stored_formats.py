"""Files that a release wrote must keep opening. Never regenerate them; add a migration."""

import dataclasses
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.exact.benders.duals import recall
from neur2sp_jax.fitting.labels.labelling import read_samples
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.learning.sweep.leaderboard import read_leaderboard
from neur2sp_jax.report.page import write_report
from tests.compatibility.released import (
    CALLS,
    PERIODS,
    REFINED,
    SEARCHED,
    SETTINGS,
    bakery,
    bakery_days,
    counter,
    depot,
    depot_days,
    newsvendor,
    stores,
)

STORED = Path(__file__).parent / "version_1"
SECOND = STORED.with_name("version_2")
THIRD = STORED.with_name("version_3")
FOURTH = STORED.with_name("version_4")
MORE = STORED.with_name("version_1_more")

pytestmark = pytest.mark.filterwarnings("ignore::neur2sp_jax.FitWarning")  # Two epochs fit poorly.


@pytest.mark.parametrize("recipe", ["paper", "fast"])
def test_a_stored_surrogate_predicts_what_it_did(recipe):
    surrogate = n2.load_surrogate(STORED / recipe / "icnn")
    expected = json.loads((STORED / "predictions.json").read_text())[recipe]
    assert surrogate.predict([[5], [20], [35]], [[12], [30]]) == pytest.approx(expected, rel=1e-12)
    assert n2.solve(newsvendor(), surrogate, verify=1, workers=1).objective == pytest.approx(35)


@pytest.mark.parametrize("recipe", ["paper", "fast"])
def test_stored_labels_and_checkpoints_export_the_same_network(recipe, tmp_path, monkeypatch):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    (tmp_path / recipe / "icnn" / "surrogate.npz").unlink()
    monkeypatch.delattr("neur2sp_jax.learning.sweep.group.GroupRun.advance")
    again = n2.fit(newsvendor(), tmp_path, recipe=recipe, samples=20, **SETTINGS)
    stored = n2.load_surrogate(STORED / recipe / "icnn")
    assert np.allclose(again.network.layers[0].decision, stored.network.layers[0].decision)


def test_stored_records_open(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    assert len(read_samples(STORED / "paper/data/samples.npz")) == 20
    assert len(read_leaderboard(STORED / "paper/icnn/sweep")) == 2
    assert "True value" in write_report(Workdir(tmp_path))[0].read_text()


@pytest.mark.parametrize("recipe", ["paper", "fast"])
def test_a_stored_relu_surrogate_predicts_what_it_did(recipe):
    surrogate = n2.load_surrogate(MORE / f"{recipe}-relu.npz")
    expected = json.loads((MORE / "predictions.json").read_text())[recipe]
    assert surrogate.predict([[5], [20], [35]], [[12], [30]]) == pytest.approx(expected, rel=1e-12)
    assert n2.solve(newsvendor(), surrogate, verify=1, workers=1).objective == pytest.approx(35)


def test_an_interrupted_fit_resumes_with_its_labels(tmp_path):
    shutil.copytree(MORE / "interrupted", tmp_path, dirs_exist_ok=True)
    stored = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("labels-*.npz")}
    surrogate = n2.fit(newsvendor(), tmp_path, recipe=REFINED, **SETTINGS)
    assert stored == {path: path.stat().st_mtime_ns for path in stored}
    assert (tmp_path / "fast/icnn/round-1/data/labels-0002.npz").exists()
    assert n2.solve(newsvendor(), surrogate, verify=1, workers=1).objective == pytest.approx(35)


@pytest.mark.parametrize("name", ["searched", "paper"])
def test_a_version_2_surrogate_predicts_what_it_did_and_says_it_is_unmeasured(name):
    surrogate = n2.load_surrogate(SECOND / name)
    expected = json.loads((SECOND / "predictions.json").read_text())[name]
    predicted = surrogate.predict([[5, 5], [10, 12], [20, 8]], [[6, 11], [12, 7]])
    assert predicted == pytest.approx(expected, rel=1e-12)
    solution = n2.solve(stores(), surrogate)
    assert solution.expected_excess is None and "not measured" in solution.notes[-1]


def test_a_finished_version_2_fit_is_reused_with_its_duals(tmp_path):
    shutil.copytree(SECOND / "searched", tmp_path, dirs_exist_ok=True)
    surrogate = n2.fit(stores(), tmp_path, recipe=SEARCHED, **SETTINGS)
    assert surrogate.info == n2.load_surrogate(SECOND / "searched").info
    assert recall(tmp_path, stores()) is not None
    proved = n2.solve(stores(), surrogate, certify=True, workers=1, workdir=tmp_path)
    assert (proved.status, proved.objective) == ("optimal", pytest.approx(52.75))


@pytest.mark.parametrize("lost", ["surrogate.npz", "round-1/data/[ls]a*.npz"])
def test_an_unfinished_version_2_fit_keeps_its_labels_and_finishes(tmp_path, lost):
    shutil.copytree(SECOND / "searched", tmp_path, dirs_exist_ok=True)
    head = tmp_path / "fast/icnn"
    for path in {head / "surrogate.npz", *head.glob(lost)}:
        path.unlink()
    stored = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("labels-*.npz")}
    surrogate = n2.fit(stores(), tmp_path, recipe=SEARCHED, **SETTINGS)
    assert stored == {path: path.stat().st_mtime_ns for path in stored}
    assert surrogate.info["expected_excess"]["sets"] > 0
    assert n2.solve(stores(), surrogate, verify=4, workers=1).objective == pytest.approx(52.75)


def test_a_version_2_solution_gives_a_report(tmp_path):
    shutil.copytree(SECOND / "solved", tmp_path, dirs_exist_ok=True)
    assert "True cost" in write_report(Workdir(tmp_path))[0].read_text()


def test_a_version_3_surrogate_predicts_what_it_did():
    surrogate = n2.load_surrogate(THIRD / "searched")
    expected = json.loads((THIRD / "predictions.json").read_text())["searched"]
    predicted = surrogate.predict([[5, 5], [10, 12], [20, 8]], [[6, 11], [12, 7]])
    assert predicted == pytest.approx(expected, rel=1e-12)
    assert n2.solve(stores(), surrogate, verify=4, workers=1).objective == pytest.approx(52.75)


@pytest.mark.parametrize(
    ("name", "problem", "recipe"), [("searched", stores, SEARCHED), ("bakery", bakery, REFINED)]
)
def test_a_finished_version_3_fit_is_reused(tmp_path, name, problem, recipe):
    shutil.copytree(THIRD / name, tmp_path, dirs_exist_ok=True)
    surrogate = n2.fit(problem(), tmp_path, recipe=recipe, **SETTINGS)
    assert surrogate.info == n2.load_surrogate(THIRD / name).info


@pytest.mark.parametrize("lost", ["surrogate.npz", "round-1/data/[ls]a*.npz"])
def test_an_unfinished_version_3_fit_keeps_its_labels_and_finishes(tmp_path, lost):
    shutil.copytree(THIRD / "searched", tmp_path, dirs_exist_ok=True)
    head = tmp_path / "fast/icnn"
    for path in {head / "surrogate.npz", *head.glob(lost)}:
        path.unlink()
    stored = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("labels-*.npz")}
    surrogate = n2.fit(stores(), tmp_path, recipe=SEARCHED, **SETTINGS)
    assert stored == {path: path.stat().st_mtime_ns for path in stored}
    assert n2.solve(stores(), surrogate, verify=4, workers=1).objective == pytest.approx(52.75)


def test_a_stored_backtest_gives_the_same_totals_in_its_folder(tmp_path):
    shutil.copytree(THIRD / "bakery", tmp_path, dirs_exist_ok=True)
    stored = json.loads((tmp_path / "backtest/backtest.json").read_text())
    again = n2.backtest(bakery(), tmp_path, bakery_days(40, 2), workers=1, workdir=tmp_path)
    assert again.totals == pytest.approx(stored["totals"])


def test_solutions_that_a_release_pickled_open_with_their_plans():
    pickled = (THIRD / "solutions.pickle").read_bytes()  # Our own file, and no user's.
    proved, verified, instant, extensive = pickle.loads(pickled)
    assert (proved.status, proved.objective) == ("optimal", pytest.approx(52.75))
    assert (verified.decision(), verified.objective) == ({"bake": 62}, pytest.approx(136.875))
    assert instant.objective is None and "redicted" in str(instant)
    for solution in (proved, verified, extensive):
        assert solution.to_dict()["objective"] == solution.objective
        plans = solution.plans()
        assert plans["probability"] @ plans["cost"] == pytest.approx(solution.objective)


def written_times(folder, pattern):
    times = {path: path.stat().st_mtime_ns for path in folder.rglob(pattern)}
    assert times
    return times


@pytest.mark.parametrize(
    ("name", "decisions", "scenarios"),
    [
        ("default", [[5, 5], [10, 12], [20, 8]], [[6, 11], [12, 7]]),
        ("function", [[2], [5], [11]], [[1], [10]]),
        ("state", [[0], [5], [18]], [[3], [14]]),
    ],
)
def test_a_version_4_surrogate_predicts_what_it_did(name, decisions, scenarios):
    expected = json.loads((FOURTH / "predictions.json").read_text())[name]
    predicted = n2.load_surrogate(FOURTH / name).predict(decisions, scenarios)
    assert predicted == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("effort", ["pool", "brief", "local", "bold", "settled", "thorough"])
def test_every_effort_that_a_release_stored_still_decides(effort):
    stored = n2.load_surrogate(FOURTH / "default")
    surrogate = dataclasses.replace(stored, info=stored.info | {"effort": effort})
    solution = n2.solve(stores(), surrogate)
    assert solution.x == pytest.approx([10, 12])
    assert solution.expected_excess == stored.info["expected_excess"]


@pytest.mark.parametrize(
    ("name", "problem", "settings"),
    [
        ("default", stores, {"workers": 1}),  # Its 10,400 labels are left out, to keep it small.
        ("function", counter, {"samples": 60, **SETTINGS}),
        ("state", depot, PERIODS),
    ],
)
def test_a_finished_version_4_fit_is_reused(tmp_path, name, problem, settings):
    shutil.copytree(FOURTH / name, tmp_path, dirs_exist_ok=True)
    assert n2.fit(problem(), tmp_path, **settings).info == n2.load_surrogate(FOURTH / name).info


def test_a_default_fit_that_stopped_while_labelling_keeps_its_labels_and_finishes(tmp_path):
    shutil.copytree(FOURTH / "unfinished", tmp_path, dirs_exist_ok=True)
    stored = written_times(tmp_path, "labels-*.npz")
    surrogate = n2.fit(stores(), tmp_path, samples=1000, workers=1)
    assert stored.items() <= written_times(tmp_path, "labels-*.npz").items()
    assert (tmp_path / "fast/icnn/round-1/data/labels-0001.npz").exists()
    assert n2.solve(stores(), surrogate, verify=4, workers=1).objective == pytest.approx(52.75)


def test_the_stored_calls_of_a_function_are_not_made_again(tmp_path):
    shutil.copytree(FOURTH / "function", tmp_path, dirs_exist_ok=True)
    for path in [tmp_path / "fast/icnn/surrogate.npz", *tmp_path.rglob("labels-*.npz")]:
        path.unlink()
    CALLS.clear()
    surrogate = n2.fit(counter(), tmp_path, samples=60, **SETTINGS)
    assert len(CALLS) <= 9  # Of the 60 calls, these are calibration's, which may choose others.
    assert n2.solve(counter(), surrogate, verify=4, workers=1).objective == pytest.approx(20, 0.01)


@pytest.mark.parametrize("name", ["state", "large-period.npz"])
def test_a_stored_cost_to_go_decides_as_it_did(name):
    surrogate = n2.load_surrogate(FOURTH / name)
    orders = [n2.solve(depot(), surrogate, known={"stock": stock}).x[0] for stock in (3, 12)]
    assert orders == pytest.approx([12, 8], abs=0.5)


def test_the_stored_surrogate_of_a_large_period_predicts_what_it_did():
    period = n2.load_surrogate(FOURTH / "large-period.npz").period
    expected = json.loads((FOURTH / "predictions.json").read_text())["period"]
    assert period.predict([[0], [5], [11]], [[3, 2], [14, 2]]) == pytest.approx(expected, rel=1e-12)


def test_an_unfinished_fit_with_a_state_goes_on_from_its_stored_rounds(tmp_path):
    shutil.copytree(FOURTH / "state", tmp_path, dirs_exist_ok=True)
    for name in ("surrogate.npz", "fit.json", "round-2.npz"):
        (tmp_path / "fast/icnn" / name).unlink()
    stored = written_times(tmp_path, "round-*.npz")
    surrogate = n2.fit(depot(), tmp_path, **PERIODS)
    assert stored.items() < written_times(tmp_path, "round-*.npz").items()
    assert n2.solve(depot(), surrogate, known={"stock": 3}).state_values["stock"] < 0


def test_a_stored_backtest_with_a_state_is_not_replayed(tmp_path):
    shutil.copytree(FOURTH / "state", tmp_path, dirs_exist_ok=True)
    stored = json.loads((tmp_path / "backtest/backtest.json").read_text())
    days = written_times(tmp_path / "backtest", "*.npz")
    again = n2.backtest(
        depot(), tmp_path, depot_days(60, 2), known={"stock": 3}, workers=1, workdir=tmp_path
    )
    assert again.totals == pytest.approx(stored["totals"])
    assert days == written_times(tmp_path / "backtest", "*.npz")


def test_solutions_that_release_0_3_pickled_open():
    pickled = (FOURTH / "solutions.pickle").read_bytes()  # Our own file, and no user's.
    instant, proved, carried = pickle.loads(pickled)
    assert instant.objective is None and instant.predicted_objective == pytest.approx(52.75)
    assert (proved.status, proved.objective) == ("optimal", pytest.approx(52.75))
    assert carried.to_dict()["state_values"] == {"stock": pytest.approx(-1.39093, abs=1e-5)}
    for solution in (proved, carried):
        plans = solution.plans()
        assert plans["probability"] @ plans["cost"] == pytest.approx(solution.objective)
