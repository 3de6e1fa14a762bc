"""Dates, clock times and durations as logs write them, in exact nanoseconds.

A column is read as a whole, since one cell cannot say whether 01/02/2026 is in January.
"""

import re
from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

from pdes.files.bare_digits import with_separators

SECOND = 10**9
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86400 * SECOND
UNITS = {
    "milliseconds": SECOND // 1000,
    "seconds": SECOND,
    "minutes": MINUTE,
    "hours": HOUR,
    "days": DAY,
}
DATE_ORDERS = ("day-first", "month-first")

_YEARS = range(1905, 2150)  # beyond them, a date is a placeholder such as 9999-12-31
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DATE = (
    r"\d{1,4}(?P<mark>[-/.]) ?\d{1,2}(?P=mark) ?\d{1,4}\.?"
    rf"|\d{{1,2}}(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH}[-/, ]*\d{{2}}(?:\d{{2}})?"
    rf"|{_MONTH} \d{{1,2}}(?:st|nd|rd|th)?,? \d{{4}}"
)
_CLOCK = (
    r"(?P<hours>\d{1,9}):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d))?"
    r"(?:[.,](?P<fraction>\d+))? ?(?:(?P<half>[ap])\.?m\.?)?"
    r" ?(?P<zone>[a-z]{3,4}|z)? ?(?P<offset>[-+]\d\d(?::?\d\d)?)?"
)
_CELL = re.compile(
    rf"(?:{_WEEKDAY}(?P<date>{_DATE})(?:$|t|:|,? (?:at )?)|(?P<days>\d{{1,5}}) days?,? )?"
    rf"(?:{_CLOCK})?",
    re.ASCII,
)
_AMOUNT = r"(\d{1,12}(?:\.\d+)?) ?"
# "1h 5m", "90 sec" and ISO 8601's "PT1M30S". A bare "5m" may as well be metres or millions.
_IN_WORDS = re.compile(
    rf"(?!\S+ ?m$)p?(?:{_AMOUNT}d(?:ays?)? ?)?t?(?:{_AMOUNT}h(?:ours?|rs?)? ?)?"
    rf"(?:{_AMOUNT}m(?:inutes?|ins?)? ?)?(?:{_AMOUNT}s(?:econds?|ecs?)? ?)?(?:{_AMOUNT}ms)?",
    re.ASCII,
)


class TimeCell(NamedTuple):
    """A cell's parts. `time` is a duration, or the time since midnight."""

    date: str = ""
    time: int | None = None
    fields: int = 0  # 2 in "5:30", which does not say whether it begins with hours
    is_clock: bool = False  # proven by a date, "pm" or a zone
    is_duration: bool = False  # proven by a unit, or by hours that no clock has
    zone: str = ""
    offset: int | None = None
    has_am_or_pm: bool = False


class BadCell(ValueError):
    """What is wrong with the cell at `index`, as the end of a sentence."""

    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


def split_time(text: str) -> TimeCell | None:
    """Return the parts of a date, a clock time or a duration, or None if the text is none."""
    text = " ".join(text.lower().split())
    if not text.isdigit():  # Whether digits alone are a date depends on their column.
        text = with_separators(text) or text
    found = _CELL.fullmatch(text)
    if found is None or not text:
        return _from_words(text)
    if found["hours"] is None:
        return TimeCell(found["date"], is_clock=True) if found["date"] else None
    hours, zone, offset = int(found["hours"]), found["zone"] or "", None
    if found["half"]:
        if not 1 <= hours <= 12:
            return None
        hours = hours % 12 + 12 * (found["half"] == "p")
    if found["offset"] or zone in ("z", "utc", "gmt"):
        digits = (found["offset"] or "+00").replace(":", "").ljust(5, "0")
        offset = int(digits[:3]) * HOUR + int(digits[0] + digits[3:]) * MINUTE
    elif zone and not (found["date"] or zone.endswith("t")):
        return None  # "5:30 min" names no zone
    is_clock = bool(found["date"] or found["half"] or zone or found["offset"])
    time = hours * HOUR + int(found["minutes"]) * MINUTE + int(found["seconds"] or 0) * SECOND
    fields = 2 if found["seconds"] is None else 3
    if found["fraction"]:
        if fields == 2 and is_clock:
            return None
        time = time if fields == 3 else time // 60  # "5:30.2" is minutes and seconds
        time += int(found["fraction"][:9].ljust(9, "0"))
    is_duration = bool(found["days"] or time > DAY or (found["fraction"] and fields == 2))
    if is_clock and is_duration:
        return None
    time += int(found["days"] or 0) * DAY
    fields = 3 if found["fraction"] or found["days"] else fields
    zone = zone if offset is None else ""
    day, has_am_or_pm = found["date"] or "", bool(found["half"])
    return TimeCell(day, time, fields, is_clock, is_duration, zone, offset, has_am_or_pm)


def _from_words(text: str) -> TimeCell | None:
    found = _IN_WORDS.fullmatch(text + "in" if re.fullmatch(r"pt.*m", text) else text)
    if found is None or not any(found.groups()):
        return None
    parts = zip(found.groups("0"), reversed(UNITS.values()), strict=True)
    return TimeCell(time=sum(int(Decimal(n) * unit) for n, unit in parts), is_duration=True)


def midnights(dates: Sequence[str], order: str | None) -> list[int]:
    """Return the start of each date, since 1970. `order` is one of `DATE_ORDERS`, if known."""
    distinct = list(dict.fromkeys(dates))
    _refuse_short_year_first(dates, distinct)
    dotted = all("." in text for text in distinct)  # nobody puts the month first with dots
    orders = [order] if order else DATE_ORDERS[:1] if dotted else DATE_ORDERS
    readings = [{text: _day(text, each) for text in distinct} for each in orders]
    valid = [days for days in readings if None not in days.values()]
    if not valid:
        firsts = (next(i for i, text in enumerate(dates) if d[text] is None) for d in readings)
        years = f"from {_YEARS[0]} to {_YEARS[-1]}"
        raise BadCell(max(firsts), f"is no date {years} in the order of the others")
    if valid[0] != valid[-1] and len(distinct) > 1:
        index = next(i for i, text in enumerate(dates) if valid[0][text] != valid[-1][text])
        raise BadCell(
            index,
            "could have the day or the month first, and no other date settles it. "
            "Set `dates` to day-first or month-first",
        )
    return [(valid[0][text] or 0) * DAY for text in dates]


def _refuse_short_year_first(dates: Sequence[str], distinct: list[str]) -> None:
    """Read with the year last, 26/01/05 and 26/01/06 would be a year apart."""
    short = [parts for text in distinct if len("".join(parts := re.findall(r"\d+", text))) <= 6]
    short = [parts for parts in short if len(parts) == 3 and len(parts[0]) == 2]
    if len({parts[2] for parts in short}) > len({parts[0] for parts in short}):
        raise BadCell(0, f"may have the year first, as may {dates[-1]!r}. Write years in full")


@lru_cache(maxsize=4096)
def _day(text: str, order: str) -> int | None:
    """Return the days since 1970, or None if there is no such date."""
    numbers = re.findall(r"\d+", text)
    if name := re.search("|".join(_MONTHS), text):
        (day, year), month = numbers, str(_MONTHS.index(name[0]) + 1)
    elif len(numbers[0]) > 2:
        year, month, day = numbers
    elif order == "day-first":
        day, month, year = numbers
    else:
        month, day, year = numbers
    century = 0 if len(year) != 2 else 2000 if int(year) < 69 else 1900  # as POSIX has it
    try:
        found = date(century + int(year), int(month), int(day))
    except ValueError:
        return None
    return (found - date(1970, 1, 1)).days if found.year in _YEARS else None
