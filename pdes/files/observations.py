"""The one reader of observed values: a column of numbers, durations or timestamps.

`pdes fit`, `validate` and the recorded times of a network all come through here.
"""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdes.checks import require_choice
from pdes.errors import InputError
from pdes.files import timestamps
from pdes.files.bare_digits import counts_in_sixties
from pdes.files.column_choice import (
    date_columns,
    names_durations,
    names_instants,
    names_stamps,
    only_column,
)
from pdes.files.csv import Table, read_table
from pdes.files.numerals import is_number
from pdes.files.summary_rows import refuse_footer, refuse_sums
from pdes.files.time_cells import (
    DATE_ORDERS,
    DAY,
    HOUR,
    MINUTE,
    SECOND,
    UNITS,
    BadCell,
    TimeCell,
    split_time,
)
from pdes.files.timestamps import Timestamps
from pdes.files.workbook import cell_text

KINDS = ("durations", "timestamps")
_LARGEST = 1e100
_MIN_TO_SHOW_ORDER = 8
_MORNING = 5 * HOUR
_WHICH_PARTS = "could be h:mm or m:ss. Put one of those in the column's name"

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class ReadOptions:
    """What the user says about a log. `pdes.fit` explains each; None leaves it to the file."""

    column: str | None = None
    kind: str | None = None
    unit: str | None = None
    sheet: str | None = None
    dates: str | None = None

    def __post_init__(self) -> None:
        for name, choices in (("kind", KINDS), ("unit", tuple(UNITS)), ("dates", DATE_ORDERS)):
            if getattr(self, name) is not None:
                require_choice(name, getattr(self, name), *choices)


@dataclass(frozen=True)
class Observations:
    """A column's values, in the order of its rows and without its empty cells."""

    name: str  # for messages
    column: str | None
    values: Floats
    rows: Sequence[int]
    missing: int = 0
    unit: str | None = None  # None for plain numbers, which are taken as they stand
    are_numbers: bool = True  # and not written as dates or times
    are_instants: bool = False
    stamps: Timestamps | None = None  # then `values` count from the earliest of them
    doubts: list[str] = field(default_factory=list)
    may_lack_colons: bool = False  # as 930 or 9.30 does, for 9:30

    def gaps(self) -> Floats:
        """Return the times between instants, in the order of time."""
        if self.stamps is None or self.unit is None:
            return np.diff(np.sort(self.values))
        return np.diff(np.sort(self.stamps.instants)).astype(np.float64) / UNITS[self.unit]


def read_observations(data: Any, options: ReadOptions, likely: str = "") -> Observations:
    """Read a file, a DataFrame or a sequence. `likely` is the column to take if it is there."""
    if isinstance(data, str | os.PathLike):
        expect = [name for name in (options.column, likely) if name]
        table = read_table(data, expect=expect, sheet=options.sheet)
        found = read_column(table, replace(options, column=options.column or table.find(likely)))
    else:
        found = _from_memory(data, options)
    if (huge := np.abs(found.values) > _LARGEST).any():
        number = found.rows[int(huge.argmax())] + 1
        raise InputError(f"{found.name}: value {number} is infinite, or beyond {_LARGEST:g}.")
    return found


def read_column(table: Table, options: ReadOptions) -> Observations:
    """Read one column of a table, which must hold no row of totals."""
    refuse_footer(table)
    column = options.column or only_column(table)
    texts = table.texts(column)
    column = table.find(column) or column
    rows = [row for row, text in enumerate(texts) if text]
    name = f"{table.name}, column {column}" if table.has_header else table.name
    found = Observations(name, column, np.empty(0), rows, len(texts) - len(rows))
    sample = [texts[row] for row in rows[:20]]
    try:
        if sum(split_time(text) is not None for text in sample) > sum(map(is_number, sample)):
            found, step = _from_times(found, table, options)
        else:
            found, step = _from_numbers(found, table, options)
    except BadCell as error:
        row = rows[error.index]
        problem = f"column {column!r} holds {texts[row]!r}, which {error}"
        raise InputError(f"{table.where(row)}: {problem}.") from None
    if found.stamps is None and np.isfinite(found.values).all():
        refuse_sums(table, rows, found.values.tolist(), step)
    return found


def _from_numbers(
    found: Observations, table: Table, options: ReadOptions
) -> tuple[Observations, float]:
    """Return the column, and the step of its last decimal."""
    column = found.column or ""
    values = np.array(table.numbers(column, blank=np.nan))[found.rows]
    spelt = [text for text in table.values(column) if text]
    decimals = max((len(text.partition(".")[2]) for text in spelt), default=0)
    return _interpret(replace(found, values=values), spelt, options), 10.0**-decimals


def _interpret(found: Observations, texts: Sequence[str], options: ReadOptions) -> Observations:
    """Decide whether plain numbers are points in time."""
    found = replace(found, may_lack_colons=counts_in_sixties(found.values))
    if options.kind == "durations" or not len(found.values):
        return found
    column = found.column or ""
    is_named = names_instants(column)
    in_order = len(found.values) >= _MIN_TO_SHOW_ORDER and bool(timestamps.direction(found.values))
    is_hinted = is_named or (in_order and not names_durations(column))
    if options.kind or is_hinted:
        if stamps := timestamps.from_digits(found.values):
            return _with_stamps(
                replace(found, are_numbers=False, may_lack_colons=False), stamps, options
            )
        if stamps := timestamps.from_numbers(texts, found.values):
            return _with_stamps(found, stamps, options)
    if options.kind or (is_named and in_order) or names_stamps(column):
        is_date = "date" in column.lower()
        if is_date and (stamps := timestamps.from_serials(found.values)):
            return _with_stamps(found, stamps, options)
        return replace(found, are_instants=True)
    return found


def _with_stamps(found: Observations, stamps: Timestamps, options: ReadOptions) -> Observations:
    unit = options.unit or "seconds"
    values = (stamps.instants - stamps.instants.min()) / UNITS[unit]
    return replace(found, values=values, unit=unit, are_instants=True, stamps=stamps)


def _from_times(
    found: Observations, table: Table, options: ReadOptions
) -> tuple[Observations, float]:
    """Return the column, and a second in its unit."""
    column, cells = found.column or "", []
    texts = table.texts(column)
    for index, row in enumerate(found.rows):
        if (cell := split_time(texts[row])) is None:
            raise BadCell(index, "is no date, clock time or duration like the others")
        cells.append(cell)
    found = replace(found, are_numbers=False)
    if not _are_instants(found, cells, options.kind):
        return _from_durations(found, cells, options)
    if not cells[0].date:
        found, cells = _with_dates(found, cells, table)
    return _with_stamps(found, timestamps.from_cells(cells, options.dates), options), 0.0


def _are_instants(found: Observations, cells: list[TimeCell], kind: str | None) -> bool:
    """Tell 9:05:00 in the morning from nine hours and five minutes."""
    column = found.column or ""
    if kind is not None:
        return kind == "timestamps"
    if any(cell.is_clock for cell in cells):
        return True
    if any(cell.is_duration for cell in cells) or names_durations(column):
        return False
    times = np.array([cell.time for cell in cells])
    in_order, is_late = bool(timestamps.direction(times)), times.min() >= _MORNING
    if names_instants(column):  # as "start delay" and "time to finish" also seem to
        if in_order or np.median(times) >= _MORNING:
            return True
    elif in_order == is_late or (in_order and np.ptp(times) > 20 * HOUR):
        return in_order
    raise InputError(
        f"{found.name}: these could be times of day or lengths of time. "
        "Set `kind` to timestamps or durations."
    )


def _with_dates(
    found: Observations, cells: list[TimeCell], table: Table
) -> tuple[Observations, list[TimeCell]]:
    """Join clock times to the dates in another column. A date holds until the next is given."""
    columns = date_columns(table)
    if len(set(map(tuple, columns.values()))) > 1:
        raise InputError(
            f"{table.name}: the dates of the clock times could be in {' or '.join(columns)}. "
            "Put the date and the time in one column."
        )
    if not columns:
        return found, cells
    dates, (name, texts) = [""], next(iter(columns.items()))
    for row, text in enumerate(texts):
        cell = split_time(text)
        if text and not (cell and cell.date):
            raise InputError(f"{table.where(row)}: {text!r} in column {name!r} is no date.")
        dates.append(cell.date if cell else dates[-1])
    dated = [
        cell._replace(date=dates[row + 1]) for cell, row in zip(cells, found.rows, strict=True)
    ]
    return replace(found, name=f"{found.name} with the dates in {name}"), dated


def _from_durations(
    found: Observations, cells: list[TimeCell], options: ReadOptions
) -> tuple[Observations, float]:
    for index, cell in enumerate(cells):
        if cell.is_clock:
            raise BadCell(index, "is a point in time, where a length of time is needed")
    times = np.array([float(cell.time or 0) for cell in cells])
    is_short, is_long = (np.array([cell.fields == n for cell in cells]) for n in (2, 3))
    header = re.sub(r"\s", "", (found.column or "").lower())
    says_hours, says_seconds = "h:mm" in header, "m:ss" in header
    # A spreadsheet takes 5:30 for hours, and writes it as 5:30:00, or from 24:00 on only.
    are_padded = is_long.any() and not (times[is_long] % MINUTE).any()
    if are_padded and is_short.any() and times[is_long].min() >= DAY:
        is_short, is_long = is_short | is_long, np.zeros_like(is_long)
    elif are_padded and says_seconds and not says_hours and (times[is_long] >= HOUR).any():
        problem = "has hours, against the column's name. Put h:mm:ss there, or write m:ss"
        raise BadCell(int((is_long & (times >= HOUR)).argmax()), problem)
    unit = options.unit or "seconds"
    if says_seconds or (is_long.any() and not says_hours):
        times[is_short] /= 60
    elif is_short.any() and not says_hours:
        if not is_short.all():
            raise BadCell(int(is_short.argmax()), _WHICH_PARTS)
        if options.unit is not None:
            raise BadCell(0, _WHICH_PARTS)
        doubt = (
            "Times such as 5:30 could be h:mm or m:ss, so they are in the unit of their first "
            "part: 5.5. Put h:mm or m:ss in the column's name to have them converted."
        )
        return replace(found, values=times / HOUR, doubts=[doubt]), 1 / 60
    return replace(found, values=times / UNITS[unit], unit=unit), SECOND / UNITS[unit]


def _from_memory(data: Any, options: ReadOptions) -> Observations:
    name, column = options.column or "the data", options.column
    if column is not None:
        if column not in getattr(data, "columns", ()):
            raise InputError(f"There is no column {column!r} in the data.")
        data = data[column]
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise InputError(f"{name} must be numbers: {error}.") from None
    if array.ndim == 0 or array.size != len(array):
        raise InputError(f"{name} must be one sequence of numbers. Choose one with `column`.")
    if array.dtype.kind == "m" and options.unit is None:
        raise InputError(f"{name}: give durations a `unit`, or use `.dt.total_seconds()`.")
    array, label = array.ravel(), str(column or getattr(data, "name", None) or "")
    values = _as_floats(array)
    if values is None:
        return replace(_from_objects(array, name, label, options), name=name, column=column)
    rows = np.flatnonzero(~np.isnan(values))
    found = Observations(name, label, values[rows], rows.tolist(), len(values) - len(rows))
    texts = [str(x) for x in array[rows].tolist()] if timestamps.epoch_tick(found.values) else []
    try:
        return replace(_interpret(found, texts, options), column=column)
    except BadCell as error:
        raise InputError(f"{name}: value {rows[error.index] + 1} {error}.") from None


def _as_floats(array: NDArray[Any]) -> Floats | None:
    if array.dtype.kind in "mM":  # which NumPy would read in units of its own
        return None
    try:
        return np.asarray(array, dtype=float)
    except (TypeError, ValueError):
        return None


def _from_objects(array: NDArray[Any], name: str, label: str, options: ReadOptions) -> Observations:
    """Read dates, durations and text as the cells of a file are read."""
    import pandas as pd

    rows = [["" if pd.isna(value) else cell_text(value).strip()] for value in pd.Series(array)]
    label = label or "1"
    lines = list(range(1, len(rows) + 1))
    table = Table(name, [label], rows, lines, False, "", False, row_word="value")
    return read_column(table, replace(options, column=label))
