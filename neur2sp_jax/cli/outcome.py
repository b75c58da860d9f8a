"""What a command has to say, as JSON and as text."""

import dataclasses
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from neur2sp_jax.deciding.solution import Solution
from neur2sp_jax.embedding.surrogate import Surrogate
from neur2sp_jax.errors import InputError
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.formats.output import write_csv
from neur2sp_jax.report import text
from neur2sp_jax.storage import plain, write_text


@dataclass(frozen=True)
class Outcome:
    """`data` is printed under `--json`, and `text` otherwise.

    `afterwards` runs once the result is out, so that a failure in it loses nothing.
    """

    data: Mapping[str, Any]
    text: str
    afterwards: Callable[[], None] = lambda: None

    def as_json(self) -> str:
        """One line of strict JSON."""
        return json.dumps(plain(self.data), allow_nan=False)


def of_solution(solution: Solution, scenarios: str | None = None) -> Outcome:
    """A solution, with a better description of its scenarios if there is one."""
    data = dataclasses.replace(solution, scenarios=scenarios or solution.scenarios).to_dict()
    return Outcome(data, text.solution(data))


def of_fit(surrogate: Surrogate, workdir: Workdir, members: list[Any] | None = None) -> Outcome:
    """A fitted surrogate, after its sweep's leaderboard if given."""
    data = dict(surrogate.info) | {"surrogate": str(workdir.surrogate)}
    if members is None:
        return Outcome(data, text.fit(data))
    rows = [entry.row() for entry in members]
    return Outcome(data | {"leaderboard": rows}, f"{text.leaderboard(members)}\n{text.fit(data)}")


def check_output(path: str | None) -> None:
    """Refuse an `--output` that cannot be written, before the work starts."""
    if path is not None and Path(path).suffix.lower() not in (".json", ".csv"):
        raise InputError(f"--output is {path}; give a file that ends in .json or .csv.")


def write_output(path: str, outcome: Outcome) -> None:
    """Write the whole result as JSON, or its decision as a name,value table."""
    if Path(path).suffix.lower() == ".json":
        write_text(path, outcome.as_json() + "\n")
    elif outcome.data["x"] is not None:
        write_csv(
            path, ["name", "value"], zip(outcome.data["names"], outcome.data["x"], strict=True)
        )
    else:
        raise InputError(f"There is no decision to write to {path}. Raise --time_limit.")
