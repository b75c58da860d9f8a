"""The job templates, with stand-ins for the command that they run and for `scontrol`."""

import os
import signal
import subprocess

import pytest

from tests.builders import ROOT


@pytest.fixture
def submit(tmp_path):
    (tmp_path / "launch").symlink_to(ROOT / "launch")
    (tmp_path / "bin").mkdir()
    scripts = {
        "python": 'trap "exit 1" TERM; echo "$@"; while [ -n "$SLOW" ]; do sleep 0.02; done',
        "scontrol": 'echo scontrol "$@"',
    }
    for name, text in scripts.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / "bin" / name).chmod(0o755)

    def start(name, task, count, *flags, **more):
        slurm = {"ARRAY_TASK_ID": task, "ARRAY_TASK_COUNT": count, "CPUS_PER_TASK": 1, "JOB_ID": 77}
        environment = os.environ | {f"SLURM_{key}": str(value) for key, value in slurm.items()}
        environment |= more | {"PATH": f"{tmp_path / 'bin'}:{os.environ['PATH']}"}
        words = ["bash", f"launch/slurm/{name}.sbatch", *flags]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        return subprocess.Popen(words, cwd=tmp_path, env=environment, **pipes)

    return start


@pytest.mark.parametrize("name", ["generate", "sweep"])
@pytest.mark.parametrize("flags", [["--workdir=a b"], ["--workdir", "w"], ["--problem=p"]])
def test_a_task_submitted_again_keeps_its_shard(submit, name, flags):
    assert "NEUR2SP_SHARDS" in submit(name, 3, 1, *flags).communicate()[0]
    for task, count in [(3, 5), (3, 1), (0, 1), (4, 2)]:
        assert f"--shard={task}/5" in submit(name, task, count, *flags).communicate()[0]
    assert "--shard=1/2" in submit(name, 1, 2, *flags, NEUR2SP_SHARDS="2").communicate()[0]


@pytest.mark.parametrize(("number", "requeued"), [(signal.SIGUSR1, True), (signal.SIGTERM, False)])
def test_a_job_near_its_limit_stops_and_requeues(submit, number, requeued):
    job = submit("sweep", 0, 1, "--workdir=w", SLOW="1")
    job.stdout.readline()
    job.send_signal(number)
    assert ("scontrol requeue 77" in job.communicate(timeout=30)[0]) == requeued
    assert job.returncode == 1
