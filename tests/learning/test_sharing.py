"""Members that share a compiled program, and threads that share the cores."""

import itertools
import signal
import threading
from dataclasses import replace

import chex
import jax
import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax.learning.config import OPTIMIZERS, Config, Training
from neur2sp_jax.learning.sweep import checkpoint, epoch, group, planner, runtime
from neur2sp_jax.learning.sweep.run import run_sweep
from tests.builders import shortage_examples, wait_until
from tests.learning import sweep_job
from tests.learning.test_sweep import weights

# As in test_sweep, so that both files use the same compiled programs.
_SMALL = Config(32, 0.03, 5.0, 9.0, dropout=0.2, hidden=5, embed1=6, embed2=3, embed3=2, depth=2)
_WIDE = replace(_SMALL, learning_rate=0.01, dropout=0.0, hidden=12, embed1=9, embed2=8, embed3=5)
CONFIGS = dict(enumerate(replace(c, optimizer=o) for c in (_SMALL, _WIDE) for o in OPTIMIZERS))
TRAINING = Training(epochs=12, linear_path=True)


def sweep(folder=None, configs=CONFIGS, training=TRAINING, **options):
    return run_sweep(shortage_examples(), configs, training, folder, **options)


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
        assert [e.epochs for e in sweep(None, configs, training).entries] == [16] * 3
    with pytest.raises(AssertionError, match="is traced > 1 times"):
        sweep(None, {0: replace(faster[0], batch_size=16)}, training)


def test_members_in_turn_compile_once_for_all_optimisers_rungs_and_threads(in_turn, traced_once):
    assert sorted(entry.epochs for entry in sweep().entries) == [3, 3, 3, 3, 5, 12]


def test_a_member_in_turn_matches_itself_alone(in_turn):
    training = replace(TRAINING, epochs=5, halving=False)
    shared = sweep(training=training)
    for index in range(len(OPTIMIZERS)):
        alone = weights(sweep(None, {7: CONFIGS[index]}, training), 7)
        assert weights(shared, index) == pytest.approx(alone, rel=1e-3, abs=1e-4)


def interrupted(folder, epochs, **options):
    advance, count = group.GroupRun.advance, itertools.count(1)

    def advance_then_signal(run, *schedule):
        advance(run, *schedule)
        if next(count) == epochs:
            handler = signal.getsignal(signal.SIGTERM)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGTERM)
            wait_until(lambda: signal.getsignal(signal.SIGTERM) is not handler)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(n2.Interrupted, match="is saved"):
        patch.setattr(group.GroupRun, "advance", advance_then_signal)
        sweep(folder, **options)


def test_threads_stopped_twice_end_with_the_weights_of_one_thread(in_turn, monkeypatch, tmp_path):
    interrupted(tmp_path, 4)
    interrupted(tmp_path, 7, checkpoint_seconds=0)
    resumed = sweep(tmp_path)
    monkeypatch.setattr("loky.cpu_count", lambda: 1)
    whole = sweep()
    assert resumed.entries == whole.entries
    for index in CONFIGS:
        assert np.array_equal(weights(resumed, index), weights(whole, index))


def test_a_sweep_that_began_stacked_goes_on_in_turn(request, tmp_path):
    training = replace(TRAINING, epochs=5, halving=False)
    interrupted(tmp_path, 2, training=training)
    request.getfixturevalue("in_turn")
    resumed, whole = sweep(tmp_path, training=training), sweep(training=training)
    for index in CONFIGS:
        assert weights(resumed, index) == pytest.approx(weights(whole, index), rel=1e-3, abs=1e-4)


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
