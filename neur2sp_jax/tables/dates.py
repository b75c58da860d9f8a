"""Dates as programs and people write them, with their time zones."""

import contextlib
import itertools
import re
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta, timezone
from typing import Any
from zoneinfo import ZoneInfo

from neur2sp_jax.tables.numbers import is_number

SERIAL_ZERO = datetime(1899, 12, 30)
"""The day from which a spreadsheet counts. It was a Saturday."""

RECENT_DATES = 60
"""So many dates at the end of a history settle whether a later 3/4/2030 is in March."""

_PARTS = ":%Y :%m .month :%d .day :%y :%H .hour :%I :%M :%S :%p :%B :%b :%A :%a :%Y%m%d"
_CLOCK = r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([AaPp][Mm])?"
_TIMED = re.compile(rf"(.+?)(?:[T ,_]+{_CLOCK} ?(?:UTC|GMT)??([+-][\d:]+)? ?\[?([A-Z][\w/]*)?\]?)?")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")
_MONTH = re.compile(
    r"(jan)(?:uary)?|(feb)(?:ruary)?|(mar)(?:ch)?|(apr)(?:il)?|(may)|(jun)e?|(jul)y?|(aug)(?:ust)?"
    r"|(sep)t?(?:ember)?|(oct)(?:ober)?|(nov)(?:ember)?|(dec)(?:ember)?"
)
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_ZONES |= {"EDT": -4, "EST": -5, "CDT": -5, "CST": -6, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8}


def date_column(columns: Mapping[int, list[str]]) -> tuple[int | None, list[str] | None]:
    """The column of dates that tells most rows apart, and its cells with any time of day.

    A column is known by its cells, whatever its title. A time may have a column of its own.
    """
    heads = {p: as_dates([text for text in cells if text][:20]) for p, cells in columns.items()}
    dated = [place for place, dates in heads.items() if 2 * dates.count(None) < len(dates)]
    if not dated:
        return None, None
    place = max(dated, key=lambda place: len(set(columns[place])))
    for times in columns.values():
        if ":" not in "".join(columns[place]) and all(re.fullmatch(_CLOCK, t) for t in times):
            return place, list(map(" ".join, zip(columns[place], times, strict=True)))
    return place, columns[place]


def from_serials(cells: list[str]) -> list[str]:
    """A spreadsheet's counts of days as dates, if all lie in 1954 to 2091. Otherwise the cells."""
    if not all(re.fullmatch(r"[2-6]\d{4}([.,]\d+)?", text) for text in cells):
        return cells
    seconds = (round(86400 * float(text.replace(",", "."))) for text in cells)
    return [str(SERIAL_ZERO + timedelta(seconds=count)) for count in seconds]


def as_dates(*columns: Sequence[str]) -> list[datetime | None]:
    """Each cell's date or `None`, one column after another. All can be compared.

    So they keep their zones only if all have one. Whether `3/4/2030` is in March is settled by the
    other dates: by the order under which most exist, all columns agree, and the gaps are least.
    """

    def reading(month_first: tuple[bool, ...]) -> tuple[Any, list[datetime | None]]:
        parts = [[_date(t, m) for t in c] for c, m in zip(columns, month_first, strict=True)]
        if not all(date.tzinfo for part in parts for date in part if date):
            parts = [[date and date.replace(tzinfo=None) for date in part] for part in parts]
        dates = list(itertools.chain(*parts))
        return (dates.count(None), len(set(month_first)), sum(map(_gap, parts)), _gap(dates)), dates

    readings = map(reading, itertools.product((False, True), repeat=len(columns)))
    return min(readings, key=lambda pair: pair[0])[1]


def spelling(dates: Sequence[tuple[str, datetime]]) -> str:
    """A pattern for `str.format` that writes each date as its text does, or else nothing."""
    texts, days = zip(*dates[:: len(dates) // 100 + 1], strict=True)
    pattern = ""
    for tokens in itertools.zip_longest(*(re.findall(r"\d+|[^\W\d]+|\W", t) for t in texts)):
        parts = [*(f"{{0{part}}}" for part in _PARTS.split()), (tokens[0] or "").strip("{}")]
        part = next((part for part in parts if tuple(map(part.format, days)) == tokens), None)
        if part is None:
            return ""
        pattern += part
    return pattern


def may_repeat(date: datetime) -> bool:
    """Whether a local time without a zone may lie in the hour that repeats on a Sunday night."""
    return date.tzinfo is None and date.weekday() == 6 and 1 <= date.hour <= 3


def _gap(dates: list[datetime | None]) -> int:
    pairs = itertools.pairwise(sorted(filter(None, dates)))
    return max(((later - earlier).days for earlier, later in pairs), default=0)


def _date(text: str, month_first: bool) -> datetime | None:
    if len(text) > 80 or (is_number(text) and not re.fullmatch(r"(19|20)\d{6}", text)):
        return None
    with contextlib.suppress(ValueError):
        return datetime.fromisoformat(text)
    # pandas writes a week as its first and last day, and a quarter as 2030Q3.
    text = re.sub(r"/\d{4}-\d\d-\d\d$", "", text)
    text = re.sub(r"^(\d{4})[- ]?Q([1-4])$", lambda m: f"{m[1]}-{3 * int(m[2]) - 2}", text)
    if parts := _TIMED.fullmatch(text):
        day, hours, minutes, seconds, half, offset, zone = parts.groups()
        hour = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours or 0)
        clock = timedelta(hours=hour, minutes=int(minutes or 0), seconds=float(seconds or 0))
        with contextlib.suppress(ValueError, OverflowError):
            return _in_zone(_day(day.lower(), month_first) + clock, offset, zone)
    return None


def _day(text: str, month_first: bool) -> datetime:
    """Raises `ValueError` for anything but a day or a month. With points, the day comes first."""
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b( of)?|[.日일]$", "", _WEEKDAY.sub("", text))
    words = re.split(r"[-/., 年月년월]+|(?<=\d)(?=[a-z]{3})|(?<=[a-z]{3})(?=\d)", text)
    names = [_MONTH.fullmatch(word) for word in words]
    if len(words[0]) == 4 and not names[0]:
        year, month, day = words if len(words) > 2 else (*words, "1")
    elif len(words) == 2 and len(words[1]) == 4:
        day, month, year = "1", *words
    elif names[0] or (month_first and "." not in text and not any(names)):
        month, day, year = words
    else:
        day, month, year = words
    if len(year) == 2:
        year = ("20" if year < "69" else "19") + year
    name = _MONTH.fullmatch(month)
    return datetime(int(year) * (len(year) == 4), (name and name.lastindex) or int(month), int(day))


def _in_zone(date: datetime, offset: str | None, zone: str | None) -> datetime:
    if offset:
        offset = re.sub(r"(?<=[+-])(?=\d(:|$))", "0", offset)
        return datetime.fromisoformat(date.isoformat() + offset)
    if zone in _ZONES:
        return date.replace(tzinfo=timezone(timedelta(hours=_ZONES[zone])))
    with contextlib.suppress(KeyError, OSError):
        return date.replace(tzinfo=ZoneInfo(zone) if zone else None)
    return date
