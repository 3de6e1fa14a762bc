"""A column of points in time: dates, clock times, or numbers that count from an epoch."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdes.files.bare_digits import with_separators
from pdes.files.time_cells import DAY, HOUR, SECOND, BadCell, TimeCell, midnights, split_time

# Unix time from 1989 to 2099. As a time in a model's own unit, it would be absurdly late.
UNIX_SECONDS = (6e8, 4.1e9)
WEEK = 7 * DAY
MONDAY = 4 * DAY  # 1970 began on a Thursday
_SERIAL_DAYS = (32_874, 73_051)  # a spreadsheet's count of days, from 1990 to 2099
_SERIAL_OF_1970 = 25_569
_NOON_BREAK = 4  # hours
_IN_ORDER = 0.8  # the least share of steps in one direction: logs are written a little late


class Timestamps(NamedTuple):
    """Nanoseconds since 1970, or since the first midnight if the log has no dates."""

    instants: NDArray[np.int64]
    is_dated: bool = True
    offset: int | None = None  # of the first row's clock from UTC, if the log says

    def spell(self, instant: int) -> str:
        """Write an instant as the log's own clock would show it."""
        moment = datetime(1970, 1, 1) + timedelta(0, 0, (instant + (self.offset or 0)) // 1000)
        return str(moment if self.is_dated else moment.time())


def direction(values: NDArray[Any]) -> int:
    """Return 1 if values nearly always rise, -1 if they nearly always fall, and otherwise 0."""
    steps = np.sign(np.diff(values))
    moves = np.count_nonzero(steps)
    return next((way for way in (1, -1) if (steps == way).sum() >= _IN_ORDER * moves > 0), 0)


def epoch_tick(values: NDArray[np.float64]) -> int | None:
    """Return the nanoseconds in a unit of these numbers, if they could all be Unix times."""
    low, high = UNIX_SECONDS
    for tick in (SECOND, SECOND // 1000, SECOND // 1000**2, 1):
        if (
            len(values)
            and low <= values.min() * tick / SECOND <= values.max() * tick / SECOND < high
        ):
            return tick
    return None


def from_numbers(texts: Sequence[str], values: NDArray[np.float64]) -> Timestamps | None:
    """Read Unix times. The text is used, as a float does not hold a date to the nanosecond."""
    if tick := epoch_tick(values):
        return Timestamps(np.array([int(Decimal(text) * tick) for text in texts]), offset=0)
    return None


def from_serials(values: NDArray[np.float64]) -> Timestamps | None:
    """Read dates that a spreadsheet saved as its count of days, to the nearest millisecond."""
    if not _SERIAL_DAYS[0] <= values.min() <= values.max() < _SERIAL_DAYS[1]:
        return None
    milliseconds = np.round((values - _SERIAL_OF_1970) * 86_400_000).astype(np.int64)
    return Timestamps(milliseconds * 1_000_000)


def from_cells(cells: Sequence[TimeCell], order: str | None) -> Timestamps:
    """Read dates with or without a time of day, or clock times alone."""
    first = cells[0]
    for index, cell in enumerate(cells):
        if cell.is_duration:
            raise BadCell(index, "is a length of time, not a time of day")
        if bool(cell.date) != bool(first.date):
            raise BadCell(index, f"has {'a' if cell.date else 'no'} date, unlike the first row")
        if (cell.zone, cell.offset is None) != (first.zone, first.offset is None):
            problem = "differs from the first row in its time zone. Give each an offset, as +01:00"
            raise BadCell(index, problem)
    times = np.array([(cell.time or 0) - (cell.offset or 0) for cell in cells], dtype=np.int64)
    if first.date:
        days = np.array(midnights([cell.date for cell in cells], order), dtype=np.int64)
    else:
        days = _days_passed(times) * DAY
    _refuse_half_days(cells, direction(times + days))
    return Timestamps(times + days, bool(first.date), first.offset)


def from_digits(values: NDArray[np.float64]) -> Timestamps | None:
    """Read numbers such as 20260105 and 20260105093000, if all are dates."""
    if not 1e7 < values.min() <= values.max() < 1e14 or (values % 1).any():
        return None
    if with_separators(f"{values[0]:.0f}") is None:
        return None
    cells = [split_time(with_separators(f"{value:.0f}") or "") for value in values.tolist()]
    return None if None in cells else from_cells([cell for cell in cells if cell], None)


def _refuse_half_days(cells: Sequence[TimeCell], way: int) -> None:
    """On a 12-hour clock without am and pm, 1:05 after 12:55 would be half a day away."""
    hours = [(cell.time or 0) / HOUR for cell in cells]
    if not way or not 1 <= min(hours) <= max(hours) < 13 or any(c.has_am_or_pm for c in cells):
        return
    for before, after in pairwise(range(len(cells))[::way]):
        is_soon = 0 <= hours[after] + 12 - hours[before] < _NOON_BREAK
        if is_soon and cells[before].date == cells[after].date:
            raise BadCell(after, "seems to be on a 12-hour clock. Add am and pm, or count to 24")


def _days_passed(times: NDArray[np.int64]) -> NDArray[np.int64]:
    """Count a new day wherever the clock goes far back. A small step back is a late entry."""
    way = direction(times)
    if way == 0:
        return np.zeros_like(times)
    steps, far = np.diff(times[::way]), max(int(np.ptp(times)) // 2, HOUR)
    # A late entry just after midnight goes back to the day before.
    turns = (steps < -far).astype(np.int64) - (steps > DAY - HOUR)
    return np.concatenate([[0], turns.cumsum()])[::way]
