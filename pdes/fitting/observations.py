"""Reading observed values from a file, a table or a sequence."""

import math
import os
import re
from typing import Any

import numpy as np

from pdes.errors import InputError
from pdes.files.csv import Table, read_table
from pdes.files.numerals import is_number
from pdes.queueing.spec.validators import Floats

_FOOTER_ROWS = 8
_LARGEST = 1e100
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average|avg):?", re.IGNORECASE)


def read_observations(data: Any, column: str | None, likely: str = "") -> tuple[str, Floats, int]:
    """Return a name for messages, the values, and how many were missing."""
    if isinstance(data, str | os.PathLike):
        table = read_table(data, expect=[name for name in (column, likely) if name])
        column = column or table.find(likely) or _only_column(table)
        name = f"{data}, column {table.find(column)}" if table.has_header else str(data)
        data = table.numbers(column, blank=math.nan)
        _refuse_summaries(table, data)
    else:
        name = column or "the data"
        if column is not None:
            if column not in getattr(data, "columns", ()):
                raise InputError(f"There is no column {column!r} in the data.")
            data = data[column]
    try:
        if np.asarray(data).dtype.kind in "mM":  # which NumPy would read in units of its own
            raise TypeError("give durations a unit, as with `.dt.total_seconds()`")
        values = np.asarray(data, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}.") from None
    if values.ndim == 0 or values.size != len(values):
        raise InputError(f"{name} must be one sequence of numbers. Choose one with `column`.")
    if (huge := np.abs(values) > _LARGEST).any():
        raise InputError(f"{name}: value {huge.argmax() + 1} is infinite, or beyond {_LARGEST:g}.")
    missing = np.isnan(values)
    return name, values[~missing], int(missing.sum())


def _refuse_summaries(table: Table, values: list[float]) -> None:
    """A spreadsheet's last rows often hold a total or a mean, which would pass for observations."""
    for row in range(len(values))[-_FOOTER_ROWS:]:
        is_labelled = any(map(_SUMMARY.fullmatch, table.rows[row]))
        above = [value for value in values[:row] if value > 0]
        is_sum = len(above) >= _FOOTER_ROWS and math.isclose(values[row], sum(above), rel_tol=1e-9)
        if is_labelled or is_sum:
            raise InputError(f"{table.where(row)} looks like a total or a mean. Delete that row.")


def _only_column(table: Table) -> str:
    numeric = [name for name in table.columns if any(map(is_number, table.texts(name)))]
    if len(choices := numeric or table.columns) > 1:
        raise InputError(f"{table.name}: choose a column with --column: {', '.join(choices)}.")
    return choices[0]
