"""Finds the command, runs it, and turns errors into messages and exit statuses."""

import contextlib
import errno
import importlib
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any

import neur2sp_jax
from neur2sp_jax.cli import flags
from neur2sp_jax.cli.outcome import check_output, write_output
from neur2sp_jax.cli.signals import INTERRUPTED, exit_past_solves, stopping_on_signals
from neur2sp_jax.embedding import ExtrapolationWarning
from neur2sp_jax.embedding.quality import FitWarning
from neur2sp_jax.errors import InputError, Neur2SPError
from neur2sp_jax.report.text import printable

COMMANDS = (
    *("run", "fit", "generate", "train", "sweep", "solve"),
    *("evaluate", "extensive", "backtest", "inspect", "diagnose", "report"),
)
_HELP = {"-h", "--help", "--helpfull", "--helpshort", "help"}
_ALWAYS = ("json", "quiet")

_log = logging.getLogger("neur2sp_jax")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `neur2sp`. Returns 0 when done, 2 for bad input and 1 for anything else."""
    status = _status_of(list(sys.argv[1:] if arguments is None else arguments))
    exit_past_solves(status)
    return status


def _status_of(words: list[str]) -> int:
    try:
        with _logging_to_stderr(), stopping_on_signals():
            _dispatch(words)
    except BrokenPipeError:
        return 1
    except (Neur2SPError, OSError, MemoryError) as error:
        full = isinstance(error, OSError) and error.errno == errno.ENOSPC
        advice = ". The disk is full: free some space, and run again to resume." if full else ""
        print(f"neur2sp: {printable(str(error)) or 'out of memory.'}{advice}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print(INTERRUPTED, file=sys.stderr)
        return 1
    return 0


def _dispatch(words: list[str]) -> None:
    if words == ["--version"]:
        print(neur2sp_jax.__version__)
        return
    if words and words[0] in _HELP:
        print(_overview())
        return
    if not words or words[0] not in COMMANDS:
        problem = f"{words[0]!r} is not a command" if words else "Give a command"
        raise InputError(f"{problem}. Choose from {', '.join(COMMANDS)}; see `neur2sp --help`.")
    name, command = words[0], _command(words[0])
    own = (*command.FLAGS, *_ALWAYS)
    if _HELP & set(words[1:]):
        print(f"usage: neur2sp {name} [flags]\n\n{command.__doc__}\n\n{flags.describe(own)}")
        return
    values = flags.parse(name, words[1:])
    _log.setLevel(logging.WARNING if values.quiet else logging.INFO)
    for word in words[1:]:
        flag = word.lstrip("-").partition("=")[0]
        if word.startswith("--") and flag in values and flag not in own:
            _log.warning("`%s` does not use --%s.", name, flag)
    output = values.output if "output" in own else None
    check_output(output)
    with _stdout_to_stderr():
        outcome = command.run(values)
    shown = outcome.as_json() if values.json else outcome.text
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(shown.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Or Python would fail again as it exits.
        raise
    finally:
        if output:
            write_output(output, outcome)
    with _stdout_to_stderr():
        outcome.afterwards()


def _command(name: str) -> ModuleType:
    return importlib.import_module(f"neur2sp_jax.cli.commands.{name}")


def _overview() -> str:
    lines = [f"  {name:<10} {str(_command(name).__doc__).splitlines()[0]}" for name in COMMANDS]
    usage = "usage: neur2sp COMMAND [flags]\n"
    return "\n".join([usage, *lines, "\n`neur2sp COMMAND --help` lists a command's flags."])


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        return prefix + printable(record.getMessage())


@contextlib.contextmanager
def _logging_to_stderr() -> Iterator[None]:
    def show(message: Any, *details: Any, **more: Any) -> None:
        _log.warning("%s", message)

    handler, level = logging.StreamHandler(sys.stderr), _log.level
    handler.setFormatter(_Formatter())
    _log.addHandler(handler)
    _log.propagate = False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", ExtrapolationWarning)
            warnings.simplefilter("always", FitWarning)
            warnings.showwarning = show
            yield
    finally:
        _log.removeHandler(handler)
        _log.setLevel(level)
        _log.propagate = True


@contextlib.contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Keep users' prints and solvers' banners, from Python or C, out of the result."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
