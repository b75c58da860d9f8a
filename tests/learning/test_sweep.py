import json
import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax._base.storage import locked
from neur2sp_jax.learning.config import OPTIMIZERS
from neur2sp_jax.learning.sweep import group, leaderboard
from neur2sp_jax.learning.sweep.run import run_sweep
from tests.builders import ROOT, python, shortage_examples
from tests.learning.sweep_job import (
    CONFIGS,
    SHORT,
    SMALL,
    STACKED,
    TRAINING,
    after,
    assert_close,
    interrupted,
    sweep,
    weights,
)

JOB = ("-m", "tests.learning.sweep_job")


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
    small = replace(SMALL, optimizer=optimizer)
    together, alone = sweep(None, CONFIGS | {0: small}, SHORT), sweep(None, {7: small}, SHORT)
    assert group_sizes == [3] * 5 + [1] * 5
    assert weights(together, 0) == pytest.approx(weights(alone, 7), rel=1e-3, abs=1e-4)


@pytest.fixture(scope="module")
def uninterrupted():
    return sweep()


def test_a_sweep_killed_at_several_points_ends_the_same(uninterrupted, tmp_path, group_sizes):
    interrupted(tmp_path, 1)
    assert subprocess.run([sys.executable, *JOB, tmp_path, "2"], cwd=ROOT).returncode == -9
    with after(4, sys.exit), pytest.raises(SystemExit):
        sweep(tmp_path, checkpoint_seconds=0)
    group_sizes.clear()
    resumed = sweep(tmp_path)
    assert 0 < len(group_sizes) < TRAINING.epochs - 3
    assert resumed.entries == uninterrupted.entries
    for index in CONFIGS:
        assert np.array_equal(weights(resumed, index), weights(uninterrupted, index))


def test_members_split_unevenly_over_devices_match_one_device_and_resume_on_it(
    uninterrupted, tmp_path
):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    assert python(*JOB, tmp_path, env=environment, cwd=ROOT).strip() == "2"
    assert_close(sweep(tmp_path / "full", training=SHORT), sweep(training=SHORT))
    assert_close(sweep(tmp_path / "stacked", training=STACKED), sweep(training=STACKED))
    resumed = sweep(tmp_path / "stopped")
    assert [e.index for e in resumed.entries] == [e.index for e in uninterrupted.entries]
    assert_close(resumed, uninterrupted)


def test_halving_removes_members_from_the_computation(group_sizes):
    entries = sweep(None).entries
    assert group_sizes == [3] * 3 + [1] * 13
    assert [entry.status for entry in entries] == ["finished", "stopped", "stopped"]


@pytest.mark.parametrize("stacked", [False, True])
def test_a_diverging_member_is_marked_and_harms_no_other(stacked):
    training = replace(TRAINING, halving=False, raw_units=False, stacked=stacked)
    wild = {index: replace(config, learning_rate=1e30) for index, config in CONFIGS.items()}
    mixed = sweep(None, CONFIGS | {0: wild[0]}, training)
    assert (mixed.entries[-1].index, mixed.entries[-1].status) == (0, "diverged")
    assert np.array_equal(weights(mixed, 1), weights(sweep(training=training), 1))
    with pytest.raises(n2.TrainingError, match="All 3 configurations diverged"):
        leaderboard.choose(sweep(None, wild, training).entries)


def test_an_old_folder_refuses_changes_and_a_second_process(tmp_path):
    entries = sweep(tmp_path).entries
    assert leaderboard.read_leaderboard(tmp_path) == entries
    with pytest.raises(n2.InputError, match="epochs was 16, now 17"):
        run_sweep(shortage_examples(), CONFIGS, replace(TRAINING, epochs=17), tmp_path)
    with pytest.raises(n2.InputError, match="data was"):
        run_sweep(shortage_examples(seed=1), CONFIGS, TRAINING, tmp_path)
    with locked(tmp_path / "sweep.lock"), pytest.raises(n2.InputError, match="Another process"):
        sweep(tmp_path)


def test_an_unfinished_sweep_of_format_version_1_goes_on_by_todays_rules(tmp_path):
    interrupted(tmp_path, 1, training=SHORT)
    stored = json.loads((tmp_path / "settings.json").read_text())
    (tmp_path / "settings.json").write_text(json.dumps(stored | {"version": 1}))
    entries = sweep(tmp_path, training=replace(SHORT, cosine=True)).entries
    assert {(entry.status, entry.epochs) for entry in entries} == {("finished", 5)}
