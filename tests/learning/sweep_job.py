"""A small sweep as a process: FOLDER [SIGNAL EPOCHS] signals itself after so many group epochs."""

import itertools
import os
import sys
from dataclasses import replace
from pathlib import Path

from neur2sp_jax.learning.config import Config, Training
from neur2sp_jax.learning.sweep.group import GroupRun
from neur2sp_jax.learning.sweep.run import run_sweep
from tests.builders import shortage_examples

CONFIGS = {
    i: Config(32, 0.02 * (i + 1), dropout=0.1, hidden=4 + 4 * (i % 2), embed1=8, embed2=4, embed3=4)
    for i in range(3)
}
TRAINING = Training(epochs=16)


def sweep(folder, **options):
    return run_sweep(shortage_examples(), CONFIGS, TRAINING, folder, **options)


def sweep_six(folder):
    configs = {i: replace(CONFIGS[i % 3], l2=i) for i in range(6)}
    return run_sweep(shortage_examples(), configs, Training(epochs=5, halving=False), folder)


if __name__ == "__main__":
    advance, count = GroupRun.advance, itertools.count(1)

    def advance_then_signal(run, *schedule):
        advance(run, *schedule)
        if sys.argv[2:] and next(count) == int(sys.argv[3]):
            os.kill(os.getpid(), int(sys.argv[2]))

    GroupRun.advance = advance_then_signal
    sweep(Path(sys.argv[1]), checkpoint_seconds=0 if sys.argv[2:3] == ["9"] else 1000)
