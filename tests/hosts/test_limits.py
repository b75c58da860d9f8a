"""Memory limits, licences, full disks and clusters that grow."""

import gc
import logging
import os
import threading
import time
import weakref
from pathlib import Path

import gurobipy as gp
import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax._base import progress
from neur2sp_jax._base.clock import Deadline, OutOfTime
from neur2sp_jax._base.machine import available_memory
from neur2sp_jax.recourse import workers
from neur2sp_jax.solvers import Session, SolverOptions, licence, solve_model
from tests.builders import python
from tests.solvers.models import knapsack, reference


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/job/step", {"job/memory.max": "3000000", "job/step/memory.max": "max"}),
        ("0::/", {"memory.max": "3000000\n"}),
        ("4:cpu,memory:/not/mounted", {"memory/memory.limit_in_bytes": "3000000"}),
    ],
)
def test_a_control_group_limits_the_memory(tmp_path, line, files):
    assert available_memory(tmp_path) > 3000000
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | {"proc/self/cgroup": f"3:cpuset:/\n{line}\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert available_memory(tmp_path) == 3000000


def test_auto_uses_highs_with_an_unusable_licence(tmp_path):
    (tmp_path / "gurobi.lic").write_text("EXPIRATION=2001-01-01\n")
    flags = ("extensive", "--problem=invp_b_e", "--scenarios=4", "--workers=1", "--json")
    environment = os.environ | {"GRB_LICENSE_FILE": str(tmp_path / "gurobi.lic")}
    assert '"solver": "highs"' in python("-m", "neur2sp_jax", *flags, env=environment)


def test_auto_uses_highs_once_a_licence_is_lost(monkeypatch):
    def refuse(**_):
        raise gp.GurobiError(10009, "No token is free")

    monkeypatch.setattr(licence, "_verdicts", {False: licence._Verdict()})
    monkeypatch.setattr(licence, "_thread", threading.local())
    monkeypatch.setattr(gp, "Env", refuse)
    result = solve_model(knapsack(0), SolverOptions())
    assert (result.solver, result.objective) == ("highs", pytest.approx(reference(knapsack(0))))
    with pytest.raises(n2.InputError, match="No token is free"):
        solve_model(knapsack(0), SolverOptions("gurobi"))


def test_a_licence_is_held_as_long_as_a_model_is(monkeypatch):
    monkeypatch.setattr(licence, "_thread", threading.local())
    monkeypatch.setattr(licence, "_LEASE_SECONDS", 0.0)
    session = Session(SolverOptions("gurobi"))
    session.solve(knapsack(0))
    environment, returned = licence.lease().environment, threading.Event()
    weakref.finalize(licence.lease(), returned.set)
    gc.collect()
    assert not returned.is_set()
    session.forget()
    assert returned.wait(10)
    with pytest.raises(gp.GurobiError):
        gp.Model(env=environment)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_is_named(cli, monkeypatch):
    def full(descriptor):
        Path("/dev/full").write_text("x")

    monkeypatch.setattr(os, "fsync", full)
    status, _, error = cli("generate", "--problem=invp_b_e", "--samples=60", "--workdir=w")
    assert status == 2 and "No space left" in error and "free space" in error
    assert not list(Path("w").rglob("*.partial"))


def test_a_cluster_is_counted_again_as_it_grows(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "_RECOUNT_SECONDS", 0.0)
    monkeypatch.setattr(workers, "_LATE_SECONDS", 0.0)
    settings = {"processes": False, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(
            n_workers=0, host="127.0.0.1", protocol="tcp", **settings
        ) as cluster,
        distributed.Client(cluster) as client,
        workers.open_workers(client) as opened,
    ):
        assert opened.count == 1
        with pytest.raises(OutOfTime):
            list(opened.map(abs, [-1], Deadline.after(0.05)))
        cluster.scale(3)
        client.wait_for_workers(3)
        assert opened.count == 3
        assert dict(opened.map(abs, [-4, 5])) == {0: 4, 1: 5}


def test_a_count_of_workers_may_come_from_numpy():
    with workers.open_workers(np.int16(3)) as opened:
        assert opened.count == 3
    with pytest.raises(n2.InputError, match="`workers` is"), workers.open_workers(np.float64(2.5)):
        pass


def test_a_blocked_stage_still_reports(monkeypatch, caplog):
    monkeypatch.setattr(progress, "_LOG_SECONDS", 0.01)
    caplog.set_level(logging.INFO, "neur2sp_jax")
    with (
        progress.activity("Searching", Deadline.after(6000)) as show,
        progress.progress_bar("Evaluating", 8, 1) as advance,
    ):
        show("best 12")
        advance(1)
        patience = Deadline.after(20)
        while "25%" not in caplog.text and not patience.passed:
            time.sleep(0.01)
    assert "Searching: best 12, at most 100 min left | Evaluating: 25%, about" in caplog.text
