"""Titled columns of cells, whatever they came from."""

import contextlib
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.tables.names import LABEL, NameMatcher, folded
from neur2sp_jax.tables.numbers import DECIMALS, as_text, is_number, spelled

_PLAIN = re.compile(r"[0-9eE.+-]*")
TRUTH = {"true": "1", "false": "0"}
DROPPING = " From a builder's history, `drop_empty=True` leaves such rows out."


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of one length. Each is a float array, or an object array of `Entry`.

    Attributes:
        source: The file or the argument, as messages name it.
        rows: Each row's number in the source.
        header: The header's row number, if the source has one.
        index: How many of the first columns are a frame's index, and so labels by any title.
        separator: What separated the cells, if they were text.
        decimal: The decimal mark, if it was stated for the table itself.
        examples: By title, a value as the source held it, if the source has types.
    """

    source: str
    titles: tuple[str, ...]
    columns: tuple[Array, ...]
    rows: Array
    header: int | None = None
    index: int = 0
    separator: str = ""
    decimal: str | None = None
    examples: Mapping[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    def error(self, row: int | None, message: str, column: str | None = None) -> InputError:
        """An error that names the source, and any row number and column title."""
        where = self.source if row is None else f"{self.source}, row {row}"
        return InputError(f"{where}{'' if column is None else f', column {column}'}: {message}")

    def titled(self, words: Sequence[str]) -> list[int]:
        """The columns with one of these folded titles, in the order of `words`."""
        titles = [folded(title) for title in self.titles]
        return [place for word in words for place, title in enumerate(titles) if title == word]

    def texts(self, place: int) -> list[str]:
        """A column as text."""
        return [as_text(entry) for entry in self.columns[place].tolist()]

    def has_numbers(self, place: int) -> bool:
        """Whether any cell of a column is a number."""
        return any(map(is_number, self.columns[place]))

    def has_values(self, place: int) -> bool:
        """Whether a column has numbers, or truth values, which count as 1 and 0 when asked for."""
        return self.has_numbers(place) or self.has_truths(place)

    def has_truths(self, place: int) -> bool:
        """Whether any cell of a column spells true or false."""
        return any(text.lower() in TRUTH for text in self.texts(place))

    def is_label(self, place: int) -> bool:
        """Whether a column describes its rows, by its title, position or lack of numbers."""
        title = folded(self.titles[place])
        first = place < self.index or (place == 0 and not title and len(self.titles) > 1)
        return first or title in LABEL or not self.has_numbers(place)

    def name_column(self, matcher: NameMatcher) -> int | None:
        """The column that spells the most names, if it spells more than the titles do."""
        if (titled := matcher.count(self.titles)) == len(matcher.names):
            return None
        places = [p for p, c in enumerate(self.columns) if c.dtype == object or p < self.index]
        counts = {place: matcher.count(self.texts(place)) for place in places}
        best = max(counts, key=counts.__getitem__, default=None)
        return best if best is not None and counts[best] > titled else None

    def without(self, ignored: Collection[str], matcher: NameMatcher) -> "Table":
        """The table without the columns whose folded titles are `ignored`, except needed ones."""
        kept = [
            place
            for place, title in enumerate(self.titles)
            if folded(title) not in ignored or title in matcher.names
        ]
        return replace(
            self,
            titles=tuple(self.titles[place] for place in kept),
            columns=tuple(self.columns[place] for place in kept),
            index=sum(place < self.index for place in kept),
        )

    def where(self, kept: Array) -> "Table":
        """The table with the rows of a mask, or at these positions."""
        return replace(self, columns=tuple(c[kept] for c in self.columns), rows=self.rows[kept])

    def numbers(
        self, places: Sequence[int], decimal: str | None, percent: int | None = None
    ) -> Array:
        """These columns as finite numbers, `(rows, places)`. Column `percent` may hold `25%`."""
        if (decimal := self.decimal if decimal is None else decimal) not in (None, *DECIMALS):
            raise InputError(f"`decimal` is {decimal!r}. Choose 'point' or 'comma'.")
        cells = np.column_stack([self.columns[place] for place in places])
        written = np.zeros(cells.shape, bool)
        if cells.dtype == object:
            written.flat[:] = [isinstance(entry, str) for entry in cells.flat]
        values = np.where(written, 0.0, cells).astype(float)
        for row, column in np.argwhere(~np.isfinite(values))[:1]:
            what = "is empty" if np.isnan(values[row, column]) else "is not a finite number"
            message = f"the cell {what}. Put a number there, or delete the row."
            message += DROPPING * (what == "is empty" and len(self) > 1)
            raise self.error(self.rows[row], message, self.titles[places[column]])
        texts = cells[written].tolist()
        if any(text.lower() in TRUTH for text in set(texts) if len(text) <= len("false")):
            texts = [TRUTH.get(text.lower(), text) for text in texts]
        if decimal is None and self.separator == "," and "," not in "".join(texts):
            decimal = "point"
        rows, columns = np.nonzero(written)
        values[written] = self._parsed(texts, rows, np.take(places, columns), decimal, percent)
        return values

    def _parsed(
        self, texts: list[str], rows: Array, places: Array, decimal: str | None, percent: int | None
    ) -> Any:
        """Read all cells under the one convention that fits them, and never guess between two."""
        if decimal == "point" and _PLAIN.fullmatch("".join(texts)):
            with contextlib.suppress(ValueError):  # numpy reads such cells many times faster.
                if np.isfinite(values := np.array(texts, float)).all():
                    return values
        readings = {
            name: [spelled(t, name, p == percent) for t, p in zip(texts, places, strict=True)]
            for name in ([decimal] if decimal else DECIMALS)
        }
        closest = min(readings, key=lambda name: readings[name].count(None))
        complete = [numbers for numbers in readings.values() if None not in numbers]
        if complete and complete[0] == complete[-1]:
            return complete[0]
        if complete:
            at = int((np.array(complete[0]) != np.array(complete[1])).argmax())
            fault = (
                f"{texts[at]!r} is ambiguous: it could be {complete[0][at]:g} or "
                f"{complete[1][at]:g}. Say which with `decimal='point'` or `decimal='comma'`."
            )
        else:
            fault = _fault(texts[at := readings[closest].index(None)], closest)
            fault += DROPPING * (not texts[at] and len(self) > 1)
        raise self.error(self.rows[rows[at]], fault, self.titles[places[at]])


def _fault(text: str, decimal: str) -> str:
    """Why a cell is no number under the convention of the others, and what to do."""
    if not text:
        return "the cell is empty. Fill it in, or delete the row."
    if text.startswith("="):
        return "the formula has no saved result. Open the file in a spreadsheet and save it."
    if is_number(text) and "%" not in text:
        return f"{text!r} does not use the decimal {decimal} as others do. Use one."
    return f"{text[:40]!r} is not a finite number. Replace it with one."
