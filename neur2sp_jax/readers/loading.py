"""Finds a problem, scenarios, a decision or costs from the way a user names them."""

import contextlib
import math
import numbers
import os
import re
import runpy
import sys
import traceback
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from neur2sp_jax._base.arrays import Array, as_integer
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.machine import available_memory
from neur2sp_jax._base.storage import PathLike
from neur2sp_jax._base.text import suffix
from neur2sp_jax.problem import ScenarioSet, TwoStageProblem, as_scenarios, with_slack
from neur2sp_jax.problem.scenarios.sets import with_those_of
from neur2sp_jax.problem.two_stage import DEFAULT_SAMPLE
from neur2sp_jax.readers.benchmarks.instances import (
    DEFAULT_INSTANCE_SEED,
    NAMES,
    find_benchmark,
    smps_folder,
)
from neur2sp_jax.readers.libraries.mpisppy_model import is_folder, read_folder
from neur2sp_jax.readers.smps.core import read_core
from neur2sp_jax.readers.smps.files import STOCH_SUFFIXES, locate, read_smps
from neur2sp_jax.readers.smps.scenario_file import read_scenario_file
from neur2sp_jax.tables.names import PROBABILITY, VALUE, folded
from neur2sp_jax.tables.output import check_table, write_table
from neur2sp_jax.tables.sources.files import is_path, split_sheet
from neur2sp_jax.tables.vectors import named_vector

_ALL = "all"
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

    A folder is read as the scenario files that mpi-sppy writes.

    Args:
        time, stoch: SMPS files that do not share the core's stem.
        instance_seed: Chooses among the instances of `cflp_N_M` and `sslp_random_N_M`.
        smps_dir: Where SIPLIB's SSLP files are. The default is `NEUR2SP_SMPS_DIR`.
        slack_penalty: Let second-stage constraints be violated at this cost, as `with_slack` does.
    """
    instance_seed = as_integer(instance_seed, "instance_seed")
    spec, source = str(problem), dict[str, Any](slack_penalty=slack_penalty)
    if function := _FUNCTION.fullmatch(spec):
        path, name = Path(function[1]), function[2]
        with _running(path) as names:
            loaded = names[name]() if callable(names.get(name)) else names.get(name)
        if not isinstance(loaded, TwoStageProblem):
            raise InputError(f"{path} must define {name}() to return a TwoStageProblem.")
        source["problem"] = f"{path.resolve()}:{name}"
    elif benchmark := find_benchmark(spec, instance_seed, smps_dir):
        loaded, folder = benchmark, smps_folder(smps_dir)
        source |= {"problem": spec.lower(), "instance_seed": instance_seed}
        source["smps_dir"] = str(folder.resolve()) if folder.is_dir() else None
    elif spec.endswith(".py"):
        raise InputError(f"Name the function that builds the problem, as in {spec}:build.")
    elif _exists(spec) and is_folder(spec):
        loaded, source["problem"] = read_folder(spec), str(Path(spec).absolute())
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
        raise InputError(f"`time` and `stoch` go with an SMPS core file, not with {spec}.")
    if slack_penalty is not None:
        loaded = with_slack(loaded, slack_penalty)
    object.__setattr__(loaded, "source", source)
    return loaded


def load_scenarios(
    source: PathLike | int,
    problem: TwoStageProblem | Sequence[str],
    *,
    decimal: str | None = None,
    ignore: Sequence[str] = (),
) -> ScenarioSet:
    """Scenarios from a table, a `.npy` or `.sto` file, test set `N` or `"N:K"`, or `"all"`.

    A table is a text file, an `.xlsx` workbook or Parquet, or a frame or a dictionary.

    Args:
        problem: The problem that they belong to. For a table, its random values' names are enough.
        decimal: `point` or `comma`, for a table whose numbers could be read either way.
        ignore: Titles of columns that are not random values.
    """
    spec = _spec(source)
    if isinstance(source, str) and source == _ALL:
        return _every_outcome(problem)
    test_set = _TEST_SET.fullmatch(spec or "")
    if spec is not None and not test_set and not _exists(split_sheet(spec)[0]):
        raise InputError(f"The scenario file {spec} does not exist. Give a file, N, N:K or all.")
    if spec is None or not (test_set or suffix(Path(spec)) in STOCH_SUFFIXES):
        if isinstance(problem, TwoStageProblem):
            if problem.known is None:
                return problem.read(source, decimal, ignore)
            source = problem.schema.table(source, "scenarios", problem.input_names)
            return with_those_of(source, problem.input_names, problem.known.names, decimal, ignore)
        return as_scenarios(source, _value_names(problem), decimal, ignore)
    if not isinstance(problem, TwoStageProblem):
        raise InputError(f"The scenarios {spec} need the problem itself, not only its names.")
    if test_set:
        return problem.test_set(int(test_set[1]), int(test_set[2] or 0))
    origin, core = problem.source or {}, None
    if "stoch" in origin:
        core = read_core(locate(Path(origin["problem"]), origin["time"], spec)[0], problem.name)
    return read_scenario_file(Path(spec), problem, core)


def resolve_scenarios(
    problem: TwoStageProblem,
    scenarios: Any,
    decimal: str | None = None,
    ignore: Sequence[str] = (),
    size: int = DEFAULT_SAMPLE,
) -> tuple[ScenarioSet, str]:
    """The scenario set that a verb was given, in any accepted form, and a description of it."""
    if scenarios is not None:
        loaded = load_scenarios(scenarios, problem, decimal=decimal, ignore=ignore)
        loaded = problem.read(loaded) if problem.known else loaded
        if (spec := _spec(scenarios)) is None:
            return loaded, f"{len(loaded):,} given"
        if test_set := _TEST_SET.fullmatch(spec):
            return loaded, f"test set {len(loaded)}:{test_set[2] or 0}{_of_all(problem)}"
        if isinstance(scenarios, str) and scenarios == _ALL:
            return loaded, f"all {len(loaded):,}"
        return loaded, f"{len(loaded):,} from {Path(spec).name}"
    if own := problem.own_scenarios():
        return own, f"the problem's own {len(own):,}"
    return problem.test_set(size), f"a sample of {size:,} (test set {size}:0){_of_all(problem)}"


def _every_outcome(problem: Any) -> ScenarioSet:
    if not isinstance(problem, TwoStageProblem):
        raise InputError("All scenarios need the problem itself, not only its names.")
    outcomes = problem.distribution.outcomes
    if outcomes is None:
        raise InputError(
            f"The distribution of {problem.name} has no finite list of outcomes, so there is no "
            "'all'. Give a number of scenarios to sample."
        )
    if not _listable(problem):
        raise InputError(
            f"{problem.name} has about 1e{math.log10(outcomes):.0f} scenarios, too many to list. "
            "Give a number to sample, and use `evaluate(replications=N)` to see what that loses."
        )
    return problem.distribution.support()


def _listable(problem: TwoStageProblem) -> bool:
    """Whether the distribution is finite, and its outcomes would fit in memory during a search."""
    outcomes, width = problem.distribution.outcomes, len(problem.scenario_names)
    bytes_each = 24 * (width + problem.first.size + 8)
    return outcomes is not None and outcomes * bytes_each <= available_memory()


def _of_all(problem: TwoStageProblem) -> str:
    """What to add to the description of a sample, if all outcomes could be had."""
    if not _listable(problem):
        return ""
    outcomes = problem.distribution.outcomes
    return f", drawn from {outcomes:,} outcomes; give the scenarios as 'all' for every one"


def with_first_costs(
    problem: TwoStageProblem,
    first_costs: Any,
    decimal: str | None = None,
    ignore: Sequence[str] = (),
) -> TwoStageProblem:
    """The problem with new first-stage costs, in the user's sign. Its surrogate still serves.

    Args:
        first_costs: A file, dictionary, series or frame by name, where names that are left out
            keep their cost; or one number for every variable; or `None` for no change.
    """
    if first_costs is None:
        return problem
    first, titles = problem.first, ("new cost", "new price", *VALUE, "cost", "price")
    costs = named_vector(
        first_costs, first.names, "first_costs", decimal, ignore, defaults=first.cost, titles=titles
    )
    if costs.shape == (len(first.own_names),):  # Auxiliary variables keep theirs.
        given, costs = costs, first.cost.copy()
        costs[first.own] = given
    if costs.shape != first.cost.shape:
        raise InputError(
            f"first_costs has shape {costs.shape}; expected {len(first.own_names)} costs, one for "
            "each first-stage variable, or some of them by name."
        )
    for name, old, new in zip(first.names, first.cost, costs, strict=True):
        if new != old and name in first.auxiliary.copied:
            raise InputError(
                f"first_costs: the cost of {name} is random. Change it in the scenarios instead."
            )
        if new * old < 0 and name in first.auxiliary.epigraphs:
            raise InputError(
                f"first_costs: {name} is the result of a convex term, which was made linear for a "
                "cost of the other sign. Change this cost in the model itself."
            )
    changed = replace(problem, first=replace(first, cost=costs))
    object.__setattr__(changed, "source", problem.source)
    return changed


def _spec(source: Any) -> str | None:
    """The text of a path or of a test set's size. `None` for data."""
    if isinstance(source, numbers.Number):
        return str(as_integer(source, "The number of scenarios"))
    return os.fspath(source) if is_path(source) else None


def _value_names(names: Any) -> tuple[str, ...]:
    found = (names,) if isinstance(names, str) else names
    if not isinstance(found, Collection) or not len(found):
        raise InputError(f"problem is {names!r:.60}. Give a problem, or its random values' names.")
    return tuple(map(str, found))


def _exists(path: PathLike) -> bool:
    return os.path.exists(path)  # noqa: PTH110 (`Path` raises for a name that is too long.)


def load_function(spec: str, what: str) -> Callable[..., Any]:
    """The function that `file.py:function` names. `what` is the argument, for messages."""
    named = _FUNCTION.fullmatch(spec)
    if named is None:
        raise InputError(f"{what} is {spec!r}. Give it as file.py:function.")
    with _running(Path(named[1])) as names:
        function = names.get(named[2])
    if not callable(function):
        raise InputError(f"{named[1]} must define the function {named[2]}, which {what} names.")
    return function


@contextlib.contextmanager
def _running(path: Path) -> Iterator[dict[str, Any]]:
    """The names that a user's file defines. An error in the block is traced to its line."""
    if not path.is_file():
        raise InputError(f"{path} does not exist. Check the path.")
    file = path.resolve()
    sys.path.insert(0, str(file.parent))
    try:
        yield runpy.run_path(str(file), run_name="neur2sp_problem")
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(file)]
        where = f"{path}, line {lines[-1]}" if lines else str(path)
        what = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{where}: {what}") from error
    finally:
        sys.path.remove(str(file.parent))


def read_decision(
    path: PathLike, names: Sequence[str], decimal: str | None = None, ignore: Any = ()
) -> Array:
    """The values of `names`, from JSON as `solve` prints it, or a table of names and values."""
    return named_vector(path, names, "The decision", decimal, ignore)


def write_scenario_table(path: PathLike, names: Sequence[str], scenarios: ScenarioSet) -> None:
    """Write a table that `load_scenarios` reads back. Converted scenarios go out as they came."""
    if scenarios.given is not None and scenarios.given.names == tuple(names):
        scenarios = scenarios.given
    taken = set(map(folded, names))
    title = next((word for word in PROBABILITY if word not in taken), None)
    if title is None:
        raise InputError("Every title for a probability column is a random value's name.")
    check_table(path, len(scenarios), len(names) + 1)
    pairs = zip(scenarios.probabilities.tolist(), scenarios.values, strict=True)
    write_table(path, [title, *names], ([weight, *row.tolist()] for weight, row in pairs))
