"""Objects that stay on their threads, here or on a cluster that is not Dask's default one."""

import threading
import time

import pytest

from neur2sp_jax._base.clock import NEVER, OutOfTime
from neur2sp_jax._base.errors import SolverError
from neur2sp_jax.recourse import actors
from neur2sp_jax.recourse.failures import Failures
from tests.builders import wait_until


@pytest.fixture(scope="module")
def cluster():
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with LocalCluster(processes=False, n_workers=1, threads_per_worker=2, **local) as started:
        yield started


@pytest.fixture(params=["threads", "Dask"])
def client(request):
    from distributed import Client

    if request.param == "threads":
        yield None
        return
    with Client(request.getfixturevalue("cluster"), set_as_default=False) as connected:
        yield connected


def visit(seen):
    time.sleep(0.03)
    seen.append(threading.get_ident())
    return list(seen)


def test_each_object_keeps_its_state_and_a_thread_of_its_own(client, monkeypatch):
    monkeypatch.setattr(actors, "_POLL_SECONDS", 0.01)
    failures = Failures()
    held = actors.Actors([[], []], client, failures)
    one, other = [held.ask([visit] * 2, NEVER) for _ in range(3)][-1]
    held.close()
    assert (one, other) == (one[:1] * 3, other[:1] * 3) and one != other and not failures.notes()
    if client is not None:
        wait_until(lambda: not client.cluster.workers[0].state.actors, seconds=10)


@pytest.mark.parametrize("error", [OutOfTime, SolverError])
def test_an_objects_own_error_is_raised_and_is_no_fault_of_the_cluster(client, error):
    def fail(_):
        raise error

    failures = Failures()
    held = actors.Actors([[], []], client, failures)
    with pytest.raises(error):
        held.ask([len, fail], NEVER)
    assert held.ask([len, len], NEVER) == [0, 0] and not failures.notes()
    held.close()
