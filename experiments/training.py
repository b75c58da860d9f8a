"""Training speed against a plain PyTorch loop, and the 100-configuration search.

Needs the `torch` extra. Writes epochs.csv, and search.csv with --search.
"""

import functools
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from absl import app, flags

import neur2sp_jax as n2
from experiments.common import WORKDIR, Row, command, record
from experiments.torch_baseline import epoch_seconds
from neur2sp_jax.benchmarks.configurations import paper_configuration
from neur2sp_jax.data.examples import Examples
from neur2sp_jax.fitting.job import open_job
from neur2sp_jax.learning import members
from neur2sp_jax.learning.config import Config, Training
from neur2sp_jax.learning.group import GroupRun, Task
from neur2sp_jax.learning.leaderboard import Entry
from neur2sp_jax.learning.planner import plan_groups

_SEARCH = flags.DEFINE_string("search", "", "Also time the search on this problem.")
_TIMED_EPOCHS = 3
_TIMED_SHARE = 0.1  # Of an epoch's batches, for each of the search's 100 configurations.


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
    examples = shaped_like(n2.load_problem(name))
    config, task = Config(**paper_configuration(name, "icnn")), Task(examples, Training())
    (group,) = plan_groups({0: config}, 1, task.workload(None))
    state = members.initial_state(config, task.training, task.inputs, config.widths)
    run, times = GroupRun(task, group, [Entry(0, config)], [state], 0), []
    for _ in range(1 + _TIMED_EPOCHS):
        started = time.perf_counter()
        run.advance(validate=False)
        times.append(time.perf_counter() - started)
    return {
        "jax_seconds": min(times),
        "torch_seconds": epoch_seconds(examples, config, _TIMED_EPOCHS),
    }


def measure_search(name: str) -> Row:
    """Our search as the command runs it, and PyTorch's extrapolated from part of one epoch each."""
    problem, recipe, workdir = (
        n2.load_problem(name),
        n2.RECIPES["paper"],
        Path(WORKDIR.value) / f"search-{name}",
    )
    shared = (f"--problem={name}", "--recipe=paper", f"--workdir={workdir}")
    labels, sweep = command("generate", *shared), command("sweep", *shared, "--configs=100")
    with open_job(problem, recipe, workdir) as job:
        examples = job.first_examples(job.first_dataset())
    epoch = sum(epoch_seconds(examples, c, 1, _TIMED_SHARE) for c in recipe.draw(problem).values())
    return {
        "label_seconds": labels["wall"],
        "seconds": sweep["wall"],
        "peak_gb": sweep["peak_gb"],
        "validation_mae": sweep["validation_mae"],
        "member_epochs": sum(member["epochs"] for member in sweep["leaderboard"]),
        "torch_seconds_extrapolated": 2000 * epoch,
    }


def main(_: Sequence[str]) -> None:
    for name in ("cflp_10_10", "cflp_50_50"):
        record("epochs", {"configuration": name}, functools.partial(measure_epochs, name))
    if _SEARCH.value:
        record(
            "search", {"problem": _SEARCH.value}, functools.partial(measure_search, _SEARCH.value)
        )


if __name__ == "__main__":
    app.run(main)
