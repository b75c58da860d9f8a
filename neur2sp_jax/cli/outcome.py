"""What a command has to say, as JSON and as text."""

import dataclasses
import json
import logging
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from absl.flags import FlagValues

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.progress import Advance, progress_bar
from neur2sp_jax._base.storage import plain, write_text
from neur2sp_jax.deciding.results.display import Facts, Listing, Variables, describe
from neur2sp_jax.deciding.results.plans import dual_columns, plan_columns
from neur2sp_jax.deciding.results.solution import Solution
from neur2sp_jax.deciding.results.wording import Record, key_lines
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.problem import ScenarioSet, TwoStageProblem
from neur2sp_jax.report.record import Invocation, store
from neur2sp_jax.tables.output import TABLE_SUFFIXES, check_table, write_table

_log = logging.getLogger(__name__)


def as_text(parts: Iterable[Facts | Listing | Variables]) -> str:
    """A description, for the terminal."""
    return "\n".join(part.text() for part in parts)


@dataclass(frozen=True)
class Outcome:
    """`data` is printed under `--json`, and otherwise what `show` makes of it: a line a key.

    `afterwards` runs once the result is out, so that a failure in it loses nothing.
    """

    data: Record
    show: Callable[[Record], str] = lambda data: Facts(key_lines(data, data)).text()
    afterwards: Callable[[], None] = lambda: None

    def as_json(self) -> str:
        """One line of strict JSON."""
        return json.dumps(plain(self.data), allow_nan=False)


def of_solution(
    solution: Solution, asked: Invocation, values: FlagValues, workdir: Workdir | None
) -> Outcome:
    """A solution, which is kept in `workdir` for `report`, and whose tables follow."""
    notes = (*asked.instance.novelty, *solution.notes)
    solution = dataclasses.replace(solution, scenarios=asked.instance.description, notes=notes)
    if workdir is not None:
        store(workdir, asked, solution)

    def write_tables() -> None:
        for flag, read in (("plans", solution.plans), ("prices", solution.prices)):
            if (path := values[flag].value) is None:
                continue
            if solution.status == "interrupted":
                _log.warning("%s was not written. `neur2sp evaluate` can write it.", path)
                continue
            table = read(solver=values.solver, workers=values.scheduler or values.workers)
            with progress_bar(flag.title(), len(table)) as advance:
                write_table(path, table.columns, _counting(table.rows(), advance))

    return Outcome(solution.to_dict(), lambda data: as_text(describe(data)), write_tables)


def check_output(path: str) -> None:
    """Refuse an `--output` that cannot be written, before the work starts."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".json", *TABLE_SUFFIXES):
        raise InputError(
            f"--output is {path}; give a file that ends in .json or .csv, or in .xlsx or .parquet."
        )
    if suffix != ".json":
        check_table(path)
    _require_writable(Path(path))


def check_tables(
    files: Mapping[str, str], problem: TwoStageProblem, scenarios: ScenarioSet
) -> None:
    """Refuse `--plans` or `--prices` that cannot be written, or would replace another file."""
    for flag, columns in (("plans", plan_columns), ("prices", dual_columns)):
        if flag in files:
            check_destination(flag, files, len(scenarios), len(columns(problem)))


def check_destination(flag: str, files: Mapping[str, str], *shape: int) -> None:
    """Refuse the table of `flag` if it cannot be written in this `shape`, or is another's file."""
    check_table(files[flag], *shape)
    _require_writable(Path(files[flag]))
    require_other_file(flag, files)


def require_other_file(flag: str, files: Mapping[str, str]) -> None:
    """Refuse to write the file of `flag` if another flag names it too."""
    for other, taken in files.items() if flag in files else ():
        if other != flag and Path(taken).resolve() == Path(files[flag]).resolve():
            raise InputError(
                f"--{flag} and --{other} both name {files[flag]}. Choose another for --{flag}."
            )


def write_output(path: str, outcome: Outcome) -> None:
    """Write the whole result as JSON, its decision as a name,value table, or a backtest's days."""
    data = outcome.data
    if Path(path).suffix.lower() == ".json":
        write_text(path, outcome.as_json() + "\n")
    elif "days" in data:
        write_table(path, list(data["days"][0]), (list(day.values()) for day in data["days"]))
    elif data["x"] is not None:
        write_table(path, ["name", "value"], zip(data["names"], data["x"], strict=True))
    else:
        raise InputError(f"There is no decision to write to {path}. Raise --time_limit.")


def _require_writable(path: Path) -> None:
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Name a file.")
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"Cannot write {path}: {folder} is not a writable folder. Choose another.")


def _counting(rows: Iterator[list[Any]], advance: Advance) -> Iterator[list[Any]]:
    for row in rows:
        yield row
        advance(1)
