"""Finds rows that sum or average the others, by their numbers and by their labels.

Honest scenarios do that too: the middle of a grid is the mean of the rest, and 30 is 10 + 20. So a
match counts by how unlikely it is by chance, and by whether the row's label stands out. No row is
ever dropped. A sure summary is refused, and a likely one is kept with a warning.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.tables.names import folded
from neur2sp_jax.tables.numbers import is_number

RARE, UNLIKELY, POSSIBLE = 1e-3, 0.02, 0.1
"""Chances of a coincidence below which a match counts: with a part of the table, with all of it,
and in a row whose label stands out."""

_TOTAL = re.compile(
    "totals?|grand total|sum|subtotal|summe|gesamt|gesamtergebnis|insgesamt|zwischensumme|somme|"
    "total général|suma|total general|totale|somma|totaal|soma|summa|totalt|razem|celkem|yhteensä|"
    "összesen|toplam|итого|всего|сумма|合计|总计|合計|総計|합계"
)
"""Labels that make a row a summary when they stand first in it."""

_STATISTIC = re.compile(
    rf"\b({_TOTAL.pattern}|all|overall|mean|average|avg|median|min|minimum|max|maximum|std|stdev|"
    "count|mittelwert|mittel|durchschnitt|moyenne|media|média|promedio|gemiddelde|medel|średnia|"
    "среднее|平均|평균)\\b"
)
"""Words that a scenario's label may have as well, as in good, average and bad."""

_NOISE = 1e-9
"""Relative. What arithmetic and a spreadsheet's ten printed digits leave of an exact match."""


@dataclass(frozen=True)
class Summary:
    """Row `row` is, or if not `sure` may be, `what`."""

    row: int
    what: str
    sure: bool


def named_total(labels: list[str]) -> Summary | None:
    """The first row that is called a total, whatever its numbers."""
    for text in dict.fromkeys(labels):
        if _TOTAL.fullmatch(folded(text).strip(" :.")):
            return Summary(labels.index(text), "a total", True)
    return None


def find_summary(values: Array, labels: Sequence[list[str]]) -> Summary | None:
    """The row of `values` that is most surely a summary of other rows, if any."""
    if len(values) < 3 or not values.any():
        return None
    worded, odd = np.zeros((2, len(values)), bool)
    for column in labels:
        words = {t for t in set(column) if _STATISTIC.search(folded(t))}
        marks = np.array([text in words for text in column])
        worded |= marks & (2 * marks.sum() <= len(values))
        odd |= _odd(column)
    values = values / abs(values).max() if abs(values).max() > 1e100 else values
    marked = worded | odd
    found = [*_by_labels(values, worded, odd), *_by_numbers(values, marked)]
    kept = np.setdiff1d(np.arange(len(values)), [summary.row for summary in found])
    if found and len(kept) > 2:  # A row of means hides a row of sums that leaves it out.
        hidden = _by_numbers(values[kept], marked[kept])
        found += [replace(summary, row=kept[summary.row]) for summary in hidden]
    # A label such as `s7` vouches for its row. A bare number may have been filled in by a program.
    vouched = any(re.search(r"\d", c[0]) and not is_number(c[0]) for c in labels)
    found = [replace(s, sure=s.sure and bool(marked[s.row] or not vouched)) for s in found]
    return max(found, key=lambda summary: summary.sure, default=None)


def _odd(column: list[str]) -> Array:
    """The labels that break a pattern such as `s1, s2, ...`, or are empty among full ones."""
    shapes = [re.sub(r"\d+", "0", text) for text in column]
    usual, count = Counter(shapes).most_common(1)[0]
    if 2 * count > len(shapes) or (count > 1 and "0" in usual and len(shapes) - count <= 8):
        return np.array([shape != usual for shape in shapes])
    return np.array([not text for text in column])


def _by_labels(values: Array, worded: Array, odd: Array) -> Iterator[Summary]:
    """Rows whose labels stand out, against statistics of the rows whose labels do not."""
    rest, marked = values[~(worded | odd)], np.flatnonzero(worded | odd)
    if len(rest) < 2 or not len(marked):
        return
    statistics = {
        "sum": rest.sum(0),
        "mean": rest.mean(0),
        "median": np.median(rest, axis=0),
        "minimum": rest.min(0),
        "maximum": rest.max(0),
        "standard deviation": rest.std(0, ddof=1),
    }
    slack = _rounding(values[marked], rest)
    for name, target in statistics.items():
        for row in marked[_near(values[marked], target, slack).all(1)]:
            central = name in ("mean", "median") and _symmetric(rest, values[row])
            if name == "sum" and _terms(rest) > 1 and target.any():
                yield Summary(row, "the sum of other rows", True)
            elif worded[row] and (odd[row] or not central):
                yield Summary(row, f"the {name} of other rows", odd[row] or name == "mean")
            elif odd[row] and (name == "mean" or _chance(rest, values[row], 0.0) < POSSIBLE):
                yield Summary(row, f"the {name} of other rows", False)
    for row in np.flatnonzero(worded & odd).tolist():
        yield Summary(row, "a summary, by its label", False)


def _by_numbers(values: Array, marked: Array) -> Iterator[Summary]:
    """Each row against the sum and the mean of all other rows, those above and those below."""
    size, rows = len(values), np.arange(len(values))
    sample = values[:, np.argsort(-values.std(0))[:8]]  # These few rule out nearly every row.
    above = np.cumsum(sample, 0) - sample
    below = sample.sum(0) - sample - above
    slack = _rounding(sample, sample)
    groups = (
        (above + below, np.full(size, size - 1), np.not_equal),
        (above, rows, np.less),
        (below, rows[::-1], np.greater),
    )
    for sums, counts, side in groups:
        for name, targets in (("sum", sums), ("mean", sums / np.maximum(counts, 1)[:, None])):
            hits = rows[_near(sample, targets, slack).all(1) & (counts > 1)]
            # Summaries stand at an end, and a table with many matches has them by chance.
            for row in sorted(hits, key=lambda row: min(row, size - 1 - row))[:8]:
                rest = values[side(rows, row)]
                places = 2 if len(rest) == size - 1 and row in (0, size - 1) else size
                of_all = len(rest) == size - 1
                yield from _judged(row, name, values[row], rest, places, marked[row], of_all)


def _judged(
    row: int, name: str, line: Array, rest: Array, places: int, marked: bool, of_all: bool
) -> Iterator[Summary]:
    """What a match means. `places` is how many rows could have matched by chance like this."""
    target = rest.sum(0) if name == "sum" else rest.mean(0)
    slack = _rounding(line[None], rest)[0]
    if not _near(line, target, slack).all() or not line.any():
        return
    exact = _near(line, target, 0.0).all()
    chance = places * _chance(rest, line, 0.0 if exact else slack)
    what = f"the {name} of {'the other' if of_all else 'other'} rows"
    limit, both = UNLIKELY if of_all else RARE, np.vstack([rest, line])
    if name == "mean":
        # The mean of n rows falls on the rows' own grid once in n times.
        chance /= len(rest) if exact else RARE / UNLIKELY
        appended = of_all and row == len(rest) > 3 and _is_grid(rest) and not _is_grid(both)
        if appended or (chance < limit and not _symmetric(rest, line)):
            yield Summary(row, what, False)
    elif _terms(rest) > 1 and (marked or not _is_grid(both)):
        outlying = _terms(rest) > 4 and (abs(line) > 2 * abs(rest).max(0)).any()
        telling = marked or chance < limit or (outlying and of_all and not _is_grid(rest))
        towering = _terms(rest) > 2 and (abs(line) > abs(rest).max(0)).any()
        if telling or (towering and of_all):
            yield Summary(row, what, bool(telling and (towering or (marked and of_all))))


def _near(values: Array, targets: Array, slack: Array | float) -> Array:
    return abs(values - targets) <= slack + _NOISE * np.maximum(abs(values), abs(targets))


def _rounding(lines: Array, rest: Array) -> Array:
    """How far printing may have moved each cell: half its last digit, if that is fine enough."""
    half = np.zeros(lines.shape)
    for digits in range(12, -1, -1):
        half[np.round(lines, digits) == lines] = 0.5 * 10.0**-digits
    return np.where(half <= 0.25 * rest.std(0), half, 0.0)


def _chance(rest: Array, line: Array, slack: Array | float) -> float:
    """Roughly, how often one more row like `rest` would come this near to a given `line`."""
    spread = rest.std(0)
    varying = np.flatnonzero(np.ptp(rest, axis=0) > 0)
    if not len(varying):
        return 1.0
    width = np.maximum(_step(np.vstack([rest[:200], line])), 2 * slack)[varying]
    repeats = _near(rest, line, slack).mean(0)[varying]
    chances = np.maximum(width / (2.5 * spread[varying] + width), repeats)
    # Columns that move in proportion are one coincidence, not several.
    shapes = np.round((rest[:200] - rest.mean(0))[:, varying] / spread[varying], 6)
    return float(chances[np.unique(shapes + 0.0, axis=1, return_index=True)[1]].prod())


def _step(cells: Array) -> Array:
    """The spacing of the grid that each column's values lie on, or 0 if they lie on none."""
    step = np.zeros(cells.shape[1])
    for digits in range(12, -13, -1):
        units = cells * 10.0**digits
        on_grid = (_near(units, np.round(units), 0.0) & (abs(units) < 1e8)).all(0)
        step[on_grid] = np.gcd.reduce(np.round(units[:, on_grid]).astype(np.int64)) * 10.0**-digits
    return step


def _terms(rest: Array) -> int:
    return int(np.count_nonzero(rest, axis=0).max())


def _symmetric(rest: Array, centre: Array) -> bool:
    """Whether each column lies evenly about `centre`, as a grid or a low and a high case do."""
    offsets = np.sort(rest - centre, 0)
    return bool((abs(offsets + offsets[::-1]) <= 1e-3 * abs(offsets).max(0)).all())


def _is_grid(values: Array) -> bool:
    """Whether each column's values are evenly spaced, and each is there equally often."""
    for column in values.T:
        levels, counts = np.unique(column, return_counts=True)
        if np.ptp(counts) or abs(np.diff(levels, 2)).max(initial=0) > 1e-6 * np.ptp(levels):
            return False
    return True
