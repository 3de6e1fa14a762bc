"""Recorded values that a network takes from a file: `{ file = "log.csv", column = "service" }`."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from pdes.errors import InputError
from pdes.files.column_choice import names_unit
from pdes.files.csv import Table, read_table
from pdes.files.observations import Observations, ReadOptions, read_column

FILE_KEYS = ("file", *(option.name for option in fields(ReadOptions)))


def open_log(keys: Mapping[str, Any]) -> tuple[Table, ReadOptions]:
    """Return the table in a `file`, and what the other keys say about it."""
    options = ReadOptions(**{key: str(keys[key]) for key in FILE_KEYS[1:] if keys.get(key)})
    expect = [options.column] if options.column else []
    return read_table(str(keys["file"]), expect=expect, sheet=options.sheet), options


def read_recorded(keys: Mapping[str, Any]) -> list[float]:
    """Return a column's lengths of time, or with `kind = "timestamps"` the gaps in it."""
    table, options = open_log(keys)
    found = every_row(table, replace(options, kind=options.kind or "durations"))
    recorded: list[float] = (found.gaps() if found.are_instants else found.values).tolist()
    return recorded


def every_row(table: Table, options: ReadOptions) -> Observations:
    """Read a column in which each row counts, since the k-th value belongs to the k-th job."""
    if options.column is None and len(table.columns) > 1:
        raise InputError(f"{table.name} has the columns {', '.join(table.columns)}: give `column`.")
    found = read_column(table, options)
    if found.missing:
        row = min(set(range(len(table.rows))) - set(found.rows))
        raise InputError(f"{table.where(row)}: column {found.column!r} is empty.")
    require_times(table, found)
    return found


def require_times(table: Table, found: Observations) -> None:
    """Refuse values that are negative, infinite, or of no certain unit."""
    if found.doubts:
        raise InputError(
            f"{found.name}: put h:mm or m:ss in the column's name, to say which it is."
        )
    if found.may_lack_colons and not names_unit(found.column or ""):
        raise InputError(
            f"{found.name}: no value ends in 60 to 99, so they seem to be times such as 930 or "
            "9.30 for 9:30. Write them with colons or, if they are plain numbers, put their unit "
            "in the column's name."
        )
    for row in np.flatnonzero(~np.isfinite(found.values) | (found.values < 0))[:1].tolist():
        problem = f"{found.values[row]:g} is not a finite number, 0 or more"
        raise InputError(f"{table.where(found.rows[row])}: {problem}.")
