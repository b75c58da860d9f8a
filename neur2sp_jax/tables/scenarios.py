"""The rules by which any table is read as scenarios."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.tables.dates import date_column
from neur2sp_jax.tables.names import (
    AMBIGUOUS,
    LABEL,
    NAME,
    NOTE,
    PROBABILITY,
    SCENARIO,
    VALUE,
    NameMatcher,
    folded,
    ignored_titles,
)
from neur2sp_jax.tables.numbers import DECIMALS, spelled
from neur2sp_jax.tables.reshaping import as_wide, unknown_column
from neur2sp_jax.tables.summaries import Summary, find_summary, named_total
from neur2sp_jax.tables.table import Table

PROBABILITY_TOLERANCE = 0.02
"""Probabilities whose sum is this close to one are taken as rounded, and normalised."""

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class ScenarioRows:
    """Scenarios as a table gives them. `weights_from` says where the weights stood."""

    values: Array
    labels: tuple[str, ...] | None
    dates: list[str] | None
    weights: Array | None = None
    weights_from: str = ""


def read_rows(
    table: Table,
    names: Sequence[str],
    decimal: str | None = None,
    ignore: Any = (),
    *,
    summaries: bool = True,
) -> ScenarioRows:
    """The columns called `names`, in any order and case, with any probabilities and labels.

    `summaries` says whether to look for rows that sum or average the others.
    """
    matcher, ignored = NameMatcher(names), ignored_titles(ignore, names)
    table = as_wide(
        _positional(table.without(ignored, matcher), matcher), matcher, decimal, ignored
    )
    places, weight, others = _columns(table, matcher)
    if not len(table):
        raise table.error(table.header, "there is no row below this header. Add the scenarios.")
    texts = {place: table.texts(place) for place in others}
    dated, dates = date_column(texts)
    labels = _labels(table, texts, dated)
    total = named_total(texts.get(0, [])) if summaries else None
    try:
        cells = table.numbers(places if weight is None else [*places, weight], decimal, weight)
    except InputError:
        _report(table, total, texts)  # That explains an empty cell better.
        raise
    values, shares = cells[:, : len(names)], cells[:, len(names) :]
    # Whoever gave each row its share of the probability meant each as a scenario.
    if summaries and (abs(shares.sum() - 1) > 1e-7 or not shares.all()):
        _report(table, total or find_summary(values, list(texts.values())), texts)
    if weight is None:
        return ScenarioRows(values, labels, dates)
    title = table.titles[weight]
    if (cells[:, -1] < 0).any():
        row = table.rows[cells[:, -1].argmin()]
        raise table.error(row, f"column {title} is negative. Correct it.")
    return ScenarioRows(values, labels, dates, cells[:, -1], f"{table.source}, column {title}")


def value_titles(table: Table, wanted: Sequence[str] = ()) -> tuple[str, ...] | None:
    """The names of the values in a table that is read before its problem is known.

    Any that are `wanted` show where the names stand, and are values even with a label's title.
    So are columns of truth values in a family that is wanted.
    """
    matcher = NameMatcher(wanted)

    def spelling(text: str) -> str:
        index = matcher.find(text)
        return text if index is None or matcher.names[index] in present else matcher.names[index]

    place = table.name_column(matcher) if wanted else None
    name, value = table.titled(NAME), table.titled(VALUE[:2])
    long = name and value and len(table.titles) > 2 and len(set(table.texts(name[0]))) < len(table)
    if place is not None or long:
        present = dict.fromkeys(table.texts(name[0] if place is None else place))
        return tuple(spelling(t) for t in present if t in AMBIGUOUS or folded(t) not in PROBABILITY)
    present = dict.fromkeys(table.titles)
    single = {title for place, title in enumerate(table.titles) if table.has_values(place)}
    families = [re.escape(name.rstrip("_")) for name in wanted if name not in single]
    member = re.compile(rf"({'|'.join(families)})[\[(#_\d]")
    titles = []
    for place, title in enumerate(table.titles):
        may_be_value = folded(title) in AMBIGUOUS or folded(title) not in PROBABILITY
        if (
            not (table.is_label(place) or holds_weights(table, place))
            or (matcher.find(title) is not None and may_be_value and table.has_values(place))
            or (families and member.match(title) and table.has_truths(place))
        ):
            titles.append(spelling(title))
    return None if _only_count(titles) else tuple(dict.fromkeys(titles))


def holds_weights(table: Table, place: int) -> bool:
    """Whether a column holds probabilities, as far as can be told without the problem."""
    title = folded(table.titles[place])
    if title not in AMBIGUOUS:
        return title in PROBABILITY
    if len(table.titles) - table.index == 1 or table.titled(PROBABILITY)[0] != place:
        return False
    readings = ([spelled(text, d, True) or 0.0 for text in table.texts(place)] for d in DECIMALS)
    return any(abs(sum(shares) - 1) <= PROBABILITY_TOLERANCE for shares in readings)


def _only_count(titles: Sequence[str]) -> bool:
    return list(titles) == [str(place) for place in range(len(titles))]


def _positional(table: Table, matcher: NameMatcher) -> Table:
    """pandas titles unnamed columns 0, 1, ...; those are in the problem's order."""
    size = len(matcher.names)
    start = table.index or int(table.titles[:1] == ("",))
    titles = table.titles[start : start + size]
    if len(titles) < size or not _only_count(titles) or matcher.count(table.titles):
        return table
    if table.name_column(matcher) is not None:
        return table
    if table.header is not None:
        _log.warning("%s has no names; its columns are read in the problem's order.", table.source)
    return replace(
        table, titles=(*table.titles[:start], *matcher.names, *table.titles[start + size :])
    )


def _columns(table: Table, matcher: NameMatcher) -> tuple[list[int], int | None, list[int]]:
    """The columns of the names, that of the probabilities, and those that describe the rows."""
    found: dict[int, int] = {}
    others = []
    for place, title in enumerate(table.titles):
        index = matcher.find(title)
        index = -1 if index is None and folded(title) in PROBABILITY else index
        if index is None:
            others.append(place)
        elif found.setdefault(index, place) != place:
            if found[index] >= table.index:
                message = f"column {place + 1 - table.index}, {title!r}, repeats another. Keep one."
                raise table.error(table.header, message)
            found[index] = place
    missing = [name for index, name in enumerate(matcher.names) if index not in found]
    if missing:
        raise table.error(
            table.header,
            f"the header lacks the column {missing[0]!r}"
            + (f" and {len(missing) - 1} more" if len(missing) > 1 else "")
            + NameMatcher([table.titles[place] for place in others]).suggestion(missing[0])
            + ". Take the titles from `problem.input_names`.",
        )
    for place in others:
        if not table.is_label(place):
            raise unknown_column(table, place)
    return [found[index] for index in range(len(matcher.names))], found.get(-1), others


def _labels(table: Table, texts: dict[int, list[str]], dated: int | None) -> tuple[str, ...] | None:
    """The column that names the scenarios best: the most distinct, and words before numbers."""
    stated, notes, known = (table.titled(words) for words in (SCENARIO, NOTE, LABEL))

    def merit(place: int) -> tuple[int, ...]:
        distinct = len(set(texts[place]) - {""})
        worded = not table.has_numbers(place)
        return place in stated, distinct, worded, place in known, place == dated

    best = max((p for p in texts if p not in notes and any(texts[p])), key=merit, default=None)
    if best is None:
        return None
    return tuple(text or f"row {row}" for text, row in zip(texts[best], table.rows, strict=True))


def _report(table: Table, summary: Summary | None, texts: dict[int, list[str]]) -> None:
    if summary is None:
        return
    label = max((column[summary.row] for column in texts.values()), key=len, default="")
    subject, row = repr(label[:60]) if label else "this", table.rows[summary.row]
    if summary.sure:
        raise table.error(
            row,
            f"{subject} is a summary ({summary.what}), not a scenario. Delete the row. If it is a "
            "scenario, add a probability column that sums to 1.",
        )
    _log.warning(
        "%s, row %d: %s may be a summary (%s). It is read as a scenario; delete it if it is none.",
        *(table.source, row, subject, summary.what),
    )
