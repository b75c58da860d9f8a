"""Finds a problem, or a scenario set, from the way a user names it."""

import contextlib
import re
import runpy
import sys
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from neur2sp_jax.benchmarks import DEFAULT_INSTANCE_SEED, NAMES, find_benchmark
from neur2sp_jax.benchmarks.sslp import smps_folder
from neur2sp_jax.errors import InputError
from neur2sp_jax.formats.scenario_table import read_scenario_table
from neur2sp_jax.formats.smps import read_smps
from neur2sp_jax.formats.smps.core import read_core
from neur2sp_jax.formats.smps.files import STOCH_SUFFIXES, locate
from neur2sp_jax.formats.smps.scenario_file import read_scenario_file
from neur2sp_jax.formats.text import suffix
from neur2sp_jax.problem import ScenarioSet, TwoStageProblem, as_scenarios, with_slack
from neur2sp_jax.problem.two_stage import DEFAULT_SAMPLE, MAX_SAMPLED_VALUES
from neur2sp_jax.storage import PathLike

_FUNCTION = re.compile(r"(.+\.py):(\w+)")
_TEST_SET = re.compile(r"(-?[0-9]{1,18})(?::(-?[0-9]{1,18}))?")


def load_problem(
    problem: PathLike,
    *,
    time: PathLike | None = None,
    stoch: PathLike | None = None,
    instance_seed: int = DEFAULT_INSTANCE_SEED,
    smps_dir: PathLike | None = None,
    slack_penalty: float | None = None,
) -> TwoStageProblem:
    """A benchmark by name, an SMPS core or `.smps` file, or the result of `file.py:function`.

    Args:
        time, stoch: SMPS files that do not share the core's stem.
        instance_seed: Chooses among the instances of `cflp_N_M` and `sslp_random_N_M`.
        smps_dir: Where SIPLIB's SSLP files are. The default is `NEUR2SP_SMPS_DIR`.
        slack_penalty: Make the recourse elastic, as `with_slack` does.
    """
    spec, source = str(problem), dict[str, Any](slack_penalty=slack_penalty)
    if function := _FUNCTION.fullmatch(spec):
        loaded = _call(Path(function[1]), function[2])
        source["problem"] = f"{Path(function[1]).resolve()}:{function[2]}"
    elif benchmark := find_benchmark(spec, instance_seed, smps_dir):
        loaded, folder = benchmark, smps_folder(smps_dir)
        source |= {"problem": spec.lower(), "instance_seed": instance_seed}
        source["smps_dir"] = str(folder.resolve()) if folder.is_dir() else None
    elif spec.endswith(".py"):
        raise InputError(f"Name the function that builds the problem, as in {spec}:build.")
    elif _exists(spec):
        loaded = read_smps(spec, time, stoch)
        files = {"problem": spec, "time": time, "stoch": stoch}
        source |= {key: file and str(Path(file).absolute()) for key, file in files.items()}
    else:
        raise InputError(
            f"The problem {spec!r} is neither a file nor a built-in name. Give an SMPS core file, "
            f"file.py:function, or one of {NAMES}."
        )
    if (time or stoch) and "stoch" not in source:
        raise InputError(f"--time and --stoch go with an SMPS core file, not with {spec}.")
    if slack_penalty is not None:
        loaded = with_slack(loaded, slack_penalty)
    object.__setattr__(loaded, "source", source)
    return loaded


def load_scenarios(
    source: PathLike | int, problem: TwoStageProblem | Sequence[str], *, decimal: str | None = None
) -> ScenarioSet:
    """Scenarios from a table, a `.npy` or `.sto` file, or test set `N` or `"N:K"`.

    Args:
        problem: The problem they are for. For a table or `.npy`, its random values' names will do.
        decimal: `point` or `comma`, for a table whose numbers could be read either way.
    """
    spec = str(source)
    test_set, kind = _TEST_SET.fullmatch(spec), suffix(Path(spec))
    if not test_set and not _exists(spec):
        raise InputError(f"The scenario file {spec} does not exist. Give a file, N or N:K.")
    if not test_set and kind not in STOCH_SUFFIXES:
        names = problem.scenario_names if isinstance(problem, TwoStageProblem) else tuple(problem)
        return (
            _read_array(spec, names)
            if kind == ".npy"
            else read_scenario_table(spec, names, decimal)
        )
    if not isinstance(problem, TwoStageProblem):
        raise InputError(f"The scenarios {spec} need the problem itself, not only its names.")
    if test_set:
        return problem.test_set(int(test_set[1]), int(test_set[2] or 0))
    origin, core = problem.source or {}, None
    if "stoch" in origin:
        core = read_core(locate(Path(origin["problem"]), origin["time"], spec)[0], problem.name)
    return read_scenario_file(Path(spec), problem, core)


def resolve_scenarios(
    problem: TwoStageProblem, scenarios: Any, decimal: str | None = None
) -> tuple[ScenarioSet, str]:
    """The scenario set that a verb was given, in any accepted form, and a description of it."""
    if isinstance(scenarios, str | int | Path):
        loaded = load_scenarios(scenarios, problem, decimal=decimal)
        if test_set := _TEST_SET.fullmatch(str(scenarios)):
            return loaded, f"test set {len(loaded)}:{test_set[2] or 0}"
        return loaded, f"{len(loaded):,} from {Path(str(scenarios)).name}"
    if scenarios is not None:
        given = as_scenarios(scenarios, problem.scenario_names)
        return given, f"{len(given):,} given"
    if own := problem.own_scenarios():
        return own, f"the problem's own {len(own):,}"
    return problem.scenario_set(), f"a sample of {DEFAULT_SAMPLE} (test set {DEFAULT_SAMPLE}:0)"


def _exists(spec: str) -> bool:
    try:
        return Path(spec).exists()
    except OSError:
        return False


def _read_array(path: str, names: tuple[str, ...]) -> ScenarioSet:
    try:
        values = np.lib.format.open_memmap(path, mode="r")
        if values.size > MAX_SAMPLED_VALUES or values.dtype.kind not in "biuf":
            raise ValueError(f"it must hold at most {MAX_SAMPLED_VALUES:,} real numbers")
        return as_scenarios(values[:, None] if values.ndim == len(names) == 1 else values, names)
    except Exception as error:  # numpy's header parser raises many types for a damaged file.
        raise InputError(
            f"{path} is not a usable array: {error} Save a (scenarios, {len(names)}) array of "
            "numbers with numpy.save."
        ) from None


@contextlib.contextmanager
def _importable(folder: Path) -> Iterator[None]:
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))


def _call(path: Path, function: str) -> TwoStageProblem:
    if not path.is_file():
        raise InputError(f"{path} does not exist. Check the path.")
    file = path.resolve()
    try:
        with _importable(file.parent):
            build = runpy.run_path(str(file), run_name="neur2sp_problem").get(function)
            problem = build() if callable(build) else build
    except Exception as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(file)
        ]
        where = f"{path}, line {lines[-1]}" if lines else str(path)
        what = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{where}: {what}") from error
    if not isinstance(problem, TwoStageProblem):
        raise InputError(f"{path} must define {function}() to return a TwoStageProblem.")
    return problem
