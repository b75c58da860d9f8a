"""Runs one command, prints its result, and keeps everything else out of standard output."""

import contextlib
import dataclasses
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from neur2sp_jax._base.messages import spelled
from neur2sp_jax._base.text import printable
from neur2sp_jax.cli import commands, flags
from neur2sp_jax.cli.catalogue import COMMANDS, EVERY_COMMAND
from neur2sp_jax.cli.outcome import check_output, write_output
from neur2sp_jax.cli.spelling import keep_as_text, with_flags
from neur2sp_jax.embedding import ExtrapolationWarning
from neur2sp_jax.embedding.surrogate.quality import FitWarning
from neur2sp_jax.fitting.recipes import RECIPES

_log = logging.getLogger("neur2sp_jax")


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        return prefix + printable(spelled(record.getMessage()))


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


@_logging_to_stderr()
def run_command(name: str, words: Sequence[str]) -> None:
    """Run the command `name` with the flags in `words`."""
    values, own = flags.parse(name, words, RECIPES), COMMANDS[name].flags + EVERY_COMMAND
    keep_as_text(values.flag_values_dict().values())
    _log.setLevel(logging.WARNING if values.quiet else logging.INFO)
    for word in words:
        flag = word.lstrip("-").partition("=")[0]
        if word.startswith("--") and flag in values and flag not in own:
            _log.warning("`%s` does not use --%s.", name, flag)
    if (output := values.output if "output" in own else None) is not None:
        check_output(output)
    with _stdout_to_stderr():
        outcome = getattr(commands, name)(values)
    outcome = dataclasses.replace(outcome, data=with_flags(outcome.data))
    shown = outcome.as_json() if values.json else outcome.show(outcome.data)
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
