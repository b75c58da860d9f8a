"""How a message names a setting: as the Python argument, in backticks.

So a remedy reads "Raise `time_limit`", "Use `certify=True`" or "Try `solve(improve=SECONDS)`".
A user's own name is quoted with `repr` instead. Whatever shows a message passes it through
`spelled`, which changes nothing unless the command line has asked for its flags.
"""

from collections.abc import Callable

rules: list[Callable[[str], str]] = []
"""While the command line runs, this holds its rule for the messages that any thread shows."""


def spelled(message: str) -> str:
    """The message, with each argument named as its reader would type it."""
    return rules[-1](message) if rules else message
