"""The rules by which any table is read as scenarios, be it wide, long or turned."""

import logging
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.tables.dates import date_column, from_serials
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
from neur2sp_jax.tables.numbers import DECIMALS, is_number, spelled
from neur2sp_jax.tables.summaries import Summary, find_summary, named_total
from neur2sp_jax.tables.table import TRUTH, Table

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
    table = _positional(table.without(ignored, matcher), matcher)
    table = _as_wide(table, matcher, decimal, ignored)
    places, weight, others = _columns(table, matcher)
    if not len(table):
        raise table.error(table.header, "there is no row below this header. Add the scenarios.")
    texts = {place: table.texts(place) for place in others}
    stated = {p: from_serials(texts[p]) for p in table.titled(["date"]) if p in texts}
    dated, dates = date_column(texts | stated)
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

    if (place := _names_down(table, matcher)) is not None:
        present = dict.fromkeys(table.texts(place))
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


def pivoted_cells(table: Table, known: Sequence[str]) -> Table:
    """A long table as a wide one, if its column of values cannot give all `known` as numbers.

    That is so if one of them is a word or a date, or has a column of its own. The cells stay as
    they are. Any other table is returned unchanged.
    """
    matcher = NameMatcher(known)
    if not known or (place := _names_down(table, matcher)) is None:
        return table
    names, valued = table.texts(place), table.titled(VALUE)
    own = [p for p, title in enumerate(table.titles) if matcher.find(title) is not None]
    rows = table.where(np.array([matcher.find(name) is not None for name in names]))
    cells = rows.texts(valued[0] if valued else -1)
    worded = any(text and not is_number(text) and text.lower() not in TRUTH for text in cells)
    if not (own or worded):
        return table
    if not valued:
        raise table.error(
            table.header,
            "with words or dates, a table needs a column for each name, or else the columns "
            "'name' and 'value' and one that tells the days apart. Rearrange it.",
        )
    titles, slots = _slots(table, place, NameMatcher(list(dict.fromkeys(names))))
    others = [p for p in range(len(table.titles)) if p not in (place, valued[0])]
    keys = _keys(table, others, slots)
    labels, order = _rows_of_scenarios(table, titles, slots, keys)
    for column in (*own, *table.titled(PROBABILITY)):
        texts = np.array(table.texts(column))[order]
        _require_shared(table, labels, texts, order, f"values of {table.titles[column]!r}")
    kept = sorted(others, key=lambda p: p not in keys)
    first = table.where(order.min(axis=1))
    return replace(
        first,
        titles=(*(table.titles[p] for p in kept), *titles),
        columns=(*(first.columns[p] for p in kept), *table.columns[valued[0]][order].T),
        index=len(keys),
    )


def holds_weights(table: Table, place: int) -> bool:
    """Whether a column holds probabilities, as far as can be told without the problem."""
    title = folded(table.titles[place])
    if title not in AMBIGUOUS:
        return title in PROBABILITY
    if len(table.titles) - table.index == 1 or table.titled(PROBABILITY)[0] != place:
        return False
    readings = ([spelled(text, d, True) or 0.0 for text in table.texts(place)] for d in DECIMALS)
    return any(abs(sum(shares) - 1) <= PROBABILITY_TOLERANCE for shares in readings)


def _names_down(table: Table, matcher: NameMatcher) -> int | None:
    """The column of names, if the table is long or turned."""
    if (place := table.name_column(matcher)) is not None:
        return place
    name, value = table.titled(NAME), table.titled(VALUE[:2])
    long = name and value and len(table.titles) > 2 and len(set(table.texts(name[0]))) < len(table)
    return name[0] if long else None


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
            raise _unknown_column(table, place)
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


def _as_wide(
    table: Table, matcher: NameMatcher, decimal: str | None, ignored: Collection[str]
) -> Table:
    """Pivot a long table (scenario, name, value), or turn one with a scenario in each column."""
    if (place := table.name_column(matcher)) is None:
        return table
    texts = table.texts(place)
    unwanted = {text for text in set(texts) if folded(text) in ignored} - set(matcher.names)
    table = table.where(np.array([text not in unwanted for text in texts]))
    titles, slots = _slots(table, place, matcher)
    weights = [p for p in table.titled(PROBABILITY) if p != place][:1]
    others = [p for p in range(len(table.titles)) if p not in (place, *weights)]
    numeric = [p for p in others if not table.is_label(p)]
    valued = [p for p in table.titled(VALUE) if p in others]
    if not valued and not numeric:
        raise table.error(table.header, "no column holds the values. Call one 'value'.")
    once = len(set(slots.tolist())) == len(slots)
    # One scenario of a long table has each name once too, but repeats its number to their left.
    numbered = any(p < place and len(set(table.texts(p))) == 1 for p in numeric)
    if once and not (valued or weights or numbered):
        # A column of errors is a scenario to correct, not a label to pass over.
        remarks = table.titled((*LABEL, "unit", "units", "description", ""))
        places = [p for p in others if p in numeric or (p > place and p not in remarks)]
        labels = np.array([table.titles[p] for p in places], object)
        columns = (labels, *table.numbers(places, decimal))
        turned = ("scenario", *(titles[slot] for slot in slots))
        return Table(f"{table.source} (turned)", turned, columns, np.array(places) + 1)
    value = valued[0] if valued else max(numeric, key=lambda p: _rank(table.texts(p), slots, p))
    keys = _keys(table, [p for p in others if p != value], slots)
    for extra in set(numeric) - {value, *keys}:
        raise _unknown_column(table, extra)
    return _pivoted(table, titles, slots, keys, [value, *weights], decimal)


def _unknown_column(table: Table, place: int) -> InputError:
    """The refusal of a column of numbers that has no part to play."""
    return table.error(
        table.header,
        f"column {place + 1 - table.index}, {table.titles[place]!r}, holds numbers but is not a "
        "random value of this problem. Delete it, call it 'id' or 'probability', or leave it out "
        "with `ignore`.",
    )


def _slots(table: Table, place: int, matcher: NameMatcher) -> tuple[list[str], Array]:
    """The wide table's titles, and which of them each row gives."""
    texts, titles = table.texts(place), list(matcher.names)
    found = {}
    for text in dict.fromkeys(texts):
        slot = matcher.find(text)
        if slot is None and folded(text) in PROBABILITY:
            slot, titles = len(matcher.names), [*matcher.names, text]
        if not text:
            message = "the name is empty. Fill it in, or delete the row if it is a summary."
            raise table.error(table.rows[texts.index(text)], message)
        if slot is None:
            raise table.error(
                table.rows[texts.index(text)],
                f"{text[:60]!r} is not a random value of this problem"
                f"{matcher.suggestion(text)}. Correct it, or list it in `ignore`.",
            )
        found[text] = slot
    return titles, np.array([found[text] for text in texts], int)


def _rank(texts: list[str], slots: Array, place: int) -> tuple[bool, bool, int]:
    """Of several columns of numbers, the values are those that least look like scenario numbers."""
    distinct = list(dict.fromkeys(texts))
    pairs = set(zip(texts, slots.tolist(), strict=True))
    is_key = len(pairs) == len(texts) == len(distinct) * len(set(slots.tolist()))
    counts = any(distinct == [str(first + n) for n in range(len(distinct))] for first in (0, 1))
    return not is_key, not counts, place


def _keys(table: Table, places: list[int], slots: Array) -> list[int]:
    """The columns that tell the scenarios apart: one if it can, else those that repeat."""
    texts = {p: table.texts(p) for p in places if p not in table.titled(NOTE)}
    stated = [p for p in table.titled(SCENARIO) if p in texts]
    ranked = stated[:1] or sorted(texts, key=lambda p: len(set(texts[p])))
    unique = [p for p in ranked if len(set(zip(texts[p], slots, strict=True))) == len(slots)]
    if unique and (len(set(texts[unique[0]])) < len(slots) or len(set(slots)) == 1):
        return unique[:1]
    return stated[:1] or [p for p in texts if len(set(texts[p])) < len(slots)] or list(texts)


def _pivoted(
    table: Table,
    titles: Sequence[str],
    slots: Array,
    keys: list[int],
    places: list[int],
    decimal: str | None,
) -> Table:
    """`places` are the column of values and, if there is one, that of probabilities."""
    cells = table.numbers(places, decimal, places[1] if len(places) > 1 else None)
    labels, order = _rows_of_scenarios(table, titles, slots, keys)
    for weights in cells.T[1:]:
        _require_shared(table, labels, weights[order], order, "probabilities")
    starts = order.min(axis=1)
    spare = (place for place in range(len(table.titles)) if place not in places)
    _, dates = date_column({place: table.where(starts).texts(place) for place in spare})
    index = [np.array(texts, object) for texts in (labels, dates) if texts]
    titles = (*[""] * len(index), *titles, *(table.titles[place] for place in places[1:]))
    columns = (*index, *cells[order, 0].T, *cells[starts, 1:].T)
    return Table(table.source, titles, columns, table.rows[starts], table.header, len(index))


def _rows_of_scenarios(
    table: Table, titles: Sequence[str], slots: Array, keys: list[int]
) -> tuple[list[str], Array]:
    """A long table's scenarios, and for each of them the row that gives each of `titles`."""
    labels = [" ".join(parts) for parts in zip(*map(table.texts, keys), strict=True)]
    scenarios: dict[str, list[int]] = {}
    pairs = zip(labels or ["1"] * len(table), slots.tolist(), strict=True)
    for row, (label, slot) in enumerate(pairs):
        if not label:
            raise table.error(table.rows[row], "the scenario is empty. Fill it in.")
        if label not in scenarios:
            scenarios[label] = [-1] * len(titles)
        if scenarios[label][slot] >= 0:
            raise table.error(
                table.rows[row],
                f"{titles[slot]!r} appears twice in the scenario {label!r}. A long table "
                "has one row for each scenario and name.",
            )
        scenarios[label][slot] = row
    for label, rows in scenarios.items():
        if -1 in rows:
            message = f"the scenario {label!r} has no row for {titles[rows.index(-1)]!r}. Add one."
            raise table.error(table.rows[min(set(rows) - {-1})], message)
    return list(scenarios), np.array(list(scenarios.values()))


def _require_shared(table: Table, labels: list[str], cells: Array, order: Array, what: str) -> None:
    """Refuse `cells`, which come from the rows `order`, if they differ within a scenario."""
    for scenario, slot in np.argwhere(cells != cells[:, :1])[:1]:
        message = f"the scenario {labels[scenario]!r} has two {what}. Give it one."
        raise table.error(table.rows[order[scenario, slot]], message)
