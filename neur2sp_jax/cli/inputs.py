"""From flags, and what the work directory remembers, to the values that the verbs take."""

import re
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from absl.flags import FlagValues

from neur2sp_jax.cli import flags
from neur2sp_jax.data.labelling import Share
from neur2sp_jax.errors import InputError
from neur2sp_jax.fitting.job import DATA_SETTINGS, Job, open_job
from neur2sp_jax.fitting.recipes import Recipe, make_recipe
from neur2sp_jax.fitting.workdir import FORMAT_VERSION, Workdir
from neur2sp_jax.learning.space import read_space
from neur2sp_jax.loading import load_problem
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.storage import read_json

_SOURCE = tuple(name for name in flags.PROBLEM if name != "workdir")
_RECIPE = (*DATA_SETTINGS, "label_cap", "model", "epochs", "configs", "halving", "time_limit")


def given(values: FlagValues, names: tuple[str, ...]) -> dict[str, Any]:
    """The named flags that have a value."""
    return {name: values[name].value for name in names if values[name].value is not None}


def locate(values: FlagValues) -> tuple[TwoStageProblem, Workdir]:
    """The problem and its work directory. Either flag is enough."""
    source = given(values, _SOURCE)
    if values.problem is None:
        if values.workdir is None:
            raise InputError("Name a --problem, or the --workdir of an earlier run.")
        remembered = (Workdir(Path(values.workdir)).read("run") or {}).get("problem")
        if not isinstance(remembered, dict) or "problem" not in remembered:
            raise InputError(
                f"{values.workdir} does not remember a problem. Name it with --problem."
            )
        source = {key: remembered[key] for key in _SOURCE if key in remembered} | source
    problem = load_problem(**source)
    return problem, Workdir(Path(values.workdir)) if values.workdir else Workdir.default(problem)


def recipe(values: FlagValues, resuming: Workdir | None = None) -> Recipe:
    """The recipe that the flags describe.

    A stage that follows `generate` is `resuming`: it need not repeat the flags of the labels.
    """
    changes = given(values, _RECIPE) | {"space": values.space and read_space(Path(values.space))}
    record = (resuming.read("run") if resuming else None) or {}
    chosen = make_recipe(values.recipe or record.get("recipe", "fast"))
    if resuming and (path := resuming.data(chosen) / "settings.json").exists():
        stored = read_json(path, "data", FORMAT_VERSION).get("settings", {})
        chosen = make_recipe(chosen, **{name: stored.get(name) for name in DATA_SETTINGS})
    return make_recipe(chosen, **changes)


def workers(values: FlagValues) -> Any:
    """The scheduler's address, or the number of local processes."""
    return values.scheduler or values.workers


def job(
    values: FlagValues, problem: TwoStageProblem, workdir: Workdir, *, resuming: bool = False
) -> AbstractContextManager[Job]:
    """The job that the flags describe."""
    chosen = recipe(values, workdir if resuming else None)
    return open_job(problem, chosen, workdir.root, values.solver, workers(values), values.memory_gb)


def share(values: FlagValues) -> Share | None:
    """The task that `--shard=I/N` names."""
    if values.shard is None:
        return None
    match = re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", values.shard)
    if not match or int(match[1]) >= int(match[2]):
        raise InputError(
            f"--shard is {values.shard!r}; give I/N with I from 0 to N - 1, as in 0/4."
        )
    return Share(int(match[1]), int(match[2]))


def exact_settings(values: FlagValues, workdir: Workdir) -> dict[str, Any]:
    """The arguments that `solve`, `evaluate` and `extensive` share."""
    folder = workdir.root if values.workdir or workdir.root.is_dir() else None
    return given(values, ("solver", "work_limit")) | {"workers": workers(values), "workdir": folder}
