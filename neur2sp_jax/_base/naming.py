"""Names of variables, rows and values: making them distinct, ordering them, finding families."""

import bisect
import difflib
import re
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from neur2sp_jax._base.errors import InputError

_MEMBER_FORMS = (r"([\[(#].*)?", r"\d[\d_]*", r"_.+")
"""What follows a family's name: `x[1]` or `x(1)`; failing that highspy's `x1`, or PuLP's `x_1`."""

_OWNERS = {"first_stage": "variable of the model", "known": "column of the distribution"}


def distinct(names: Sequence[str]) -> list[str]:
    """The names, with each repeated one followed by its position."""
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name}#{index}" for index, name in enumerate(names)]


def natural_order(name: str) -> list[Any]:
    """A sort key that puts `x2` before `x10`."""
    parts = re.split(r"([0-9]+)", name)
    return [(len(part), part) if place % 2 else part for place, part in enumerate(parts)]


def family(name: str) -> str:
    """A name without its index: `demand` for `demand_3`, `demand3` and `demand[north]`."""
    return re.split(r"[\[(_\d]", name, maxsplit=1)[0]


def stem(name: str) -> str:
    """A name up to its first number or bracket: `net_load` for `net_load_1_0`."""
    return re.split(r"[\[(\d]", name, maxsplit=1)[0].rstrip("_ ") or name


def listed(names: Iterable[str], most: int = 6) -> str:
    """The first few names, for a message. One with a backtick is quoted, so that it stays text."""
    shown = [repr(name) if "`" in name else name for name in names]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def as_names(given: Any, argument: str, example: str) -> list[str]:
    """One name, or any collection of at least one, as a list."""
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not names or not all(isinstance(name, str) and name for name in names):
        raise InputError(f"{argument} must list names, such as {example}; it is {given!r:.80}.")
    return [str(name) for name in names]


def find_columns(
    wanted: Sequence[str],
    names: Sequence[str],
    argument: str = "first_stage",
    *,
    joined: bool = False,
) -> list[int]:
    """The positions of the `wanted` names. A family's name stands for all its members.

    Args:
        argument: `first_stage` or `known`, for messages.
        joined: Whether any index may follow its family's name directly, as in highspy.
    """
    positions = {name: position for position, name in enumerate(names)}
    ordered = sorted(names)
    readings = {name: _readings(name, ordered, joined) for name in wanted}
    members = []
    for name, found in readings.items():
        if not found:
            raise _unknown(name, names, argument)
        if found != [[name]]:
            longer = (other for other in readings if other != name and other.startswith(name))
            claimed = {m for other in longer for reading in readings[other] for m in reading}
            own = [rest for reading in found if (rest := [m for m in reading if m not in claimed])]
            if pair := _rivals(name, own, joined):
                raise InputError(
                    f"{argument} has {name!r}, which fits both {pair[0]} and {pair[1]}, and these "
                    "look like different things. List each by its full name, or rename one kind."
                )
            found = [reading for reading in found if set(reading) - claimed] or found
        members += sorted(map(positions.__getitem__, found[0]))
    return list(dict.fromkeys(members))


def _readings(name: str, ordered: list[str], joined: bool) -> list[list[str]]:
    """Each set of names that `name` could stand for."""
    start, end = (bisect.bisect_left(ordered, edge) for edge in (name, name + chr(sys.maxunicode)))
    candidates = ordered[start:end]
    plain, digits, underscored, lettered = (
        [c for c in candidates if re.fullmatch(form, c[len(name) :], re.S)]
        for form in (*_MEMBER_FORMS, r"[^_].*")
    )
    if plain:
        return [plain]
    if joined and digits and all(c[len(name) + 1].isalpha() for c in underscored):
        return [digits]
    found = [digits or (lettered if joined else []), underscored]
    if name.endswith("_") and not any(found):
        found = [candidates]
    return [reading for reading in found if reading]


def _rivals(name: str, readings: list[list[str]], joined: bool) -> tuple[str, str] | None:
    """Two names that fit `name` but look unrelated, as `stock_1` and `stock_left_1` do."""
    if len(readings) != 1:
        return (readings[0][0], readings[1][0]) if readings else None
    indices = {m[len(name) :].removeprefix("_"): m for m in readings[0]}
    if not (joined or readings[0][0].startswith(f"{name}_")):
        return None
    numbered = next((index for index in indices if not index[:1].isalpha()), None)
    for index in (index for index in indices if index[:1].isalpha()):
        cuts = range(1, len(index)) if joined else (cut.end() for cut in re.finditer("_", index))
        other = next((index[cut:] for cut in cuts if index[cut:] in indices), numbered)
        if other:
            return indices[other], indices[index]
    return None


def _unknown(name: str, names: Sequence[str], argument: str) -> InputError:
    families = list(dict.fromkeys(map(family, names)))
    close = difflib.get_close_matches(name, [*families, *names[:1000]], 1)
    hint = f"Did you mean {close[0]!r}?" if close else f"There are {listed(families)}."
    return InputError(f"{argument} has {name!r}, but no {_OWNERS[argument]} has that name. {hint}")
