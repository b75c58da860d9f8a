"""Finds the three files of an SMPS problem."""

from pathlib import Path

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import PathLike
from neur2sp_jax._base.text import read_text, suffix

CORE_SUFFIXES = (".cor", ".core", ".mps", ".lp")
TIME_SUFFIXES = (".tim", ".time")
STOCH_SUFFIXES = (".sto", ".stoch", ".stoc")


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
    core, listed_time, listed_stoch = (
        _listed(path) if suffix(path) == ".smps" else (path, None, None)
    )
    return (
        core,
        Path(time or listed_time or _sibling(core, TIME_SUFFIXES, "time")),
        Path(stoch or listed_stoch or _sibling(core, STOCH_SUFFIXES, "stoch")),
    )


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
