"""How a message names a setting: as the Python argument, in backticks.

So a remedy reads "Raise `time_limit`", "Use `certify=True`" or "Try `solve(improve=SECONDS)`".
A user's own name is quoted with `repr` instead. Whatever shows a message passes it through
`spelled`, which changes nothing unless the command line has asked for its flags.
"""

import contextlib
from collections.abc import Callable, Iterator

_rules: list[Callable[[str], str]] = []


def spelled(message: str) -> str:
    """The message, with each argument named as its reader would type it."""
    return _rules[-1](message) if _rules else message


@contextlib.contextmanager
def spelling(rule: Callable[[str], str]) -> Iterator[None]:
    """Let `rule` rewrite the messages that any thread shows during the block."""
    _rules.append(rule)
    try:
        yield
    finally:
        _rules.remove(rule)
