"""Titled columns of cells, whatever they came from."""

import contextlib
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.tables.names import LABEL, NameMatcher, folded
from neur2sp_jax.tables.numbers import DECIMALS, Cell, as_text, is_number, parse_cells

_PLAIN = re.compile(r"[0-9eE.+-]*")
_TRUTH = {"true": "1", "false": "0"}


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of one length. Each is a float array, or an object array of `Entry`.

    Attributes:
        source: The file or the argument, as messages name it.
        rows: Each row's number in the source.
        header: The header's row number, if the source has one.
        index: How many of the first columns are a frame's index, and so labels by any title.
        separator: What separated the cells, if they were text.
    """

    source: str
    titles: tuple[str, ...]
    columns: tuple[Array, ...]
    rows: Array
    header: int | None = None
    index: int = 0
    separator: str = ""

    def __len__(self) -> int:
        return len(self.rows)

    def error(self, row: int | None, message: str) -> InputError:
        """An error that names the source and a row number."""
        return InputError(f"{self.source}{'' if row is None else f', row {row}'}: {message}")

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
        return any(text.lower() in _TRUTH for text in self.texts(place))

    def is_label(self, place: int) -> bool:
        """Whether a column describes its rows, by its title, position or lack of numbers."""
        title = folded(self.titles[place])
        first = place < self.index or (place == 0 and not title and len(self.titles) > 1)
        return first or title in LABEL or not self.has_numbers(place)

    def name_column(self, matcher: NameMatcher) -> int | None:
        """The column that spells the most names, if it spells more than the titles do."""
        places = [p for p, c in enumerate(self.columns) if c.dtype == object or p < self.index]
        counts = {place: matcher.count(self.texts(place)) for place in places}
        best = max(counts, key=counts.__getitem__, default=None)
        return best if best is not None and counts[best] > matcher.count(self.titles) else None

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
        if decimal not in (None, *DECIMALS):
            raise InputError(f"decimal is {decimal!r}. Choose 'point' or 'comma'.")
        cells = np.column_stack([self.columns[place] for place in places])
        written = np.zeros(cells.shape, bool)
        if cells.dtype == object:
            written.flat[:] = [isinstance(entry, str) for entry in cells.flat]
        values = np.where(written, 0.0, cells).astype(float)
        for row, column in np.argwhere(~np.isfinite(values))[:1]:
            what = "is empty" if np.isnan(values[row, column]) else "is not a finite number"
            raise InputError(
                f"{self.source}, row {self.rows[row]}, column {self.titles[places[column]]}: the "
                f"cell {what}. Put a number there, or delete the row."
            )
        texts = cells[written].tolist()
        if any(text.lower() in _TRUTH for text in set(texts) if len(text) <= len("false")):
            texts = [_TRUTH.get(text.lower(), text) for text in texts]
        pointed = decimal == "point" or (decimal is None and self.separator == ",")
        parsed = _plain_numbers(texts) if pointed or not texts else None
        if parsed is None:
            rows, columns = np.nonzero(written)
            sites = zip(texts, self.rows[rows].tolist(), np.take(places, columns), strict=True)
            found = [Cell(text, row, self.titles[p], p == percent) for text, row, p in sites]
            parsed = np.array(parse_cells(found, self.source, self.separator, decimal))
        values[written] = parsed
        return values


def _plain_numbers(texts: list[str]) -> Array | None:
    """Cells as programs write them, which numpy reads many times faster than `parse_cells`."""
    with contextlib.suppress(ValueError):
        if _PLAIN.fullmatch("".join(texts)):
            values = np.array(texts, float)
            return values if np.isfinite(values).all() else None
    return None
