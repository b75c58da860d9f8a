import os
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax._base.storage import locked
from neur2sp_jax.learning.config import OPTIMIZERS, Config, Training
from neur2sp_jax.learning.sweep import group, leaderboard
from neur2sp_jax.learning.sweep.run import run_sweep
from tests.builders import ROOT, python, shortage_examples
from tests.learning.sweep_job import CONFIGS, TRAINING, sweep, sweep_six


def weights(result, index):
    network = result.network(next(entry for entry in result.entries if entry.index == index))
    parts = (*network.layers, *network.encoder.psi1, *network.encoder.psi2)
    return np.concatenate([array.ravel() for part in parts for array in vars(part).values()])


@pytest.fixture
def group_sizes(monkeypatch):
    sizes, train = [], group.train_group_epoch
    monkeypatch.setattr(
        group,
        "train_group_epoch",
        lambda p, s, *rest: sizes.append(len(s.key)) or train(p, s, *rest),
    )
    return sizes


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_a_member_of_a_mixed_group_matches_itself_alone(optimizer, group_sizes):
    small = Config(
        32, 0.03, 5.0, 9.0, optimizer, 0.2, hidden=5, embed1=6, embed2=3, embed3=2, depth=2
    )
    wide = replace(small, learning_rate=0.01, dropout=0.0, hidden=12, embed1=9, embed2=8, embed3=5)
    examples, training = shortage_examples(), Training(epochs=5, halving=False, linear_path=True)
    together = run_sweep(examples, {0: wide, 1: small}, training)
    alone = run_sweep(examples, {7: small}, training)
    assert group_sizes == [2] * 5 + [1] * 5
    assert weights(together, 1) == pytest.approx(weights(alone, 7), rel=1e-3, abs=1e-4)


@pytest.fixture(scope="module")
def uninterrupted():
    return sweep(None)


def job(folder, *arguments, devices=1):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
    words = [sys.executable, "-m", "tests.learning.sweep_job", folder, *map(str, arguments)]
    return subprocess.run(words, env=environment, cwd=ROOT, capture_output=True, text=True)


def test_a_sweep_killed_at_several_points_ends_the_same(uninterrupted, tmp_path, group_sizes):
    assert "Progress is saved" in job(tmp_path, int(signal.SIGTERM), 2).stderr
    assert [job(tmp_path, 9, epochs).returncode for epochs in (2, 4)] == [-9, -9]
    resumed = sweep(tmp_path)
    assert 0 < len(group_sizes) < TRAINING.epochs - 3
    assert resumed.entries == uninterrupted.entries
    for index in CONFIGS:
        assert np.array_equal(weights(resumed, index), weights(uninterrupted, index))


def test_six_members_on_four_devices_match_one_device(tmp_path):
    code = "import sys, jax, pathlib, tests.learning.sweep_job as job; "
    code += "job.sweep_six(pathlib.Path(sys.argv[1])); print(jax.local_device_count())"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    assert python("-c", code, tmp_path, env=environment, cwd=ROOT).strip() == "4"
    sharded, single = sweep_six(tmp_path), sweep_six(None)
    for index in range(6):
        assert weights(sharded, index) == pytest.approx(weights(single, index), rel=1e-3, abs=1e-4)


def test_a_checkpoint_from_several_devices_resumes_on_one(uninterrupted, tmp_path):
    assert "Progress is saved" in job(tmp_path, int(signal.SIGTERM), 5, devices=4).stderr
    resumed = sweep(tmp_path)
    assert [entry.index for entry in resumed.entries] == [
        entry.index for entry in uninterrupted.entries
    ]
    for index in CONFIGS:
        assert weights(resumed, index) == pytest.approx(
            weights(uninterrupted, index), rel=1e-3, abs=1e-4
        )


def test_halving_removes_members_from_the_computation(group_sizes):
    entries = sweep(None).entries
    assert group_sizes == [3] * 3 + [1] * 13
    assert [entry.status for entry in entries] == ["finished", "stopped", "stopped"]


def test_a_diverging_member_is_marked_and_harms_no_other():
    examples, training, wild = (
        shortage_examples(),
        replace(TRAINING, halving=False, raw_units=False),
        replace(CONFIGS[0], learning_rate=1e30),
    )
    mixed = run_sweep(examples, CONFIGS | {0: wild}, training)
    assert (mixed.entries[-1].index, mixed.entries[-1].status) == (0, "diverged")
    assert np.array_equal(weights(mixed, 1), weights(run_sweep(examples, CONFIGS, training), 1))
    with pytest.raises(n2.TrainingError, match="All 3 configurations diverged"):
        leaderboard.choose(
            run_sweep(
                examples, {i: replace(c, learning_rate=1e30) for i, c in CONFIGS.items()}, training
            ).entries
        )


def test_an_old_folder_refuses_changes_and_a_second_process(tmp_path):
    entries = sweep(tmp_path).entries
    assert leaderboard.read_leaderboard(tmp_path) == entries
    with pytest.raises(n2.InputError, match="epochs was 16, now 17"):
        run_sweep(shortage_examples(), CONFIGS, replace(TRAINING, epochs=17), tmp_path)
    with pytest.raises(n2.InputError, match="data was"):
        run_sweep(shortage_examples(seed=1), CONFIGS, TRAINING, tmp_path)
    with locked(tmp_path / "sweep.lock"):
        assert "Another process is working" in job(tmp_path).stderr
