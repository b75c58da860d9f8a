import contextlib
import os
import signal
import subprocess
import sys
import threading

import numpy as np
import psutil
import pytest

import neur2sp_jax as n2
from neur2sp_jax._base.machine import local_executor
from neur2sp_jax.fitting import rounds
from neur2sp_jax.fitting.job import open_job
from neur2sp_jax.fitting.labels.labelling import Share
from neur2sp_jax.fitting.recipes import make_recipe
from tests.builders import random_problem, recourse_cost, wait_until

PROBLEM, RECIPE = "cflp_8_8", make_recipe("paper", samples=24)


def generate(folder, workers=1, share=None, problem=None, recipe=RECIPE):
    with open_job(problem or n2.load_problem(PROBLEM), recipe, folder, workers=workers) as job:
        return rounds.generate(job, share)


def shards(folder):
    return list(folder.glob("*/data/labels-*.npz"))


def assert_same(first, second):
    assert np.array_equal(first.samples.scenarios, second.samples.scenarios)
    assert np.array_equal(first.samples.decisions, second.samples.decisions)
    for name, values in first.outcomes.arrays().items():
        assert np.array_equal(values, second.outcomes.arrays()[name]), name


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return generate(tmp_path_factory.mktemp("alone"))


def test_the_papers_protocol(tmp_path):
    problem = n2.load_problem("invp_b_h")
    dataset = generate(tmp_path, problem=problem, recipe=make_recipe("paper"))
    samples = dataset.samples
    assert (len(samples), samples.validation.sum()) == (5000, 1000)
    assert (samples.sizes.min(), samples.sizes.max(), len(dataset.outcomes)) == (
        1,
        100,
        samples.sizes.sum(),
    )
    index = int(np.flatnonzero(samples.sizes == 6)[0])
    own = samples.scenarios[samples.offsets[index] : samples.offsets[index + 1]]
    expected = np.mean([recourse_cost(problem, samples.decisions[index], row) for row in own])
    assert dataset.labels[index] == pytest.approx(expected, rel=0.01)


def test_lp_labels_and_subgradients_do_not_depend_on_the_workers(tmp_path):
    options = {
        "problem": random_problem(0, "continuous"),
        "recipe": make_recipe("fast", samples=700),
    }
    assert_same(generate(tmp_path / "a", 1, **options), generate(tmp_path / "b", 2, **options))


def test_a_job_array_gives_the_same_dataset(alone, tmp_path):
    assert generate(tmp_path, share=Share(1, 2)) is None
    assert_same(generate(tmp_path, share=Share(0, 2)), alone)


def test_a_killed_run_resumes_without_redoing_its_shards(alone, tmp_path):
    flags = [
        f"--problem={PROBLEM}",
        "--recipe=paper",
        "--samples=24",
        "--workers=1",
        f"--workdir={tmp_path}",
    ]
    with subprocess.Popen([sys.executable, "-m", "neur2sp_jax", "generate", *flags]) as process:
        wait_until(lambda: len(shards(tmp_path)) >= 2, process)
        process.kill()
    before = {path: path.stat().st_mtime_ns for path in shards(tmp_path)}
    assert_same(generate(tmp_path), alone)
    assert len(before) < len(shards(tmp_path))
    assert before == {path: path.stat().st_mtime_ns for path in before}


@contextlib.contextmanager
def killing_a_worker(folder, pid):
    def kill():
        wait_until(lambda: shards(folder))
        psutil.Process(pid).send_signal(signal.SIGKILL)

    thread = threading.Thread(target=kill)
    thread.start()
    yield
    thread.join()


def test_a_lost_local_worker_changes_nothing(alone, tmp_path, caplog):
    with killing_a_worker(tmp_path, local_executor(2).submit(os.getpid).result()):
        assert_same(generate(tmp_path, 2), alone)
    assert "A worker died" in caplog.text


def test_a_lost_dask_worker_changes_nothing(alone, tmp_path):
    from distributed import Client, LocalCluster

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        with killing_a_worker(tmp_path, next(iter(client.run(os.getpid).values()))):
            assert_same(generate(tmp_path, cluster.scheduler_address), alone)
        x = [0, 0, 0, 0, 1, 1, 1, 1, 0, 1]
        solution = n2.evaluate(n2.load_problem("cflp_10_10"), x, 100, fresh=0, workers=client)
    assert solution.objective == pytest.approx(7066.329, abs=1e-3)


def test_changed_settings_are_refused_by_name(tmp_path):
    generate(tmp_path, recipe=make_recipe("paper", samples=10))
    with pytest.raises(n2.InputError, match="samples was 10, now 24"):
        generate(tmp_path)
    with pytest.raises(n2.InputError, match=r"second stage.s (costs|coefficients)"):
        generate(tmp_path, problem=n2.load_problem(PROBLEM, instance_seed=1))
