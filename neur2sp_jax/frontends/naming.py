"""Variables' and rows' names: making them distinct, ordering them, and finding families."""

import difflib
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from neur2sp_jax.errors import InputError

_MEMBER_FORMS = (r"([\[(#].*)?", r"\d[\d_]*", r"_.+")
"""What follows a family's name: `x[1]` or `x(1)`; failing that highspy's `x1`, or PuLP's `x_1`."""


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


def listed(names: Iterable[str], most: int = 6) -> str:
    """The first few names, for a message."""
    shown = list(names)
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def as_names(given: Any, argument: str, example: str) -> list[str]:
    """One name, or any collection of at least one, as a list."""
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not names or not all(isinstance(name, str) and name for name in names):
        raise InputError(f"{argument} must list names, such as {example}; it is {given!r:.80}.")
    return [str(name) for name in names]


def find_columns(wanted: Sequence[str], names: Sequence[str]) -> list[int]:
    """The positions of the `wanted` variables. A family's name stands for all its members."""
    positions = {name: position for position, name in enumerate(names)}
    members = {name: _members(name, names) for name in wanted}
    for name, found in members.items():
        claimed = {m for other in wanted if other.startswith(f"{name}_") for m in members[other]}
        _check_one_family(name, [member for member in found if member not in claimed])
    return list(dict.fromkeys(positions[name] for found in members.values() for name in found))


def _members(name: str, names: Sequence[str]) -> list[str]:
    candidates = [candidate for candidate in names if candidate.startswith(name)]
    for form in _MEMBER_FORMS:
        if found := [c for c in candidates if re.fullmatch(form, c[len(name) :], re.S)]:
            return found
    if candidates and name.endswith("_"):
        return candidates
    families = list(dict.fromkeys(map(family, names)))
    close = difflib.get_close_matches(name, [*families, *names[:1000]], 1)
    hint = f"Did you mean {close[0]!r}?" if close else f"Its variables are {listed(families)}."
    raise InputError(
        f"first_stage has {name!r}, but no variable of the model has that name. {hint}"
    )


def _check_one_family(name: str, members: list[str]) -> None:
    """Refuse to guess whether `stock_left_1` is a member of `stock`, as `stock_1` is."""
    indices = [member[len(name) + 1 :] for member in members if member.startswith(f"{name}_")]
    known = set(indices)
    numbered = next((index for index in indices if not index[:1].isalpha()), None)
    for index in (index for index in indices if index[:1].isalpha()):
        tails = (index[cut.end() :] for cut in re.finditer("_", index))
        if other := next((tail for tail in tails if tail in known), numbered):
            raise InputError(
                f"first_stage has {name!r}, which fits both {name}_{other} and {name}_{index}, "
                "and these look like different variables. List each first-stage variable by its "
                "full name, or rename one kind."
            )
