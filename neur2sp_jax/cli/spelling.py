"""Turns the Python arguments that a message names in backticks into flags.

`verify=8` becomes --verify=8, `domain=False` --nodomain, and `solve(improve=60)` the command
`neur2sp solve --improve=60`. An argument with no flag stays, as does a call of any other function.
"""

import contextlib
import re
from collections.abc import Iterable, Iterator
from typing import Any

from neur2sp_jax._base.messages import rules, spelled
from neur2sp_jax.cli.catalogue import COMMANDS

_FLAGS = {flag for command in COMMANDS.values() for flag in command.flags}
_SPELLED_OTHERWISE = {
    r"ignore": "--ignore_columns",
    r"x": "--decision",
    r"risk": "--cvar_level",
    r"risk=CVaR\((\S+), (\S+)\)": r"--cvar_level=\1 --cvar_weight=\2",
    r"workers=ADDRESS": "--scheduler=ADDRESS",
    r"with_slack": "--slack_penalty=COST",
    r"Solution\.decision\(\)": "--output",
    r"problem\.input_names": "`neur2sp inspect --template=FILE`",
}
_MESSAGE_KEYS = ("notes", "note", "advice", "verdict", "warning")

# Ours stand between spaces and punctuation, so one inside a path or a longer name is not.
_NAMED = r"(?<![^\s(])`(?P<code>[^`\n]+)`(?=[.,;:)]*(?:\s|$))"
_REPR = r"""(?<!\w)(?P<quote>['"])(?:\\.|(?!(?P=quote))[^\\\n])*(?P=quote)(?!\w)"""

_users_text: set[str] = set()


@contextlib.contextmanager
def naming_flags() -> Iterator[None]:
    """Show flags in all messages during the block."""
    rules.append(as_flags)
    try:
        yield
    finally:
        rules.remove(as_flags)
        _users_text.clear()


def keep_as_text(names: Iterable[object]) -> None:
    """Leave these names and paths of the user's as they are, wherever a message has them."""
    for name in (name for name in map(str, names) if "`" in name):
        _users_text.update(part for part in (name, *name.split("/")) if part.count("`") > 1)


def as_flags(message: str) -> str:
    """The message as a user of the command line needs it."""
    own = map(re.escape, sorted(_users_text, key=len, reverse=True))
    return re.sub(
        "|".join([*own, _REPR, _NAMED]),
        lambda match: (match["code"] and _typed(match["code"])) or match[0],
        message,
    )


def with_flags(data: Any, is_message: bool = False) -> Any:
    """A result, with flags in its messages. Names, labels and paths are not touched."""
    if isinstance(data, dict):
        return {key: with_flags(value, key in _MESSAGE_KEYS) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [with_flags(item, is_message) for item in data]
    return spelled(data) if is_message and isinstance(data, str) else data


def _typed(code: str) -> str | None:
    """What to type for a Python argument or call, if the command line has it."""
    for pattern, flag in _SPELLED_OTHERWISE.items():
        if match := re.fullmatch(pattern, code):
            return match.expand(flag)
    if (call := re.fullmatch(r"(\w+)\((.*)\)", code)) and call[1] in COMMANDS:
        flags = [_typed(argument) for argument in call[2].split(", ") if argument]
        return None if None in flags else f"`{' '.join(['neur2sp', call[1], *map(str, flags)])}`"
    name, assigned, value = code.partition("=")
    if name not in _FLAGS:
        return None
    if value == "False":
        return f"--no{name}"
    return f"--{name}" if value == "True" else f"--{name}{assigned}" + value.strip("'\"")
