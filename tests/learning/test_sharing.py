"""Members that share a compiled program, and threads that share the cores."""

import functools
from dataclasses import replace

import chex
import jax
import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax.learning.config import OPTIMIZERS
from neur2sp_jax.learning.sweep import checkpoint, epoch, group, planner, runtime
from tests.learning import sweep_job
from tests.learning.sweep_job import SHORT, SMALL, WIDE, assert_close, weights

CONFIGS = dict(enumerate(replace(c, optimizer=o) for c in (SMALL, WIDE) for o in OPTIMIZERS))
TRAINING = replace(sweep_job.TRAINING, epochs=12)
sweep = functools.partial(sweep_job.sweep, configs=CONFIGS, training=TRAINING)
interrupted = functools.partial(sweep_job.interrupted, configs=CONFIGS, training=TRAINING)


@pytest.fixture
def in_turn(monkeypatch):
    """These small members count as too large to stack, on a machine with three cores."""
    monkeypatch.setattr(planner, "_STACKED_BYTES", 0)
    monkeypatch.setattr(planner, "COMPILE_SECONDS", 1e6)
    monkeypatch.setattr("loky.cpu_count", lambda: 3)


@pytest.fixture
def traced_once(monkeypatch):
    chex.clear_trace_counter()
    counted = chex.assert_max_traces(epoch.train_group_epoch.__wrapped__, n=1)
    jitted = jax.jit(counted, static_argnums=0, compiler_options=runtime.REPRODUCIBLE)
    monkeypatch.setattr(group, "train_group_epoch", jitted)


def test_a_stacked_group_compiles_once_for_all_its_epochs_and_for_other_rates(traced_once):
    training = replace(sweep_job.TRAINING, halving=False, cosine=True)
    faster = {i: replace(c, learning_rate=0.2, l1=1.0) for i, c in sweep_job.CONFIGS.items()}
    for configs in (sweep_job.CONFIGS, faster):
        assert [e.epochs for e in sweep(configs=configs, training=training).entries] == [16] * 3
    with pytest.raises(AssertionError, match="is traced > 1 times"):
        sweep(configs={0: faster[0]}, training=training)


def test_members_in_turn_compile_once_for_all_optimisers_rungs_and_threads(in_turn, traced_once):
    assert sorted(entry.epochs for entry in sweep().entries) == [3, 3, 3, 3, 5, 12]


def test_a_member_in_turn_matches_itself_alone(in_turn):
    shared = sweep(training=SHORT)
    for index in range(len(OPTIMIZERS)):
        alone = weights(sweep(configs={7: CONFIGS[index]}, training=SHORT), 7)
        assert weights(shared, index) == pytest.approx(alone, rel=1e-3, abs=1e-4)


def test_threads_stopped_twice_end_with_the_weights_of_one_thread(in_turn, monkeypatch, tmp_path):
    interrupted(tmp_path, 4)
    interrupted(tmp_path, 7, checkpoint_seconds=0)
    resumed = sweep(tmp_path)
    monkeypatch.setattr("loky.cpu_count", lambda: 1)
    alone = sweep()
    assert resumed.entries == alone.entries
    for index in CONFIGS:
        assert np.array_equal(weights(resumed, index), weights(alone, index))


def test_a_sweep_that_began_stacked_goes_on_in_turn(request, tmp_path):
    settings = {"configs": sweep_job.CONFIGS, "training": SHORT}
    interrupted(tmp_path, 2, **settings)
    request.getfixturevalue("in_turn")
    assert_close(sweep(tmp_path, **settings), sweep(**settings))


def test_an_error_in_a_thread_ends_the_sweep(in_turn, monkeypatch, tmp_path):
    def full(*_):
        raise n2.InputError("The disk is full.")

    monkeypatch.setattr(checkpoint, "save", full)
    with pytest.raises(n2.InputError, match="disk is full"):
        sweep(tmp_path, training=replace(TRAINING, epochs=10**6), checkpoint_seconds=0)


def test_threads_without_time_still_train_a_member(in_turn):
    result = sweep(deadline=Deadline.after(0))
    assert result.hurried and max(entry.epochs for entry in result.entries) == 1
    assert np.isfinite(weights(result, result.entries[0].index)).all()
