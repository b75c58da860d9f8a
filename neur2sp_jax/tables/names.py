"""Matches titles to names, and knows the titles that have a meaning of their own."""

import difflib
import functools
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from neur2sp_jax._base.errors import InputError

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n", "'")

PROBABILITY = ("probability", "probabilities", "prob", "p", "weight")
AMBIGUOUS = ("p", "weight")
"""Titles of a probability column that a price or a mass may have as well."""

SCENARIO = ("scenario", "scenarios", "scenario id", "scenario name", "szenario", "escenario")
NOTE = ("note", "notes", "comment")
LABEL: tuple[str, ...] = (*SCENARIO, *NOTE, "id", "index", "no", "#", "name", "label", "unnamed: 0")
LABEL += ("date", "day", "week", "year", "time")
NAME = ("name", "names", "variable", "var", "column", "parameter")
VALUE = ("value", "values", "x", "decision", "wert", "valeur", "valor")


@functools.lru_cache(4096)  # Finding a header folds the same cells under each separator.
def folded(name: str) -> str:
    """A name without its letter case and spacing. An underscore counts as a space."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


class NameMatcher:
    """Matches cells to names: exactly, or else in any letter case where that is unambiguous."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self._exact = {name: index for index, name in enumerate(names)}
        self._loose: dict[str, int | None] = {}
        for index, key in enumerate(map(folded, names)):
            self._loose[key] = None if key in self._loose else index

    def find(self, cell: str) -> int | None:
        """The position of the name that `cell` spells, or `None`."""
        escaped = cell.startswith("'") and cell[1:].lstrip(" ").startswith(FORMULA_STARTS)
        for text in (cell[1:], cell) if escaped else (cell, cell.lstrip("# ")):
            index = self._exact[text] if text in self._exact else self._loose.get(folded(text))
            if index is not None:
                return index
        return None

    def count(self, cells: Iterable[str]) -> int:
        """How many different names the cells spell."""
        return len(set(map(self.find, set(cells))) - {None})

    def suggestion(self, word: str) -> str:
        """A question that offers the nearest name, or nothing if none is near."""
        near = difflib.get_close_matches(word[:200], [name[:200] for name in self.names], 1)
        return f" (is it {near[0]!r}?)" if near else ""


def ignored_titles(ignore: Any, names: Sequence[str]) -> frozenset[str]:
    """The folded titles in `ignore`: a list of them, or one text with commas between them."""
    if ignore is None:
        return frozenset()
    if not isinstance(ignore, Iterable):
        raise InputError(f"`ignore` is {ignore!r}. Give a list of column titles.")
    titles = [str(t).strip() for t in (ignore.split(",") if isinstance(ignore, str) else ignore)]
    for title in titles:
        if title in names:
            raise InputError(f"Cannot ignore {title!r}: the problem needs its value. Keep it.")
    return frozenset(map(folded, titles)) - {""}
