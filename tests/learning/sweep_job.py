"""The small sweep that the tests share, so that they compile few programs.

As a process, `FOLDER EPOCHS` kills itself after so many epochs. `FOLDER` alone prints the number
of devices, finishes sweeps in `FOLDER/full` and `FOLDER/stacked`, and stops one in
`FOLDER/stopped`.
"""

import contextlib
import itertools
import os
import signal
import sys
import threading
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.learning.config import Config, Training
from neur2sp_jax.learning.sweep.group import GroupRun
from neur2sp_jax.learning.sweep.run import run_sweep
from tests.builders import shortage_examples, wait_until

SMALL = Config(32, 0.03, 5.0, 9.0, dropout=0.2, hidden=5, embed1=6, embed2=3, embed3=2, depth=2)
WIDE = replace(SMALL, learning_rate=0.01, dropout=0.1, hidden=12, embed1=9, embed2=8, embed3=5)
CONFIGS = {0: SMALL, 1: WIDE, 2: replace(SMALL, optimizer="rmsprop")}
TRAINING = Training(epochs=16, linear_path=True)
SHORT = replace(TRAINING, epochs=5, halving=False)
STACKED = replace(TRAINING, epochs=25, stacked=True)


def sweep(folder=None, configs=CONFIGS, training=TRAINING, **options):
    return run_sweep(shortage_examples(), configs, training, folder, **options)


def weights(result, index):
    network = result.network(next(entry for entry in result.entries if entry.index == index))
    parts = (*network.layers, *network.encoder.psi1, *network.encoder.psi2)
    return np.concatenate([array.ravel() for part in parts for array in vars(part).values()])


def assert_close(first, second, indices=CONFIGS):
    for index in indices:
        assert weights(first, index) == pytest.approx(weights(second, index), rel=1e-3, abs=1e-4)


@contextlib.contextmanager
def after(epochs, act):
    """Call `act` once groups have trained so many epochs in all."""
    advance, count = GroupRun.advance, itertools.count(1)

    def advance_then_act(run, *schedule):
        advance(run, *schedule)
        if next(count) == epochs:
            act()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(GroupRun, "advance", advance_then_act)
        yield


def interrupted(folder, epochs, **options):
    """A sweep that SIGTERM stops after so many epochs."""

    def terminate():
        handler = signal.getsignal(signal.SIGTERM)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGTERM)
        wait_until(lambda: signal.getsignal(signal.SIGTERM) is not handler)

    with after(epochs, terminate), pytest.raises(n2.Interrupted, match="Progress is saved"):
        sweep(folder, **options)


if __name__ == "__main__":
    root = Path(sys.argv[1])
    if sys.argv[2:]:
        with after(int(sys.argv[2]), lambda: os.kill(os.getpid(), signal.SIGKILL)):
            sweep(root, checkpoint_seconds=0)
    else:
        print(jax.local_device_count())
        sweep(root / "full", training=SHORT)
        sweep(root / "stacked", training=STACKED)
        interrupted(root / "stopped", 2)
