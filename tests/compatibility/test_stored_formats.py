"""Files that a release wrote must keep opening. Never regenerate them; add a migration."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.data.dataset import read_samples
from neur2sp_jax.learning.leaderboard import read_leaderboard
from neur2sp_jax.report.page import write_report
from neur2sp_jax.workflow.workdir import Workdir

STORED = Path(__file__).parent / "version_1"
SPACE = {"optimizer": "adam", "batch_size": 8, "hidden": 4, "embed1": 3, "embed2": 2, "embed3": 2}
SETTINGS = {
    "samples": 20,
    "configs": 2,
    "epochs": 2,
    "space": SPACE,
    "halving": False,
    "workers": 1,
}


def newsvendor():
    sell, demand = n2.Stage([3], [[1]], row_upper=0), [n2.RandomEntry("demand", "upper", column=0)]
    return n2.TwoStageProblem(
        n2.Stage([-1]), sell, [[-1]], demand, [[10], [25], [40]], maximize=True
    )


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
    monkeypatch.delattr("neur2sp_jax.learning.group.GroupRun.advance")
    again = n2.fit(newsvendor(), tmp_path, recipe=recipe, **SETTINGS)
    stored = n2.load_surrogate(STORED / recipe / "icnn")
    assert np.allclose(again.network.layers[0].decision, stored.network.layers[0].decision)


def test_stored_records_open(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    assert len(read_samples(STORED / "paper/data/samples.npz")) == 20
    assert len(read_leaderboard(STORED / "paper/icnn/sweep")) == 2
    assert "True value" in write_report(Workdir(tmp_path))[0].read_text()
