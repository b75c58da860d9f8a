"""Words, dates and truth values in a table, as the numbers that stand for them and back.

A word's number is a hash of it, and a date's is its serial number in a spreadsheet. Neither depends
on the other rows, so both stay the same as a history grows, and both may be given again as input.
"""

import contextlib
import difflib
import logging
import re
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import listed
from neur2sp_jax._base.text import suffix
from neur2sp_jax.tables.dates import (
    RECENT_DATES,
    SERIAL_ZERO,
    as_dates,
    from_serials,
    may_repeat,
    spelling,
)
from neur2sp_jax.tables.names import NameMatcher, folded, ignored_titles
from neur2sp_jax.tables.numbers import is_number
from neur2sp_jax.tables.scenarios import pivoted_cells
from neur2sp_jax.tables.sources.files import is_path, open_table
from neur2sp_jax.tables.sources.objects import as_entry, as_table
from neur2sp_jax.tables.table import DROPPING, TRUTH, Table

_MISSING = ("na", "n/a", "#n/a", "nan", "null", "none", "-")  # As an empty number is written.
_ANSWERS = {"1": "yes", "0": "no"}  # True and False will do where the history has these words.
_FEW_TWICE = 0.05  # More dates than this share repeat by design, as for several sites.
_FEW_CODES = 12
_RARER = 5  # A word that is so many times rarer than a similar one may be a slip for it.
_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Words:
    """A column of text, compared by `_word`. `spellings` grows with the history."""

    spellings: dict[float, str] = field(default_factory=dict)

    def numbers(self, texts: Sequence[str], learn: bool) -> list[float | None]:
        """Each cell's number, or `None` for a word that is new and not to be learned."""
        found: dict[str, float | None] = {f"{number:.0f}": number for number in self.spellings}
        for text, _ in Counter(texts).most_common():
            number = found.get(text) or _hashed(text)
            if number not in self.spellings and _hashed(_ANSWERS.get(text, text)) in self.spellings:
                number = _hashed(_ANSWERS[text])
            if learn and text:
                self.spellings.setdefault(number, text)
            found[text] = number if number in self.spellings else None
        return [found[text] for text in texts]

    def slips(self, texts: Sequence[str]) -> Iterator[tuple[str, str]]:
        """Each new word that may be another one mistyped, with that other."""
        learned = set(map(_word, self.spellings.values()))
        counts, by_letters = Counter(map(_word, texts)), dict[str, str]()
        for word in sorted(counts.keys() - learned):
            common = max(2, _RARER * (counts[word] - 1))
            rivals = learned | {other for other, count in counts.items() if count >= common}
            rivals.add(by_letters.setdefault(re.sub(r"\W", "", word), word))
            for near in difflib.get_close_matches(word, rivals - {word}, 1, cutoff=0.85):
                yield word, near

    def value(self, number: float) -> str:
        """The word for a number. A made-up number stands for the nearest."""
        return self.spellings[min(self.spellings, key=lambda known: abs(known - number))]

    def fault(self, text: str) -> str:
        """Why a cell has no number."""
        words = sorted(word for word in self.spellings.values() if word != text)
        return (
            f"{text[:60]!r} is not in the history{NameMatcher(words).suggestion(text)}, so nothing "
            f"is known of such a day. Give one of {listed(map(repr, words), 30)}."
        )


@dataclass(frozen=True, eq=False)
class Dates:
    """A column of dates.

    Attributes:
        example: One of them as the table held it.
        pattern: Spells a date as the table does, through `str.format`.
        recent: The last cells of the history.
    """

    example: Any
    pattern: str
    recent: Sequence[str]

    def numbers(self, texts: Sequence[str], learn: bool) -> list[float | None]:
        """Each cell's number, by its local time."""
        dates = as_dates(self.recent, [from_serials([t])[0] for t in texts])[len(self.recent) :]
        day = timedelta(days=1)
        return [(d.replace(tzinfo=None) - SERIAL_ZERO) / day if d else None for d in dates]

    def value(self, number: float) -> Any:
        """The date for a number, in the type and spelling of `example`."""
        found, example = SERIAL_ZERO + timedelta(seconds=round(86400 * number)), self.example
        if isinstance(example, date):
            units = ("year", "month", "day", "hour", "minute", "second")
            return example.replace(**{k: getattr(found, k) for k in units if hasattr(example, k)})
        if isinstance(example, np.datetime64):
            return np.datetime64(found).astype(example.dtype)
        if hasattr(example, "freq"):  # A period of pandas.
            return type(example)(found, example.freq)
        text = self.pattern.format(found) if self.pattern else str(as_entry(found))
        if not is_number(as_entry(example)):
            return text
        return int(text) if text.isdigit() else number if number % 1 else int(number)

    def fault(self, text: str) -> str:
        """Why a cell has no number."""
        return f"{text[:60]!r} is not a date. Write it like {self.recent[-1]}."


Coding: TypeAlias = Words | Dates


@dataclass(frozen=True, eq=False)
class Schema:
    """How a problem's history was read, and so how later tables of its days are.

    Attributes:
        codings: The known columns that hold no numbers, by name.
        truths: The folded titles of the columns that hold true and false.
        ignored: The folded titles of the columns that are left out.
        drop_empty: Whether a row with an empty cell is left out, rather than refused.
    """

    codings: Mapping[str, Coding] = field(default_factory=dict)
    truths: frozenset[str] = frozenset()
    ignored: frozenset[str] = frozenset()
    decimal: str | None = None
    drop_empty: bool = False

    @classmethod
    def of(
        cls,
        history: Any,
        known: Sequence[str],
        decimal: str | None = None,
        ignore: Any = (),
        drop_empty: bool = False,
    ) -> tuple["Schema", Any]:
        """The schema of a history with the columns or families `known`, and it as read."""
        schema = cls({}, frozenset(), ignored_titles(ignore, known), decimal, bool(drop_empty))
        if (table := _opened(history, known, "distribution")) is None:
            return schema, history
        if table.titles and not len(table):
            raise table.error(table.header, "there is no row below this header. Add the history.")
        if (wide := pivoted_cells(table, known)) is not table:
            table = history = wide
        places = {
            k: at for k, at in _places(table, known).items() if folded(k) not in schema.ignored
        }
        found = {name: _coding(table, place) for name, place in places.items()}
        truths = [
            folded(title)
            for place, title in enumerate(table.titles)
            if isinstance(table.examples.get(title), bool | np.bool_)
            or (table.columns[place].dtype == object and table.has_truths(place))
        ]
        codings = {name: coding for name, coding in found.items() if coding}
        schema = replace(schema, codings=codings, truths=frozenset(truths))
        read = schema.table(table, "distribution", learn=True)
        return schema, history if read is table else read

    def table(
        self, given: Any, what: str, names: Sequence[str] = (), *, learn: bool = False
    ) -> Any:
        """Rows of days with numbers for their words and dates. What needs no change is returned.

        `names` help to find a file's table. A new word is refused, unless it is to be learned.
        """
        if not (self.codings or self.ignored or self.decimal or self.drop_empty):
            return given
        matcher = NameMatcher(list(dict.fromkeys([*self.codings, *names])))
        if (table := _opened(given, matcher.names, what)) is None:
            return given
        table = pivoted_cells(table, list(self.codings))
        table = replace(table.without(self.ignored, matcher), decimal=self.decimal)
        table = self._complete_rows(table) if self.drop_empty else table
        coded = self.coded(table, learn)
        # As text, they still label the rows.
        texts = [
            own if own.dtype == object else np.array(from_serials(table.texts(place)), object)
            for place, own in enumerate(table.columns)
            if own is not coded.columns[place]
        ]
        titles, columns = ("",) * len(texts) + coded.titles, (*texts, *coded.columns)
        index = table.index or int(table.titles[:1] == ("",))  # As pandas writes its index.
        return replace(coded, titles=titles, columns=columns, index=index + len(texts))

    def coded(self, table: Table, learn: bool = False) -> Table:
        """The table with numbers in its columns of words and dates."""
        matcher, columns = NameMatcher(list(self.codings)), list(table.columns)
        for place, title in enumerate(table.titles):
            if (index := matcher.find(title)) is None:
                continue
            coding, texts = self.codings[matcher.names[index]], table.texts(place)
            for slip in coding.slips(texts) if learn and isinstance(coding, Words) else ():
                _log.warning("%s, column %s: %r counts apart from %r.", table.source, title, *slip)
            columns[place] = np.array(coding.numbers(texts, learn), float)
            for row in np.flatnonzero(np.isnan(columns[place]))[:1]:
                empty = "the cell is empty. Fill it in." + DROPPING * (len(table) > 1)
                raise table.error(
                    table.rows[row], coding.fault(texts[row]) if texts[row] else empty, title
                )
        return replace(table, columns=tuple(columns))

    def shown(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Named numbers as the history has them: as words, dates, truth values or numbers."""
        found = dict(values)
        for name, number in values.items():
            if name in self.codings:
                found[name] = self.codings[name].value(number)
            elif self.truths and number in (0, 1) and folded(name) in self.truths:
                found[name] = bool(number)
        return found

    def said(self, name: str, number: float) -> str:
        """A value, for a message."""
        return str(self.codings[name].value(number)) if name in self.codings else f"{number:g}"

    def _complete_rows(self, table: Table) -> Table:
        matcher, gaps = NameMatcher(list(self.codings)), {}
        for place, title in enumerate(table.titles):
            index = matcher.find(title)
            if index is not None or not table.is_label(place) or table.has_truths(place):
                words = index is not None and isinstance(self.codings[matcher.names[index]], Words)
                blanks = ("", *(() if words else _MISSING))
                gaps[title] = np.array([text.lower() in blanks for text in table.texts(place)])
        lacking = np.any([np.zeros(len(table), bool), *gaps.values()], axis=0)
        where = listed(title for title, empty in gaps.items() if empty.any())
        if lacking.any() and lacking.all():
            raise InputError(f"Every row of {table.source} has an empty cell, in {where}.")
        if lacking.any():
            _log.warning(
                "%s: left out %d of %d rows, for empty cells in %s.",
                *(table.source, lacking.sum(), len(table), where),
            )
        return table.where(~lacking)


PLAIN = Schema()


def _word(text: str) -> str:
    """A cell without its letter case, its spacing, and the punctuation of a sentence around it."""
    return folded(text).lstrip("'\" ").rstrip("'\" .,;:!") or folded(text)


def _hashed(text: str) -> float:
    return float(2**32 + zlib.crc32(ascii(_word(text)).encode()))


def _opened(given: Any, names: Sequence[str], what: str) -> Table | None:
    with contextlib.suppress(InputError):  # It may be a distribution, or its reader says why not.
        if is_path(given):
            return None if suffix(Path(given)) == ".npy" else open_table(given, NameMatcher(names))
        parts = given.values() if isinstance(given, Mapping) else ()
        if not any(callable(part) or hasattr(part, "rvs") for part in parts):
            return as_table(given, what)
    return None


def _places(table: Table, known: Sequence[str]) -> dict[str, int]:
    """The columns that are `known` by their own title, or in a family that has no numbers."""
    matcher, found = NameMatcher(table.titles), {}
    for name in known:
        member = re.compile(rf"{re.escape(name.rstrip('_'))}[\[(#_\d]")
        family = {title: place for place, title in enumerate(table.titles) if member.match(title)}
        if (place := matcher.find(name)) is not None:
            found[name] = place
        elif not any(map(table.has_values, family.values())):
            found |= family
    return found


def _coding(table: Table, place: int) -> Coding | None:
    """By most of the column's cells, so that a slip in one is reported as such."""
    title = table.titles[place]
    if not (titled := folded(title) == "date") and all(map(is_number, table.columns[place])):
        return None
    if not (texts := [text for text in table.texts(place) if text]):
        raise table.error(
            table.header, "it is empty. Fill it in, or take it out of `known`.", title
        )
    cells = from_serials(texts) if titled else texts
    dates = [(text, day) for text, day in zip(cells, as_dates(cells), strict=True) if day]
    if 2 * len(dates) > len(texts) and (titled or not is_number(dates[0][0])):
        again = [day for day, count in Counter(day for _, day in dates).items() if count > 1]
        if 0 < len(again) <= _FEW_TWICE * len(dates) and not may_repeat(again[0]):
            _log.warning("%s has %s twice. Both rows count.", table.source, as_entry(again[0]))
        recent = [text for text, _ in dates[-RECENT_DATES:]]
        return Dates(table.examples.get(title, texts[0]), spelling(dates), recent)
    counts = Counter(_word(text) for text in texts if text.lower() not in _MISSING)
    words = [word for word in counts.elements() if not (is_number(word) or word in TRUTH)]
    codes = len(counts) <= _FEW_CODES and len(words) > len(set(words))  # As lines 1, 2 and 2b are.
    if 2 * len(words) <= counts.total() and not codes:
        return None
    if titled or len(counts) > max(_FEW_CODES, 0.9 * len(texts)):
        raise table.error(
            table.header,
            f"{texts[0][:60]!r} is neither a date that can be read, nor one of a few words that "
            "recur. Write dates like 2030-01-31, or take the column out of `known`.",
            title,
        )
    return Words()
