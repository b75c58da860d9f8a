"""Signals and deadlines reach solves that would run for hours."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from neur2sp_jax._base.clock import Deadline
from neur2sp_jax.cli.signals import stopping_on_signals
from neur2sp_jax.solvers import Session, SolverOptions, Status, interrupts, solve_model
from tests.builders import ROOT
from tests.solvers.models import knapsack, market_split, reference

STUCK = """
import signal, threading
from neur2sp_jax.cli import signals
from neur2sp_jax.solvers import Background, SolverOptions
from tests.solvers.models import market_split

signals._WIND_UP_SECONDS = 0.2
with signals.stopping_on_signals():
    solve = Background(market_split(0)[0], SolverOptions("highs"))
    while True:
        try:
            print("ready", flush=True)
            threading.Event().wait()
        except KeyboardInterrupt:
            pass
"""


def until(condition):
    patience = Deadline.after(30)
    while not condition():
        assert not patience.passed
        time.sleep(0.01)


@pytest.mark.parametrize("recorded", [False, True])
def test_a_signal_stops_solves_on_every_thread(solver, recorded):
    hard, session = market_split(2)[0], Session(SolverOptions(solver))

    def send():
        until(lambda: len(interrupts.running) >= 2)
        time.sleep(0.2)
        os.kill(os.getpid(), signal.SIGTERM)

    until(lambda: not interrupts.running)
    with ThreadPoolExecutor(2) as executor:
        other = executor.submit(solve_model, hard, session.options, Deadline.after(60))
        with pytest.raises(KeyboardInterrupt), stopping_on_signals():
            executor.submit(send)
            session.solve(hard, deadline=Deadline.after(60), watch=bool if recorded else None)
    assert isinstance(other.exception(), KeyboardInterrupt)
    assert session.solve(knapsack(0)).objective == pytest.approx(reference(knapsack(0)))


def test_a_command_that_does_not_stop_is_ended_with_its_children():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    process = subprocess.Popen([sys.executable, "-c", STUCK], cwd=ROOT, **pipes)
    try:
        process.stdout.readline()
        (child,) = psutil.Process(process.pid).children()
        process.terminate()
        assert "interrupted" in process.communicate(timeout=30)[1]
    finally:
        process.kill()

    def gone():
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    until(gone)


def test_a_solve_that_ignores_its_deadline_is_left_behind(monkeypatch):
    monkeypatch.setattr(interrupts, "GRACE_SECONDS", 0.0)
    release, cancelled = threading.Event(), threading.Event()
    assert not interrupts.run_aside(release.wait, cancelled.set, Deadline.after(0))
    assert cancelled.is_set()
    release.set()


def test_the_work_limit_ends_the_root_in_highs_reproducibly():
    model, options = knapsack(1, 40, 400), SolverOptions("highs", work_limit=0.05)
    session = Session(options)
    first, again = session.solve(model), solve_model(model, options)
    assert session._loaded.backend._highs.getInfo().mip_node_count == 0
    assert first.status == Status.LIMIT and first.bound < first.objective
    assert (first.objective, first.bound) == (again.objective, again.bound)
