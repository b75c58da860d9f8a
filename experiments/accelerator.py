"""Checks and times the paper's sweep on the device that JAX finds. It needs no solver.

Each measurement runs in a new process with nothing compiled. The rows go to accelerator_*.csv in
--results, which is runs/accelerator unless it is given, and finished ones are not measured again.
PyTorch's row needs the `torch` extra.
"""

import functools
import importlib.util
import json
import multiprocessing
import os
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from absl import app, flags

from experiments import accelerator_runs as runs
from experiments.accelerator_summary import TABLES
from experiments.common import OUTPUT, Row, record
from experiments.tabular import markdown

_SAMPLES = flags.DEFINE_integer("device_samples", 5000, "The number of labels.", lower_bound=50)
_CONFIGS = flags.DEFINE_integer("device_configs", 100, "The configurations.", lower_bound=2)
_EPOCHS = flags.DEFINE_integer("device_epochs", 2000, "The search's epochs.", lower_bound=1)
_ON_CPU = flags.DEFINE_bool("on_cpu", False, "Run without an accelerator, as a rehearsal.")

_TF32, _AUTOTUNED = {"full_precision": False}, {"deterministic": False}


def isolated(
    function: Callable[..., Row], *arguments: Any, cpu: bool = False, cache: str | None = None
) -> Row:
    """Call `function` in a new process, with the compiled programs in `cache` or with none."""
    with tempfile.TemporaryDirectory() as empty:
        environment = {"JAX_COMPILATION_CACHE_DIR": cache or empty}
        environment |= {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        environment |= {"JAX_PLATFORMS": "cpu"} if cpu else {}
        before = dict(os.environ)
        os.environ.update(environment)  # JAX reads these when the new process imports it.
        try:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
                return executor.submit(function, *arguments).result()
        finally:
            os.environ.clear()
            os.environ.update(before)


def main(_: Sequence[str]) -> None:
    machine = isolated(runs.machine)
    if machine.pop("platform") == "cpu" and not _ON_CPU.value:
        raise app.UsageError(
            "JAX finds no accelerator. Install the extra `cuda`, or rehearse with --on_cpu "
            "--device_samples=100 --device_configs=4 --device_epochs=20."
        )
    size = runs.Size(_SAMPLES.value, _CONFIGS.value, _EPOCHS.value)
    print(json.dumps(machine), flush=True)

    def measure(table: str, way: str, function: Callable, *arguments: Any, **where: Any) -> None:
        work = functools.partial(isolated, function, size, *arguments, **where)
        record(f"accelerator_{table}", machine | size._asdict() | {"way": way}, work)

    measure("checks", "device", runs.short_sweep, {})
    measure("checks", "again", runs.short_sweep, {})
    measure("checks", "resumed", runs.short_sweep, {}, True)
    measure("checks", "tf32", runs.short_sweep, _TF32)
    measure("checks", "cpu", runs.short_sweep, {}, cpu=True)
    measure("epochs", "stacked", runs.stacks, {})
    measure("epochs", "tf32", runs.stacks, _TF32)
    measure("epochs", "autotuned", runs.stacks, _TF32 | _AUTOTUNED)
    measure("epochs", "alone", runs.one_by_one, True)
    measure("epochs", "cpu", runs.one_by_one, False, cpu=True)
    with tempfile.TemporaryDirectory() as cache:
        measure("search", "first", runs.search, cache=cache)
        if any(Path(cache).iterdir()):
            measure("search", "cached", runs.search, cache=cache)
    if importlib.util.find_spec("torch"):
        measure("epochs", "torch", runs.pytorch)
    for table in TABLES:
        print(f"\n{markdown(table(Path(OUTPUT.value)))}", end="")


if __name__ == "__main__":
    flags.set_default(OUTPUT, "runs/accelerator")
    app.run(main)
