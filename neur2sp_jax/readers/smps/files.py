"""Finds the three files of an SMPS problem, and joins what they say."""

from pathlib import Path

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import PathLike
from neur2sp_jax._base.text import read_text, suffix
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.readers.smps.core import read_core
from neur2sp_jax.readers.smps.periods import read_first_stage
from neur2sp_jax.readers.smps.stochastic import Resolver, read_stochastic
from neur2sp_jax.readers.staging.linear_program import split_stages

CORE_SUFFIXES = (".cor", ".core", ".mps", ".lp")
TIME_SUFFIXES = (".tim", ".time")
STOCH_SUFFIXES = (".sto", ".stoch", ".stoc")


def read_smps(
    path: PathLike, time: PathLike | None = None, stoch: PathLike | None = None
) -> TwoStageProblem:
    """Read a problem from its core file or `.smps` list. Other files default to the same stem."""
    core_path, time_path, stoch_path = locate(Path(path), time, stoch)
    name = stem(Path(path))
    if stoch is not None and stem(stoch_path) != name:
        other = stem(stoch_path)
        name = other if other.startswith(name) else f"{name}-{other}"
    core = read_core(core_path, name)
    resolver = Resolver(core)
    # The time file's refusal of a third stage says more than anything its other effects cause.
    first_columns = read_first_stage(time_path, core)
    targets, distribution = read_stochastic(stoch_path, resolver)
    random = [entry for target in targets for entry in resolver.randomness(target)]
    try:
        return split_stages(core.program, first_columns, random, distribution)
    except InputError as error:
        raise InputError(f"{core_path}: {error}") from None


def stem(path: Path) -> str:
    """The file's name without `.gz` and its suffix."""
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem


def locate(path: Path, time: PathLike | None, stoch: PathLike | None) -> tuple[Path, Path, Path]:
    """The core, time and stochastic files, from a core file or a `.smps` list of all three."""
    if not path.is_file():
        raise InputError(f"{path} is not a file. Give an SMPS core file or a .smps list.")
    if suffix(path) in TIME_SUFFIXES + STOCH_SUFFIXES:
        raise InputError(
            f"{path} is not a core file. Give the .cor file, and this one as `time` or `stoch`."
        )
    core, own_time, own_stoch = _listed(path) if suffix(path) == ".smps" else (path, None, None)
    time = time or own_time or _sibling(core, TIME_SUFFIXES, "time")
    stoch = stoch or own_stoch or _sibling(core, STOCH_SUFFIXES, "stoch")
    return core, Path(time), Path(stoch)


def _listed(path: Path) -> tuple[Path, Path, Path]:
    lines = (line.strip() for line in read_text(path).split("\n"))
    files = [path.parent / line for line in lines if line and line[0] not in "*#"]
    if len(files) != 3:
        raise InputError(f"{path} must list three files, one a line: core, time and stochastic.")
    kinds = (CORE_SUFFIXES, TIME_SUFFIXES, STOCH_SUFFIXES)
    core, time, stoch = (
        next((file for file in files if suffix(file) in suffixes), default)
        for suffixes, default in zip(kinds, files, strict=True)
    )
    return core, time, stoch


def _sibling(core: Path, suffixes: tuple[str, ...], option: str) -> Path:
    others = sorted(file for file in core.parent.iterdir() if suffix(file) in suffixes)
    for matches in (str.__eq__, lambda a, b: a.lower() == b.lower()):
        for file in others:
            if matches(stem(file), stem(core)):
                return file
    nearby = f" (beside it: {', '.join(file.name for file in others[:5])})" if others else ""
    missing = stem(core) + suffixes[0]
    raise InputError(f"There is no {missing} beside {core}. Name the file with `{option}`{nearby}.")
