"""What the experiments share: flags, result files, and measured runs of the command."""

import csv
import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import psutil
from absl import flags, logging

from neur2sp_jax._base.storage import locked
from neur2sp_jax.readers.benchmarks.instances import smps_folder
from neur2sp_jax.tables.output import write_csv

RESULTS = Path(__file__).parent / "results"

OUTPUT = flags.DEFINE_string("results", str(RESULTS), "The folder for result CSVs.")
WORKDIR = flags.DEFINE_string("workdir", "runs/experiments", "The folder for labels and fits.")

logging.set_verbosity(logging.WARNING)  # Libraries' own logs would slow what is timed.

Row = dict[str, Any]


def read_rows(path: Path) -> list[Row]:
    """A result file, with numbers as numbers and empty cells as `None`."""

    def value(cell: str) -> Any:
        try:
            return json.loads(cell) if cell else None
        except ValueError:
            return cell

    if not path.exists():
        return []
    with path.open(newline="", encoding="utf-8-sig") as stream:
        return [{key: value(cell) for key, cell in row.items()} for row in csv.DictReader(stream)]


def recorded(name: str, key: Mapping[str, Any]) -> Row | None:
    """The row of `name`.csv with this `key`, if there is one."""
    rows = read_rows(Path(OUTPUT.value) / f"{name}.csv")
    return next((row for row in rows if all(row.get(k) == v for k, v in key.items())), None)


def record(name: str, key: Mapping[str, Any], measure: Callable[[], Mapping[str, Any]]) -> Row:
    """The row of `name`.csv with this `key`, measured and added only if it is missing."""
    if row := recorded(name, key):
        return row
    measured = {k: float(f"{v:.10g}") if isinstance(v, float) else v for k, v in measure().items()}
    row, path = {**key, **measured}, Path(OUTPUT.value) / f"{name}.csv"
    with locked(Path(WORKDIR.value) / "results.lock", wait=True):
        rows = [*read_rows(path), row]
        columns = list(dict.fromkeys(column for each in rows for column in each))
        write_csv(path, columns, [[each.get(column) for column in columns] for each in rows])
    print(name, row, flush=True)
    return row


def fast_workdir(name: str, solver: str = "auto", seed: int = 0) -> Path:
    """Where the experiments keep a default fit."""
    return Path(WORKDIR.value) / f"fast-{name}-{solver}-{seed}"


def fitted(name: str) -> Path:
    """Where the experiments keep a study's default fit, which they share."""
    return Path(WORKDIR.value) / f"fit-{name.replace(' ', '-')}"


def command(*arguments: object, **options: Any) -> Row:
    """Run `neur2sp`. Returns its JSON, its `wall` seconds, and all its processes' `peak_gb`.

    The `options` are `subprocess.Popen`'s.
    """
    words = [sys.executable, "-m", "neur2sp_jax", *map(str, arguments), "--json", "--quiet"]
    started, peak = time.perf_counter(), 0
    with subprocess.Popen(words, stdout=subprocess.PIPE, **options) as process:
        parent = psutil.Process(process.pid)
        while True:
            try:
                output = process.communicate(timeout=0.25)[0]
                break
            except subprocess.TimeoutExpired:
                peak = max(peak, resident([parent, *parent.children(recursive=True)]))
    if process.returncode:
        raise SystemExit(f"{' '.join(words)} failed.")
    return json.loads(output) | {"wall": time.perf_counter() - started, "peak_gb": peak / 2**30}


def resident(processes: Iterable[psutil.Process]) -> int:
    """The bytes that these processes hold in memory."""
    total = 0
    for process in processes:
        try:
            total += process.memory_info().rss
        except psutil.Error:
            continue  # It ended between the listing and the reading.
    return total


def instances() -> dict[str, Row]:
    """The public SMPS instances, with `problem`, `time` and `stoch` as paths."""
    folder = smps_folder()
    rows = read_rows(folder / "instances.csv")
    if not rows:
        raise SystemExit(f"{folder}/instances.csv is missing. Set NEUR2SP_SMPS_DIR.")
    files = {"problem": "core", "time": "time", "stoch": "stoch"}
    return {r["name"]: r | {"files": {k: folder / r[c] for k, c in files.items()}} for r in rows}


def file_flags(instance: Row) -> list[str]:
    """The flags that name an instance's files."""
    return [f"--{flag}={path}" for flag, path in instance["files"].items()]
