"""Training speed against a plain PyTorch loop, and the 100-configuration search.

Writes epochs.csv, and with --search also search.csv and search_torch.csv. PyTorch's rows need the
`torch` extra. Labels and finished rows are kept, and are not made again.
"""

import functools
import json
import os
import shutil
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from absl import app, flags

import neur2sp_jax as n2
from experiments.common import WORKDIR, Row, command, record
from experiments.training_summary import CURRENT, padding
from neur2sp_jax.fitting.job import open_job
from neur2sp_jax.fitting.recipes import make_recipe
from neur2sp_jax.fitting.rounds import first_labels
from neur2sp_jax.learning.config import Config, Training
from neur2sp_jax.learning.examples import Examples
from neur2sp_jax.learning.sweep.group import GroupRun, Task
from neur2sp_jax.learning.sweep.leaderboard import Entry
from neur2sp_jax.learning.sweep.planner import plan_groups
from neur2sp_jax.readers.benchmarks.configurations import paper_configuration

_SEARCH = flags.DEFINE_list("search", [], "Also time the search on these problems.")
_SAMPLES = flags.DEFINE_integer("samples", 1000, "The search's samples. The paper has 5,000.")
_EPOCHS = flags.DEFINE_integer("epochs", 500, "The search's epochs. The paper has 2,000.")
_SOURCE = flags.DEFINE_string("source", "", "Another release's source, to time on the first one.")
_RELEASE = flags.DEFINE_string("release", "efb33b2", "The name of the release in --source.")
_PAIRS = flags.DEFINE_integer("pairs", 2, "With --source: how often the two codes alternate.")
_BASELINE = flags.DEFINE_bool("baseline", True, "Time PyTorch on the search's configurations.")

_ROOT = Path(__file__).resolve().parent.parent
_TIMED_EPOCHS = 3
_TIMED_SHARE = 0.25  # Of an epoch's batches, for each of the search's 100 configurations.


def shaped_like(problem: n2.TwoStageProblem) -> Examples:
    """The paper's 5,000 samples with stand-in labels. An epoch's time does not depend on them."""
    rng = np.random.default_rng(0)
    offsets = np.append(0, np.cumsum(rng.integers(1, 101, 5000)))
    decisions = rng.integers(0, 2, (5000, problem.first.size)).astype(float)
    scenarios, held_out = problem.sample(rng, offsets[-1]).values, np.arange(5000) % 5 == 0
    labels = decisions @ problem.first.cost
    return Examples(decisions, scenarios, offsets, labels, np.zeros(5000, bool), held_out)


def measure_epochs(name: str) -> Row:
    """The fastest of a few epochs of a published configuration, in both libraries."""
    from experiments.torch_baseline import epoch_seconds

    examples = shaped_like(n2.load_problem(name))
    config, task = Config(**paper_configuration(name, "icnn")), Task(examples, Training())
    (group,) = plan_groups({0: config}, 1, task.workload(None))
    state = task.initial_state(config, config.widths)
    run, times = GroupRun(task, group, [Entry(0, config)], [state], 0), []
    for _ in range(1 + _TIMED_EPOCHS):
        started = time.perf_counter()
        run.advance(validate=False)
        times.append(time.perf_counter() - started)
    return {
        "jax_seconds": min(times),
        "torch_seconds": epoch_seconds(examples, config, _TIMED_EPOCHS),
    }


def _workdir(name: str, code: str) -> Path:
    return Path(WORKDIR.value).resolve() / f"search-{name}-{_SAMPLES.value}-{code}"


def measure_search(name: str, code: str, source: Path, run: int) -> Row:
    """The command from the folder `source`, with labels ready but nothing trained or compiled.

    The first `run` then trains again from the start on the programs that it compiled.
    """
    workdir = _workdir(name, code)
    head = workdir / "paper" / "icnn"
    shared = f"--problem={name}", "--recipe=paper", f"--samples={_SAMPLES.value}"
    command("generate", *shared, f"--workdir={workdir}", cwd=source)
    shutil.rmtree(head, ignore_errors=True)
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"XDG_CACHE_HOME": cache}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        search = "--configs=100", f"--epochs={_EPOCHS.value}", f"--workdir={workdir}"
        groups = command("sweep", *shared, *search, "--dry_run", cwd=source)["groups"]
        before = os.times()
        sweep = command("sweep", *shared, *search, cwd=source, env=environment)
        after = os.times()
        programs = len(list(Path(cache).rglob("jit_train_group_epoch-*-cache")))
        cached = None
        if run == 1:
            shutil.rmtree(head)
            cached = command("sweep", *shared, *search, cwd=source, env=environment)["wall"]
    board = sorted(sweep["leaderboard"], key=lambda member: member["name"])
    return {
        "seconds": sweep["wall"],
        "train_seconds": sweep["seconds"]["train"],
        "cpu_seconds": sum(after[2:4]) - sum(before[2:4]),
        "peak_gb": sweep["peak_gb"],
        "programs": programs,
        "cached_seconds": cached,
        "groups": len(groups),
        "padding": padding(groups, board, len(n2.load_problem(name).scenario_names)),
        "validation_mae": sweep["validation_mae"],
        "winner": sweep["member"],
        "data": json.loads((head / "sweep" / "settings.json").read_text())["settings"]["data"],
        "member_epochs": json.dumps([member["epochs"] for member in board]),
    }


def measure_baseline(name: str) -> Row:
    """PyTorch's time for an epoch of each configuration on the same labels, from a part of one."""
    from experiments.torch_baseline import epoch_seconds

    problem, recipe = n2.load_problem(name), make_recipe("paper", samples=_SAMPLES.value)
    with open_job(problem, recipe, _workdir(name, CURRENT)) as job:
        examples = first_labels(job).examples
    times = [epoch_seconds(examples, c, 1, _TIMED_SHARE) for c in recipe.draw(problem).values()]
    return {"epoch_seconds": json.dumps([float(f"{seconds:.3g}") for seconds in times])}


def main(_: Sequence[str]) -> None:
    runs = [(name, CURRENT, _ROOT, 1) for name in _SEARCH.value]
    if _SOURCE.value:
        source = Path(_SOURCE.value)
        if not runs or not (source / "neur2sp_jax" / "__main__.py").exists():
            raise app.UsageError("--source needs --search, and a folder that holds neur2sp_jax/.")
        runs[:1] = [
            (_SEARCH.value[0], code, folder, run)
            for run in range(1, _PAIRS.value + 1)
            for code, folder in ((CURRENT, _ROOT), (_RELEASE.value, source))
        ]
    for name, code, folder, run in runs:
        key = {"problem": name, "samples": _SAMPLES.value, "epochs": _EPOCHS.value, "code": code}
        work = functools.partial(measure_search, name, code, folder, run)
        record("search", key | {"run": run}, work)
    for name in _SEARCH.value if _BASELINE.value else ():
        key = {"problem": name, "samples": _SAMPLES.value}
        record("search_torch", key, functools.partial(measure_baseline, name))
    for name in ("cflp_10_10", "cflp_50_50"):
        record("epochs", {"configuration": name}, functools.partial(measure_epochs, name))


if __name__ == "__main__":
    app.run(main)
