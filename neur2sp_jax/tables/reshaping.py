"""Turns a table that has the names in a column into one that has a scenario in each row."""

from collections.abc import Collection, Sequence

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.tables.dates import date_column
from neur2sp_jax.tables.names import LABEL, NOTE, PROBABILITY, SCENARIO, VALUE, NameMatcher, folded
from neur2sp_jax.tables.table import Table


def as_wide(
    table: Table, matcher: NameMatcher, decimal: str | None, ignored: Collection[str]
) -> Table:
    """Pivot a long table (scenario, name, value), or turn one with a scenario in each column."""
    wide = matcher.count(table.titles) == len(matcher.names)
    place = None if wide else table.name_column(matcher)
    if place is None:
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
        raise unknown_column(table, extra)
    return _pivoted(table, titles, slots, keys, [value, *weights], decimal)


def unknown_column(table: Table, place: int) -> InputError:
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
    labels = [" ".join(parts) for parts in zip(*map(table.texts, keys), strict=True)]
    labels = labels or ["1"] * len(table)
    if "" in labels:
        raise table.error(table.rows[labels.index("")], "the scenario is empty. Fill it in.")
    order = {label: index for index, label in enumerate(dict.fromkeys(labels))}
    owners = np.array([order[label] for label in labels])
    cells = table.numbers(places, decimal, places[1] if len(places) > 1 else None)
    firsts = np.unique(owners * len(titles) + slots, return_index=True)[1]
    for row in np.setdiff1d(np.arange(len(table)), firsts)[:1]:
        raise table.error(
            table.rows[row],
            f"{titles[slots[row]]!r} appears twice in the scenario {labels[row]!r}. A long table "
            "has one row for each scenario and name.",
        )
    _, starts, sizes = np.unique(owners, return_index=True, return_counts=True)
    for owner in np.flatnonzero(sizes < len(titles))[:1]:
        slot = np.setdiff1d(np.arange(len(titles)), slots[owners == owner])[0]
        message = f"the scenario {labels[starts[owner]]!r} has no row for {titles[slot]!r}."
        raise table.error(table.rows[starts[owner]], f"{message} Add one.")
    wide, weights = cells[firsts, 0].reshape(len(order), -1), cells[starts, 1:]
    for row, _ in np.argwhere(cells[:, 1:] != weights[owners])[:1]:
        message = f"the scenario {labels[row]!r} has two probabilities. Give it one."
        raise table.error(table.rows[row], message)
    spare = (place for place in range(len(table.titles)) if place not in places)
    _, dates = date_column({place: table.where(starts).texts(place) for place in spare})
    index = [np.array(texts, object) for texts in (list(order), dates) if texts]
    titles = (*[""] * len(index), *titles, *(table.titles[place] for place in places[1:]))
    columns = (*index, *wide.T, *weights.T)
    return Table(table.source, titles, columns, table.rows[starts], table.header, len(index))
