"""Finds the command, runs it, and turns errors into messages and exit statuses."""

import errno
import sys
from collections.abc import Callable, Sequence

import neur2sp_jax
from neur2sp_jax._base.errors import INTERRUPTED, InputError, Neur2SPError
from neur2sp_jax._base.messages import spelled
from neur2sp_jax._base.text import printable
from neur2sp_jax.cli import flags
from neur2sp_jax.cli.catalogue import COMMANDS, EVERY_COMMAND
from neur2sp_jax.cli.spelling import naming_flags

_HELP = {"-h", "--help", "--helpfull", "--helpshort", "help"}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `neur2sp`. Returns 0 when done, 2 for bad input and 1 for anything else."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    is_command = words and words[0] in COMMANDS and not _HELP & set(words)
    with naming_flags():
        return _status_of(_run if is_command else _explain, words)


def _run(words: list[str]) -> int:
    from neur2sp_jax.cli import signals  # Here, so that help waits for neither numpy nor a solver.

    def run_until_signalled(words: list[str]) -> int:
        with signals.stopping_on_signals():
            from neur2sp_jax.cli.running import run_command

            run_command(words[0], words[1:])
        return 0

    status = _status_of(run_until_signalled, words)
    signals.exit_past_solves(status)
    return status


def _explain(words: list[str]) -> int:
    if words == ["--version"]:
        print(neur2sp_jax.__version__)
    elif words and words[0] in _HELP:
        print("usage: neur2sp COMMAND [flags]\n")
        print(*(f"  {name:<10} {command.summary}" for name, command in COMMANDS.items()), sep="\n")
        print("\n`neur2sp COMMAND --help` lists a command's flags.")
    elif words and (name := words[0]) in COMMANDS:
        print(f"usage: neur2sp {name} [flags]\n\n{COMMANDS[name].summary}\n")
        print(flags.describe(COMMANDS[name].flags + EVERY_COMMAND))
    else:
        problem = f"{words[0]!r} is not a command" if words else "Give a command"
        raise InputError(f"{problem}. Choose from {', '.join(COMMANDS)}; see `neur2sp --help`.")
    return 0


def _status_of(action: Callable[[list[str]], int], words: list[str]) -> int:
    try:
        return action(words)
    except BrokenPipeError:
        return 1
    except (Neur2SPError, OSError, MemoryError) as error:
        full = isinstance(error, OSError) and error.errno == errno.ENOSPC
        advice = ". The disk is full: free some space, and run again to resume." if full else ""
        message = printable(spelled(str(error))) or "out of memory."
        print(f"neur2sp: {message}{advice}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print(INTERRUPTED, file=sys.stderr)
        return 1
